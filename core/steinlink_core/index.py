"""What a source tells the aggregator: nothing else about its rows leaves the site."""

from dataclasses import dataclass

from steinlink_core.arrays import Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class Index:
    """A site's direction, and what is needed to weigh it.

    In a private index (`epsilon` is set) every figure is computed from noisy sums alone.
    """

    study_hash: str
    direction: Floats
    """A unit vector in the study's coordinates, or all zeros where the site found no signal."""
    errors: Floats
    """The standard error of each entry of `direction`, privacy noise included."""
    rows: float
    """How many rows the site used; a noisy figure in a private index."""
    score: str = "gaussian"
    epsilon: float | None = None
    delta: float | None = None
    site: str | None = None

    @property
    def has_signal(self) -> bool:
        return bool(self.direction.any())
