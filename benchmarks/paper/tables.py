"""Repetitions summed up as Markdown tables, with the paper's figures beside them."""

from collections.abc import Iterable, Sequence

import numpy as np

from benchmarks.paper import published
from benchmarks.paper.measures import Run

_DECIMALS = {"l2": 3, "l1": 2, "angle": 1, "r2": 3}


def recovery(case: int, runs: Sequence[Run]) -> str:
    paper = published.RECOVERY[case]
    rows = []
    for method in sorted(runs[0], key=lambda name: name.partition("K=")[2]):
        measured = [_mean_and_spread([run[method][key] for run in runs], _DECIMALS[key]) for key in _DECIMALS]
        rows.append([method, *measured, *(_figures(paper[method]) if method in paper else ["", ""])])
    return _markdown(
        f"Table {case}: case {case}, mean ± standard deviation of {len(runs)} repetitions",
        ["method", "l2", "l1", "angle (°)", "R²", "paper's l2", "paper's R²"],
        rows,
    )


def selection(runs_by_shift: dict[float, list[Run]]) -> str:
    rows = [
        [
            f"{shift:g}",
            *(
                f"{np.mean([run[method] for run in runs]):.0%} ({paper}%)"
                for method, paper in published.SELECTION[shift].items()
            ),
        ]
        for shift, runs in runs_by_shift.items()
    ]
    return _markdown(
        f"Table 4: right selections in {len(runs_by_shift[0])} repetitions (the paper's in brackets)",
        ["link shift", *published.SELECTION[0]],
        rows,
    )


def crime(runs: Sequence[Run], targets: Sequence[str]) -> str:
    """`targets` names the target state of each run."""
    states, rows = list(dict.fromkeys(targets)), []
    for method in runs[0]:
        r2 = np.array([run[method] for run in runs])
        quartiles = np.quantile(r2, [0.25, 0.5, 0.75]), published.CRIME.get(method, ())
        medians = (np.median(r2[np.array(targets) == state]) for state in states)
        rows.append([method, *(" / ".join(_figures(each)) for each in quartiles), *_figures(medians)])
    return _markdown(
        f"Table 5: Communities and Crime, test R² in {len(runs)} repetitions",
        ["method", "quartiles", "paper's quartiles", *(f"median, {state}" for state in states)],
        rows,
    )


def scores(runs_by_size: dict[tuple[int, int], list[Run]]) -> str:
    first = next(iter(runs_by_size.values()))
    rows = [
        [
            *(f"{count:,}" for count in size),
            *(_mean_and_spread([run[name] for run in runs], _DECIMALS["l2"]) for name in first[0]),
        ]
        for size, runs in runs_by_size.items()
    ]
    return _markdown(
        f"Skewed features: l2 error of one site's index by score, {len(first)} repetitions",
        ["rows with an outcome", "rows without", *first[0]],
        rows,
    )


def _mean_and_spread(values: Sequence[float], decimals: int) -> str:
    mean = f"{np.mean(values):.{decimals}f}"
    return f"{mean} ± {np.std(values, ddof=1):.{decimals}f}" if len(values) > 1 else mean


def _figures(values: Iterable[float]) -> list[str]:
    return [f"{value:.3f}" for value in values]


def _markdown(title: str, header: list[str], rows: list[list[str]]) -> str:
    lines = [f"| {' | '.join(cells)} |" for cells in (header, ["---"] * len(header), *rows)]
    return "\n".join([f"### {title}", "", *lines, ""])
