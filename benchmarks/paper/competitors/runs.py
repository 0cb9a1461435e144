"""One repetition of each study for the competitors."""

from pathlib import Path

import numpy as np

from benchmarks.paper.competitors.linear import a_trans_glm, detect_sources, lasso
from benchmarks.paper.competitors.network import joint_network
from benchmarks.paper.designs import SIMILAR, SOURCE_COUNTS, crime_sites, recovery_sites, selection_sites
from benchmarks.paper.measures import Run, judged


def recovery(case: int, seed: int, small: bool) -> Run:
    world = recovery_sites(case, seed, small)
    fits = {"Lasso": lasso(world.train), "network": joint_network(world.train, seed)}
    fits |= {f"A-Trans-GLM, K={k}": a_trans_glm(world.train, world.sources[:k]) for k in SOURCE_COUNTS}
    return judged(fits, world)


def selection(shift: float, seed: int, small: bool) -> Run:
    target, sources, similar = selection_sites(shift, seed, small)
    losses, most = detect_sources(target, sources)
    return {
        "Trans-GLM ranking": set(losses.argsort()[:SIMILAR]) == similar,
        "Trans-GLM": set(np.flatnonzero(losses <= most)) == similar,
    }


def crime(table: Path, seed: int) -> Run:
    train, test, sources = crime_sites(table, seed)
    fits = {"Lasso": lasso(train), "A-Trans-GLM": a_trans_glm(train, sources), "network": joint_network(train, seed)}
    return {name: fit.r2(test) for name, fit in fits.items()}
