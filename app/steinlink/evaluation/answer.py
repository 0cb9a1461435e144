"""Whether a study is worth running, and at what ε, in plain words."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

from steinlink.evaluation.results import Evaluation, Gain

Worth: TypeAlias = Literal["yes", "probably", "no"]

# A gain in R² below this does not repay the work of a study, however sure it is.
LEAST_USEFUL_GAIN = 0.005
# A gain whose range includes zero is still probable if it shows in this share of the splits.
_PROBABLE_WINS = 0.7
# An ε is good enough if it keeps this share of the gain without noise.
_KEPT_SHARE = 0.5


@dataclass(frozen=True)
class Answer:
    worth: Worth
    """Of a study without noise, by the default method."""
    epsilon: float | None
    """The smallest ε that keeps enough of the gain, as does every larger one tried."""
    text: str


def answer(evaluation: Evaluation) -> Answer:
    """Judges the default method alone: choosing the best of three afterwards would flatter the study."""
    gain = evaluation.gain(None)
    worth = _worth(gain, evaluation.splits)
    text = f"Is a study worth it? {_about_the_study(worth, gain, evaluation.splits)}"
    tried = [epsilon for epsilon in evaluation.scores if epsilon is not None]
    if worth == "no" or not tried:
        return Answer(worth, None, text)
    enough = None
    for epsilon in tried:
        private = evaluation.gain(epsilon)
        if _worth(private, evaluation.splits) == "no" or private.mean < _KEPT_SHARE * gain.mean:
            break
        enough = epsilon
    return Answer(worth, enough, f"{text}\nAt what ε? {_about_epsilon(evaluation, enough, tried)}")


def _worth(gain: Gain, splits: int) -> Worth:
    if gain.mean < LEAST_USEFUL_GAIN:
        return "no"
    if gain.low > 0:
        return "yes"
    return "probably" if gain.wins >= _PROBABLE_WINS * splits else "no"


def _about_the_study(worth: Worth, gain: Gain, splits: int) -> str:
    record = f"by {gain.mean:+.3f} on average, and help in {gain.wins} of {splits} splits"
    if worth == "yes":
        return f"Yes. Without noise the sources change R² {record}."
    if worth == "probably":
        return f"Probably. Without noise the sources change R² {record}; but chance cannot be ruled out."
    flaw = "too little to repay the work" if gain.mean < LEAST_USEFUL_GAIN else "too unsteady to count on"
    return f"Not on this evidence. Even without noise the sources change R² only {record}: {flaw}."


def _about_epsilon(evaluation: Evaluation, enough: float | None, tried: list[float]) -> str:
    if enough is None:
        return (
            f"Above {tried[0]:g}, if at all. There the gain is {evaluation.gain(tried[0]).mean:+.3f}: too "
            "little of it is left, or it is too unsteady. Try a larger --epsilon."
        )
    gain = evaluation.gain(enough)
    kept = gain.mean / evaluation.gain(None).mean
    text = f"ε = {enough:g} keeps {'all' if kept >= 1 else f'{kept:.0%}'} of that gain"
    text += "." if gain.low > 0 else ", though chance cannot be ruled out there."
    if enough == tried[-1]:
        return f"{text} A smaller ε, which protects more, may do too: try one."
    return f"{text} At ε = {tried[tried.index(enough) + 1]:g} the gain is too small or too unsteady."
