"""A site's rows in the study's coordinates, seen as batches so that memory stays bounded."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from steinlink_core.arrays import Floats

Sums: TypeAlias = tuple[NDArray[Any], ...]


@dataclass(frozen=True)
class Batch:
    """Consecutive rows of a table."""

    x: Floats
    """Rows by coordinates, from `encode`: clipped, filled, centred and scaled by the study alone."""
    y: Floats
    """The outcome in its own units and unclipped (0 or 1 for yes/no); NaN where a row has none."""
    start: int = 0
    """The position of the first row in the table."""
    person: NDArray[np.object_] | None = None
    """Each row's id as text (None for a gap), when the site names an id column."""


class Rows(ABC):
    """Rows that can be read any number of times, always in the same order."""

    @abstractmethod
    def batches(self) -> Iterator[Batch]:
        """One pass over the table. There is at least one batch, which may be empty."""

    def total(self, summand: Callable[[Batch], Sums]) -> Sums:
        """The element-wise sum of `summand` over all batches.

        `summand` must be pure and picklable: it may run in threads, or on a cluster's workers.
        """
        batches = self.batches()
        sums = summand(next(batches))
        for batch in batches:
            sums = add_sums(sums, summand(batch))
        return sums

    def collect(self) -> Batch:
        """All rows at once, for tables known to be small."""
        batches = list(self.batches())
        people = [batch.person for batch in batches if batch.person is not None]
        return Batch(
            np.concatenate([batch.x for batch in batches]),
            np.concatenate([batch.y for batch in batches]),
            person=np.concatenate(people) if people else None,
        )


@dataclass(frozen=True)
class BatchRows(Rows):
    """Rows that are already encoded and in memory."""

    batch: Batch

    def batches(self) -> Iterator[Batch]:
        yield self.batch


def add_sums(first: Sums, second: Sums) -> Sums:
    return tuple(a + b for a, b in zip(first, second, strict=True))
