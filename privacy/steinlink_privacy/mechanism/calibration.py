"""From a budget and settings to a plan. No row is read here."""

import math
from functools import lru_cache
from numbers import Integral, Real

from steinlink_core.errors import InputError, PrivacyError
from steinlink_core.study import Study
from steinlink_privacy.mechanism.accounting import conversion_cost
from steinlink_privacy.mechanism.plan import LARGEST, MOST_ORDER, Plan, Query, Route
from steinlink_privacy.mechanism.sums.grid import SENSITIVITY

_EPSILONS = (1e-3, 1e6)
_DELTAS = (1e-30, 1e-2)
_MOST_ROWS_PER_PERSON = 10_000
# Keeps the recomputed ε under the claim on any machine's logarithms.
_MARGIN = 1 - 1e-9

_SURVEY_SHARE = 0.06
# How each route divides the rest of the budget.
_ROUTES = {"second-moment": (("gram", 1.0),)}


def plan_release(
    study: Study,
    *,
    epsilon: float,
    delta: float,
    score: str = "gaussian",
    max_rows_per_person: int | None = None,
    public_reference: bool = False,
) -> Plan:
    """The least noise that gives (ε, δ) for adding or removing one row, or one person where there is a cap."""
    _check_range("ε", epsilon, *_EPSILONS)
    _check_range("δ", delta, *_DELTAS)
    cap = max_rows_per_person
    if cap is not None and (
        isinstance(cap, bool) or not isinstance(cap, Integral) or not 1 <= cap <= _MOST_ROWS_PER_PERSON
    ):
        raise InputError(
            f"The cap on rows per person cannot be {cap!r}.",
            f"Give a whole number from 1 to {_MOST_ROWS_PER_PERSON:,}.",
        )
    if score != "gaussian" or public_reference:
        raise PrivacyError("Only the Gaussian score, without reference rows, can be released privately.", "Use it.")
    return _calibrate(float(epsilon), float(delta), None if cap is None else int(cap))


@lru_cache(maxsize=64)
def _calibrate(epsilon: float, delta: float, cap: int | None) -> Plan:
    orders = sorted({min(round(1.03**power), MOST_ORDER) for power in range(23, 470)})
    rho, order = max(((epsilon * _MARGIN - conversion_cost(order, delta)) / order, order) for order in orders)
    rho /= (cap or 1) ** 2
    rest = rho * (1 - _SURVEY_SHARE)
    return Plan(
        version=1,
        epsilon=epsilon,
        delta=delta,
        score="gaussian",
        public_reference=False,
        max_rows_per_person=cap,
        order=order,
        survey=_query("survey", rho * _SURVEY_SHARE),
        training=None,
        routes=tuple(
            Route(name=name, queries=tuple(_query(query, rest * share) for query, share in shares))
            for name, shares in _ROUTES.items()
        ),
    )


def _query(name: str, rho: float) -> Query:
    scale = math.ceil(SENSITIVITY / math.sqrt(2 * rho))
    if scale > LARGEST:
        raise InputError(
            "This budget needs more noise than a release can carry.", "Raise ε, or lower the cap on rows per person."
        )
    return Query(name=name, sensitivity=SENSITIVITY, scale=scale)


def _check_range(name: str, value: object, least: float, most: float) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not least <= float(value) <= most:
        raise InputError(f"{name} cannot be {value!r}.", f"Give a number from {least:g} to {most:g}.")
