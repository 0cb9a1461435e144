"""The default's accuracy through the public API, with and without noise.

    python -m benchmarks.accuracy [--epsilon E ...] [--sources K ...] [--never-target SITE ...] [TABLE.csv ...]

A table's columns are the site, the outcome and the features. A cell is then the median R² (and the worst).
Without tables, the sites are simulated, and a cell is the mean l2 error of the index (and the mean R²).
"""

import argparse
import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

from steinlink import Study, TransferClassifier, TransferRegressor, estimate_index
from steinlink.evaluation.scoring import held_out_r2
from steinlink.simulation import simulate

_TARGETS, _SPLITS, _TRAINING_ROWS = 6, 3, 60
_SEEDS = 20


def fitted(train, sources, epsilon):
    study = Study.from_data(*train)
    kind = TransferClassifier if study.outcome.kind == "binary" else TransferRegressor
    return kind(study, [estimate_index(study, *rows, epsilon) for rows in sources]).fit(*train)


def r2(model, x, y) -> float:
    predicted = model.predict_proba(x)[:, 1] if isinstance(model, TransferClassifier) else model.predict(x)
    return held_out_r2(y, predicted)


def simulated(case: int, sources: int, epsilon: float | None, *, alone: bool) -> str:
    figures = []
    for seed in range(_SEEDS):
        world = simulate(seed, case=case, sources=sources)
        model = fitted(world.train, () if alone else world.sources, epsilon)
        figures.append((np.linalg.norm(model.index_ - world.index), r2(model, *world.test)))
    return "{:.3f} ({:.3f})".format(*np.mean(figures, axis=0))


def real(path: Path, never_target: Sequence[str], epsilon: float | None, *, alone: bool) -> str:
    scores = [
        r2(fitted(train, () if alone else sources, epsilon), *test)
        for train, test, sources in _splits(path, never_target)
    ]
    return f"{np.median(scores):.3f} ({min(scores):.2f})"


def _splits(path: Path, never_target: Sequence[str]) -> Iterator[tuple]:
    table = pl.read_csv(path, infer_schema_length=None)
    by_site = {name: rows for (name,), rows in table.partition_by(table.columns[0], as_dict=True).items()}

    def sample(rows: pl.DataFrame) -> tuple:
        return rows[:, 2:], rows[:, 1].to_numpy()

    for target in sorted(set(by_site) - set(never_target), key=lambda name: (-len(by_site[name]), name))[:_TARGETS]:
        own, others = by_site[target], [sample(by_site[name]) for name in sorted(by_site) if name != target]
        kept = min(_TRAINING_ROWS, len(own) // 2)
        for seed in range(_SPLITS):
            shuffled = own[np.random.default_rng(seed).permutation(len(own))]
            yield sample(shuffled[:kept]), sample(shuffled[kept:]), others


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("tables", nargs="*", type=Path)
    parser.add_argument("--epsilon", type=float, action="append", default=[])
    parser.add_argument("--sources", type=int, action="append", metavar="K", help="simulated; by default 1, 4 and 7")
    parser.add_argument("--never-target", action="append", default=[], metavar="SITE")
    given = parser.parse_args()
    # Real sites have levels that a target of 60 rows lacks, and each would say so for every split.
    warnings.simplefilter("ignore", UserWarning)
    print("| | target alone | no noise |" + "".join(f" ε = {epsilon:g} |" for epsilon in given.epsilon))
    settings = [(None, True), *((epsilon, False) for epsilon in [None, *given.epsilon])]
    rows = {path.stem: partial(real, path, given.never_target) for path in given.tables} or {
        f"case {case}, K = {count}": partial(simulated, case, count)
        for case in (1, 2, 3)
        for count in given.sources or (1, 4, 7)
    }
    for name, measure in rows.items():
        print(f"| {name} | {' | '.join(measure(epsilon, alone=alone) for epsilon, alone in settings)} |", flush=True)


if __name__ == "__main__":
    main()
