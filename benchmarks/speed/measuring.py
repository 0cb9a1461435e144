"""Timing calls and whole processes."""

import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

# A child's peak memory starts from its parent's, so a small process stands in between.
_LAUNCHER = """
import os, sys, time
started = time.perf_counter()
child = os.posix_spawn(sys.argv[1], sys.argv[1:], os.environ, file_actions=[(os.POSIX_SPAWN_DUP2, 2, 1)])
_, status, usage = os.wait4(child, 0)
print(time.perf_counter() - started, usage.ru_utime + usage.ru_stime, usage.ru_maxrss)
sys.exit(bool(status))
"""
_PEAK_UNIT = 1 if sys.platform == "darwin" else 1024


class Cost(NamedTuple):
    wall: float
    cpu: float
    peak_bytes: float = 0


@dataclass(frozen=True)
class Result:
    work: str
    measured: str
    reference: str
    figure: float
    bar: float
    unit: str = "×"

    @property
    def holds(self) -> bool:
        return self.figure <= self.bar

    def __str__(self) -> str:
        figures = f"{self.figure:.2f} {self.unit} | {self.bar:g} {self.unit}"
        return (
            f"| {self.work} | {self.measured} | {self.reference} | {figures} | {'holds' if self.holds else 'MISSED'} |"
        )


@dataclass(frozen=True)
class Settings:
    table_rows: int
    repeats: int
    cpu: bool

    def seconds(self, cost: Cost) -> float:
        return cost.cpu if self.cpu else cost.wall

    def compare(
        self, work: str, ours: Callable[[], Cost], reference: str, theirs: Callable[[], Cost], bar: float
    ) -> Result:
        """The two take turns, so that a change in the machine's load falls on both."""
        pairs = [(self.seconds(theirs()), self.seconds(ours())) for _ in range(self.repeats)]
        base, measured = map(min, zip(*pairs, strict=True))
        return Result(work, f"{measured:.2f} s", f"{reference}: {base:.2f} s", measured / base, bar)


def call(work: Callable[..., object], *arguments: object, **options: object) -> Cost:
    wall, cpu = time.perf_counter(), time.process_time()
    work(*arguments, **options)
    return Cost(time.perf_counter() - wall, time.process_time() - cpu)


def process(*command: str | Path) -> Cost:
    done = subprocess.run([sys.executable, "-S", "-c", _LAUNCHER, *command], capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{command} failed:\n{done.stderr}")
    wall, cpu, peak = map(float, done.stdout.split())
    return Cost(wall, cpu, peak * _PEAK_UNIT)
