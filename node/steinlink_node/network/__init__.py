"""How a node reaches its aggregator. It only ever dials out."""
