"""Measure the paper's tables afresh, and print them as Markdown beside its own figures."""

import argparse
import sys
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path

from rich.console import Console
from rich.progress import track

from benchmarks.paper import ours, published, tables
from benchmarks.paper.cache import cached
from benchmarks.paper.competitors import runs as theirs
from benchmarks.paper.designs import crime_target
from benchmarks.paper.measures import Run
from steinlink_core.errors import SteinlinkError
from steinlink_core.scores import SCORE_NAMES

_REPETITIONS = {"recovery": 100, "selection": 100, "crime": 500, "scores": 20}
# Rows with an outcome, and more rows without.
_SKEWED_SIZES = ((2_000, 0), (300, 0), (300, 3_000))
_QUICK_SKEWED_SIZES = ((80, 0),)


def main(arguments: Sequence[str] | None = None) -> None:
    options = _options(arguments)
    if options.quick:
        print("Quick mode: one repetition on small sites. These figures say nothing about the paper's.\n")
    try:
        for table in _tables(options):
            print(table, flush=True)
    except SteinlinkError as error:
        sys.exit(f"Error: {error}")


def _tables(options: argparse.Namespace) -> Iterator[str]:
    run, small, score = partial(cached, options.cache), options.quick, options.score

    def recovery(case: int, seed: int) -> Run:
        return run(theirs.recovery, case, seed, small) | run(ours.recovery, case, seed, small, score)

    def selection(shift: float, seed: int) -> Run:
        return run(theirs.selection, shift, seed, small) | run(ours.selection, shift, seed, small, score)

    def crime(seed: int) -> Run:
        return run(theirs.crime, options.crime, seed) | run(ours.crime, options.crime, seed, score)

    def repeat(study: str, once: Callable[[int], Run]) -> list[Run]:
        seeds = range(options.repetitions or (1 if small else _REPETITIONS[study]))
        shown = track(seeds, study, console=Console(stderr=True), transient=True, disable=not sys.stderr.isatty())
        return [once(seed) for seed in shown]

    if "recovery" in options.only:
        for case in published.RECOVERY:
            yield tables.recovery(case, repeat("recovery", partial(recovery, case)))
    if "selection" in options.only:
        yield tables.selection({shift: repeat("selection", partial(selection, shift)) for shift in published.SELECTION})
    if "crime" in options.only and options.crime is None:
        print("Table 5 is left out: it needs --crime FILE.", file=sys.stderr)
    elif "crime" in options.only:
        runs = repeat("crime", crime)
        yield tables.crime(runs, [crime_target(options.crime, seed) for seed in range(len(runs))])
    if "scores" in options.only:
        sizes = _QUICK_SKEWED_SIZES if small else _SKEWED_SIZES
        yield tables.scores({size: repeat("scores", partial(run, ours.skewed, *size)) for size in sizes})


def _options(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one repetition on small sites, to see that it all runs")
    parser.add_argument("--only", nargs="+", choices=_REPETITIONS, default=_REPETITIONS, help="run just these studies")
    parser.add_argument("--repetitions", type=int, metavar="N", help="by default the paper's: 100, or 500 for crime")
    parser.add_argument("--crime", type=Path, metavar="FILE", help="Communities and Crime Unnormalized, with a header")
    parser.add_argument("--score", choices=SCORE_NAMES, default="gaussian", help="the sources' score")
    parser.add_argument("--cache", type=Path, metavar="DIR", help="keep finished runs here, to resume or extend")
    options = parser.parse_args(arguments)
    if options.repetitions is not None and options.repetitions < 1:
        parser.error("--repetitions must be at least 1")
    if options.crime is not None and not options.crime.is_file():
        parser.error(f"there is no file {options.crime}")
    return options


if __name__ == "__main__":
    main()
