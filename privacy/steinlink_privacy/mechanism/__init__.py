"""The private release. docs/privacy.md gives the argument step by step.

Importing this package loads neither OpenDP nor torch: ledgers and auditors need only the plan and its arithmetic.
"""

from steinlink_privacy.mechanism.accounting import recompute_epsilon
from steinlink_privacy.mechanism.calibration import plan_release
from steinlink_privacy.mechanism.plan import Plan
from steinlink_privacy.mechanism.release import release_index

__all__ = ["Plan", "plan_release", "recompute_epsilon", "release_index"]
