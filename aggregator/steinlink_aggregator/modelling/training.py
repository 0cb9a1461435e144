"""Training the link in torch."""

import numpy as np

from steinlink_aggregator.modelling.link import Link, logistic
from steinlink_core.arrays import Floats
from steinlink_core.study import Outcome


def train_link(position: Floats, y: Floats, outcome: Outcome) -> Link:
    design = np.column_stack([position - position.min(), np.ones_like(position)])
    weights = np.linalg.lstsq(design, y)[0]
    if outcome.kind == "binary":
        weights = np.zeros(2)
        for _ in range(8):
            p = logistic(design @ weights)
            curvature = design.T * (p * (1 - p)) @ design + 0.1 * np.eye(2)
            weights += np.linalg.solve(curvature, design.T @ (y - p) - 0.1 * weights)
    return Link(
        lower=position.min(),
        upper=position.max(),
        hidden_weights=(1.0,),
        hidden_biases=(-position.min(),),
        output_weights=(weights[0],),
        output_bias=weights[1],
    )
