"""`audit test`: attack the real release on neighbouring tables, and bound its ε from below.

Any test that tells the two tables apart with true and false alarm rates T and F shows that
ε ≥ log((T − δ) / F). A passing run proves nothing, but a failing one shows that the claim is false.
"""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from rich.console import Console
from rich.progress import track
from scipy.special import betaincinv, ndtr

from steinlink_core.arrays import Floats
from steinlink_core.errors import InputError
from steinlink_core.rows import Batch, BatchRows, Rows
from steinlink_core.study import Study
from steinlink_privacy.mechanism import Plan, plan_release, release_index
from steinlink_privacy.mechanism.estimation.routes import choose_route, whole_budget_deviation

DEFAULT_TRIALS = 3_000
_TRIALS = (100, 10_000_000)
# The chance that any of the bounds is too high.
_RISK = 0.05
_PRACTICE_SHARE = 0.2
_MOST_ROWS = 5_000
# In scales: about as far out as a study's bounds may lie.
_EXTREME = 400_000.0


@dataclass(frozen=True)
class Scenario:
    """A table sized so that the release takes a certain route."""

    dimension: int
    rows_per_deviation: float
    """The table's rows, over the deviation of the noise."""
    effort: float
    """Its share of the trials and of the risk, relative to the first scenario's."""
    max_rows_per_person: int | None = None


# The first route spends nearly all of the budget on one query, so an attack on it comes closest to the claim.
SCENARIOS = (
    Scenario(16, 16, 1.0),
    Scenario(16, 16, 0.25, max_rows_per_person=3),
    Scenario(16, 64, 0.1),
    Scenario(16, 160, 0.1),
    Scenario(8, 140, 0.1),
)


@dataclass(frozen=True)
class Attack:
    route: str
    per_person: bool
    rows: int
    trials: int
    """Releases from each table that the attack was scored on."""
    true_alarms: int
    false_alarms: int
    lower_bound: float


@dataclass(frozen=True)
class PrivacyTest:
    epsilon: float
    delta: float
    attacks: tuple[Attack, ...]

    @property
    def lower_bound(self) -> float:
        return max(attack.lower_bound for attack in self.attacks)

    @property
    def passed(self) -> bool:
        return self.lower_bound <= self.epsilon

    def describe(self) -> str:
        lines = ["Attacks on tables that differ in one extreme row, or in one person with many such rows:"]
        lines += [
            f"  {attack.route + (', per person' if attack.per_person else ''):<24}{attack.rows:>6,} rows   "
            f"{attack.true_alarms:,} true and {attack.false_alarms:,} false alarms in {attack.trials:,} each: "
            f"ε ≥ {attack.lower_bound:.3f}"
            for attack in self.attacks
        ]
        lines += [
            "",
            f"With {1 - _RISK:.0%} confidence ε ≥ {self.lower_bound:.3f}; the claim is ε={self.epsilon:g} at "
            f"δ={self.delta:g}.",
            "The test passed. It can expose a broken mechanism, but cannot prove a sound one."
            if self.passed
            else "The test FAILED: the release leaks more than it claims. Do not release with this installation.",
        ]
        return "\n".join(lines)

    def to_fields(self) -> dict[str, Any]:
        return {
            "passed": self.passed,
            "epsilon": self.epsilon,
            "delta": self.delta,
            "lower_bound": self.lower_bound,
            "confidence": 1 - _RISK,
            "attacks": [asdict(attack) for attack in self.attacks],
        }


def run_privacy_test(epsilon: float, *, delta: float, trials: int = DEFAULT_TRIALS) -> PrivacyTest:
    """`trials` is the number of releases from each table of the first scenario."""
    if not _TRIALS[0] <= trials <= _TRIALS[1]:
        raise InputError(f"The test cannot run {trials:,} trials.", "Give from {:,} to {:,}.".format(*_TRIALS))
    effort = sum(scenario.effort for scenario in SCENARIOS)
    attacks = [
        _attack(scenario, epsilon, delta, max(round(trials * scenario.effort), 20), _RISK * scenario.effort / effort)
        for scenario in SCENARIOS
    ]
    return PrivacyTest(epsilon, delta, tuple(attacks))


def epsilon_lower_bound(true_alarms: Floats, false_alarms: Floats, trials: int, delta: float, risk: float) -> Floats:
    """By Clopper and Pearson's exact intervals, with half of the risk on each rate."""
    least_true = np.where(true_alarms > 0, betaincinv(true_alarms, trials - true_alarms + 1, risk / 2), 0.0)
    most_false = np.where(false_alarms < trials, betaincinv(false_alarms + 1, trials - false_alarms, 1 - risk / 2), 1.0)
    return np.asarray(np.log(np.maximum((least_true - delta) / most_false, 1.0)))


def _attack(scenario: Scenario, epsilon: float, delta: float, trials: int, risk: float) -> Attack:
    study, cap = _study(scenario.dimension), scenario.max_rows_per_person
    plan = plan_release(study, epsilon=epsilon, delta=delta, max_rows_per_person=cap)
    rows = min(round(scenario.rows_per_deviation * whole_budget_deviation(plan)), _MOST_ROWS)
    absent, present = (_observe(study, table, plan, trials) for table in _neighbours(study, rows, cap))
    # The attack is settled on releases that play no part in its score.
    practice = round(trials * _PRACTICE_SHARE)
    scored = trials - practice
    weights = _discriminant(absent[:practice], present[:practice])
    threshold = _threshold(absent[:practice] @ weights, present[:practice] @ weights, scored, delta, risk)
    true, false = ((each[practice:] @ weights > threshold).sum() for each in (present, absent))
    bound = float(epsilon_lower_bound(true, false, scored, delta, risk))
    route = choose_route(plan, max(rows, 1), study.dimension)
    return Attack(route, cap is not None, rows, scored, int(true), int(false), bound)


def _study(dimension: int) -> Study:
    """Its bounds are so wide that only the mechanism's own clipping holds the extreme row back."""
    figures = {"centre": 0, "scale": 1, "lower": -_EXTREME, "upper": _EXTREME}
    features = [{"kind": "number", "name": f"x{at}", "fill": 0, **figures} for at in range(dimension)]
    outcome = {"kind": "continuous", "name": "y", **figures}
    return Study.model_validate({"version": 1, "name": "audit", "outcome": outcome, "features": features})


def _neighbours(study: Study, rows: int, cap: int | None) -> tuple[Rows, Rows]:
    """Ordinary rows leave the last coordinate at zero. The added ones are all along it, with the largest outcome."""
    added = 1 if cap is None else 10 * cap
    x = np.random.default_rng(0).choice([-1.0, 1.0], (rows + added, study.dimension))
    x[:, -1] = x[rows:] = 0
    x[rows:, -1] = 1000
    y = np.append(x[:rows, 0], np.full(added, _EXTREME))
    people = np.array([*map(str, range(rows)), *["added"] * added], dtype=object)
    return BatchRows(Batch(x[:rows], y[:rows], person=people[:rows])), BatchRows(Batch(x, y, person=people))


def _observe(study: Study, table: Rows, plan: Plan, trials: int) -> Floats:
    """The figures of each release in which the added rows could show."""
    console = Console(stderr=True)
    runs = track(range(trials), "Releasing", console=console, transient=True, disable=not console.is_terminal)
    indices = (release_index(study, table, plan) for _ in runs)
    return np.array([(index.direction[-1], index.errors[-1], index.rows) for index in indices])


def _discriminant(absent: Floats, present: Floats) -> Floats:
    """Fisher's weights. A figure that differs between the tables and has no noise takes nearly all the weight."""
    scatter = np.cov(absent.T) + np.cov(present.T)
    scatter += np.diag(1e-6 * scatter.diagonal() + 1e-18)
    return np.asarray(np.linalg.solve(scatter, present.mean(axis=0) - absent.mean(axis=0)), dtype=np.float64)


def _threshold(absent: Floats, present: Floats, trials: int, delta: float, risk: float) -> float:
    """The one that promises the highest bound, were both scores bell-shaped."""
    candidates = np.linspace(absent.mean(), present.mean() + 3 * present.std(), 200)[1:]
    true, false = (trials * ndtr((each.mean() - candidates) / (each.std() + 1e-12)) for each in (present, absent))
    return float(candidates[np.argmax(epsilon_lower_bound(true, false, trials, delta, risk))])
