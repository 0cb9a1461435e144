"""What a ledger adds up to.

Totals are plain sums of ε and of δ. That rule stays valid when each budget is chosen after seeing
earlier releases (Rogers, Roth, Ullman and Vadhan 2016, "Privacy odometers and filters").
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import lru_cache, reduce
from typing import Any, TypeAlias

from steinlink_privacy.ledger.entries import Cap, Spend, Started
from steinlink_privacy.mechanism import Plan, recompute_epsilon

# Logarithms differ in their last digits between machines.
_ROUNDING = 1e-9
# Three to this power takes any δ past one.
_HUGE_EPSILON = 700

Cost: TypeAlias = tuple[Fraction, Fraction]
"""ε and δ."""
_NOTHING = Fraction(0), Fraction(0)


@dataclass(frozen=True)
class Budget:
    cap: Cap | None = None
    as_claimed: Cost = _NOTHING
    for_a_row: Cost = _NOTHING
    releases: int = 0
    without_noise: int = 0
    per_person: bool = True
    """Whether every release so far protects a whole person, not just a row."""

    @classmethod
    def of(cls, events: Iterable[Started | Cap | Spend]) -> "Budget":
        return reduce(cls.after, events, cls())

    def after(self, event: Started | Cap | Spend) -> "Budget":
        if isinstance(event, Started):
            return self
        if isinstance(event, Cap):
            return replace(self, cap=event)
        counted = replace(self, releases=self.releases + 1)
        if event.plan is None:
            return replace(counted, without_noise=self.without_noise + 1, per_person=False)
        return replace(
            counted,
            as_claimed=_added(self.as_claimed, (exact(event.plan.epsilon), exact(event.plan.delta))),
            for_a_row=_added(self.for_a_row, _cost_for_a_row(event.plan)),
            per_person=self.per_person and event.plan.max_rows_per_person is not None,
        )

    @property
    def epsilon(self) -> Fraction:
        return (self.as_claimed if self.per_person else self.for_a_row)[0]

    @property
    def delta(self) -> Fraction:
        return (self.as_claimed if self.per_person else self.for_a_row)[1]

    @property
    def is_overspent(self) -> bool:
        if self.cap is None:
            return False
        return bool(self.without_noise) or self.epsilon > exact(self.cap.epsilon) or self.delta > exact(self.cap.delta)

    def describe_spent(self) -> str:
        if self.without_noise:
            return f"unbounded ({self.without_noise} without noise)"
        if not self.releases:
            return "nothing"
        return f"{describe_budget(self.epsilon, self.delta)} per {'person' if self.per_person else 'row'}"

    def describe_cap(self) -> str:
        return describe_budget(self.cap.epsilon, self.cap.delta) if self.cap else "none"

    def to_fields(self) -> dict[str, Any]:
        return {
            "epsilon": None if self.without_noise else float(self.epsilon),
            "delta": None if self.without_noise else float(self.delta),
            "unbounded": bool(self.without_noise),
            "per_person": bool(self.releases) and self.per_person,
            "releases": self.releases,
            "cap": {"epsilon": self.cap.epsilon, "delta": self.cap.delta} if self.cap else None,
        }


def _cost_for_a_row(plan: Plan) -> Cost:
    """Removing one of a person's rows lets their next one in, which is a replacement.

    Sums capped at two rows or more have noise for that. Otherwise it costs (2ε, (1 + e^ε)δ), here rounded up.
    """
    epsilon, delta = exact(plan.epsilon), exact(plan.delta)
    if plan.max_rows_per_person is None or (plan.max_rows_per_person > 1 and plan.training is None):
        return epsilon, delta
    return 2 * epsilon, min((1 + 3 ** min(math.ceil(epsilon), _HUGE_EPSILON)) * delta, Fraction(1))


def _added(first: Cost, second: Cost) -> Cost:
    return first[0] + second[0], first[1] + second[1]


def exact(figure: float) -> Fraction:
    """The decimal that the operator wrote, so that 0.1 + 0.2 fits a cap of 0.3."""
    return Fraction(repr(figure))


def describe_budget(epsilon: float | Fraction | None, delta: float | Fraction | None) -> str:
    if epsilon is None or delta is None:
        return "no noise"
    return f"ε={float(epsilon):.12g}, δ={float(delta):.12g}"


def understates_epsilon(plan: Plan) -> bool:
    """Whether the recorded noise is too little for the recorded ε."""
    return not recomputed(plan) <= plan.epsilon * (1 + _ROUNDING)


@lru_cache(maxsize=256)
def recomputed(plan: Plan) -> float:
    """Cached because all the sites of a study tend to send the same plan."""
    return recompute_epsilon(plan)
