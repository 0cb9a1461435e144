"""Secure aggregation (Bonawitz et al. 2017, the variant for an active server), as pure state machines."""
