"""What a combiner decides: a direction, and the part that each source played in it."""

from dataclasses import dataclass

from steinlink_core.arrays import Floats

NO_SIGNAL = "Not used: the site found no signal in its rows."


@dataclass(frozen=True)
class Part:
    reason: str
    weight: float = 0.0
    """Zero for a source that was not used."""
    flipped: bool = False


@dataclass(frozen=True, eq=False)
class Choice:
    direction: Floats
    """A unit vector, or all zeros."""
    parts: tuple[Part, ...]
    """One for each source, in the order given."""
    outcome: Floats
    """What the link is trained on: the target's outcome, less any optimism that the combiner knows of."""
