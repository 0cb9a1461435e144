"""The picture of an evaluation: each method's gain over the target alone, from no noise to the most."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from steinlink.evaluation.results import METHOD_LABELS, Evaluation, budget_label
from steinlink_core.files import replacing

# Okabe and Ito's colours, which colour-blind readers can tell apart, and a shape each for print.
_STYLES = {"sae": ("#E69F00", "s"), "occe": ("#009E73", "^"), "auto": ("#0072B2", "o")}
_METHOD_SPACING = 0.2
_SPLITS_OFFSET = 0.05
_MOST_NAME_LETTERS = 30


def save_plot(evaluation: Evaluation, path: Path) -> None:
    """The format follows the path's suffix."""
    figure = Figure(figsize=(8, 4.8), layout="constrained")
    axes = figure.subplots()
    alone = f"target alone (R² {evaluation.target_only.mean():.3f})"
    axes.axhline(0, color="0.3", linestyle="--", linewidth=1, label=alone)
    for place, method in enumerate(METHOD_LABELS):
        _draw_method(axes, evaluation, method, offset=(place - 1) * _METHOD_SPACING)
    axes.set_xticks(range(len(evaluation.scores)), [budget_label(epsilon) for epsilon in evaluation.scores])
    axes.set(xlim=(-0.5, len(evaluation.scores) - 0.5), ylabel="Gain in held-out R²")
    axes.set_xlabel("Privacy of each source (stronger to the right)")
    axes.set_title(
        f"What the other sites add at {evaluation.target[:_MOST_NAME_LETTERS]}, "
        f"trained on {evaluation.train_rows:,} rows\n"
        f"Mean and rough 95% range; a small dot for each of {evaluation.splits} splits",
        loc="left",
        fontsize=11,
        parse_math=False,
    )
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis="y", color="0.92")
    axes.set_axisbelow(True)
    figure.legend(loc="outside lower center", ncols=len(METHOD_LABELS) + 1, frameon=False)
    with replacing(path) as file:
        figure.savefig(file, format=path.suffix.removeprefix(".").lower(), dpi=150)


def _draw_method(axes: Axes, evaluation: Evaluation, method: str, *, offset: float) -> None:
    colour, marker = _STYLES[method]
    places = np.arange(len(evaluation.scores)) + offset
    gains = [evaluation.gain(epsilon, method) for epsilon in evaluation.scores]
    by_split = [scores[method] - evaluation.target_only for scores in evaluation.scores.values()]
    dots = np.repeat(places + _SPLITS_OFFSET, evaluation.splits)
    axes.scatter(dots, np.concatenate(by_split), s=9, color=colour, alpha=0.35, linewidths=0)
    axes.errorbar(
        places,
        [gain.mean for gain in gains],
        yerr=[gain.high - gain.mean for gain in gains],
        color=colour,
        marker=marker,
        linestyle="none",
        capsize=3,
        label=METHOD_LABELS[method],
    )
