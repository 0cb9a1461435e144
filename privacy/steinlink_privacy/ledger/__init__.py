"""Signed hash chains: a node's ledger of what it spent, and an aggregator's record of what it received."""
