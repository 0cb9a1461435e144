"""The default combiner: pool the sources that agree, then let the target's rows correct or overrule them."""

from steinlink_aggregator.combining.auto.choosing import choose_automatically
from steinlink_aggregator.combining.auto.tangent import Tangent

__all__ = ["Tangent", "choose_automatically"]
