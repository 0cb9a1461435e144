"""The sites of each study. The competitors and steinlink get the same ones for the same seed."""

from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from sklearn.feature_selection import mutual_info_regression

from steinlink.simulation import Sample, Simulation, simulate
from steinlink_core.errors import TableError

SOURCE_COUNTS = (1, 4, 7)
SIMILAR, _SPIKED = 2, 2
_SMALL_SITES = {"dimension": 30, "sparsity": 24, "target_rows": 150, "source_rows": 400, "test_rows": 300}

_CRIME_OUTCOME = "ViolentCrimesPerPop"
_STATE_COLUMNS = ("state", "State", "site")
# In the UCI file, codes come before this feature, and other crime figures from this column on.
_FIRST_FEATURE, _FIRST_CRIME_FIGURE = "population", "murders"
_CRIME_SITES = 3
_STRONGEST_FEATURES, _WEAKEST_FEATURES = 20, 30


class Selection(NamedTuple):
    target: Sample
    sources: tuple[Sample, ...]
    similar: set[int]
    """The numbers of the sources without spikes."""


class Split(NamedTuple):
    train: Sample
    test: Sample
    sources: list[Sample]


def recovery_sites(case: int, seed: int, small: bool) -> Simulation:
    return simulate(seed, case=case, sources=max(SOURCE_COUNTS), **_sizes(small))


def selection_sites(shift: float, seed: int, small: bool) -> Selection:
    """The spiked sources come first, so that a method which ranks nothing cannot seem right."""
    world = simulate(seed, link_shift=shift, sources=SIMILAR, spiked=_SPIKED, **_sizes(small))
    return Selection(world.train, world.sources[::-1], set(range(_SPIKED, _SPIKED + SIMILAR)))


def crime_sites(table: Path, seed: int) -> Split:
    """The paper does not publish its domains. Here the three largest states take turns as the target."""
    target, *sources = _states(table, seed % _CRIME_SITES).values()
    halves = np.array_split(np.random.default_rng(seed).permutation(len(target.y)), 2)
    train, test = (Sample(target.x[rows], target.y[rows]) for rows in halves)
    return Split(train, test, sources)


def crime_target(table: Path, seed: int) -> str:
    return next(iter(_states(table, seed % _CRIME_SITES)))


def _sizes(small: bool) -> dict[str, Any]:
    return _SMALL_SITES if small else {}


@cache
def _states(table: Path, turn: int) -> dict[str, Sample]:
    """The target, then the sources, in the features of most and least mutual information at the sources."""
    frame = pl.read_csv(table, null_values="?", infer_schema_length=None)
    state = next((name for name in _STATE_COLUMNS if name in frame.columns), None)
    if state is None or not {_FIRST_FEATURE, _CRIME_OUTCOME} <= set(frame.columns):
        raise TableError(
            f"{table} is not the Communities and Crime table.",
            f"It needs a header row with state, {_FIRST_FEATURE}, the other features and {_CRIME_OUTCOME}.",
        )
    frame = frame.drop_nulls(_CRIME_OUTCOME)
    largest = frame[state].value_counts().sort("count", state, descending=True)[state][:_CRIME_SITES]
    frame = frame.filter(pl.col(state).is_in(largest.to_list()))
    columns = [name for name in frame.columns if name not in (state, _CRIME_OUTCOME)]
    end = columns.index(_FIRST_CRIME_FIGURE) if _FIRST_CRIME_FIGURE in columns else None
    complete = [name for name in columns[columns.index(_FIRST_FEATURE) : end] if not frame[name].has_nulls()]
    x, y = frame[complete].to_numpy().astype(float), frame[_CRIME_OUTCOME].to_numpy().astype(float)
    at_state = {name: (frame[state] == name).to_numpy() for name in (*largest[turn:], *largest[:turn])}
    at_sources = ~at_state[largest[turn]]
    order = mutual_info_regression(x[at_sources], y[at_sources], random_state=0).argsort()
    x = x[:, np.union1d(order[-_STRONGEST_FEATURES:], order[:_WEAKEST_FEATURES])]
    return {str(name): Sample(x[rows], y[rows]) for name, rows in at_state.items()}
