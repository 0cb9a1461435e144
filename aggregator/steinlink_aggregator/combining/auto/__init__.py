"""The default combiner: pool the sources that agree, then let the target's rows correct or overrule them."""

from steinlink_aggregator.combining.auto.choosing import Tangent, choose_automatically

__all__ = ["Tangent", "choose_automatically"]
