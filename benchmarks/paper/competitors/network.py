"""The paper's target-only network: index and link trained together, with an l1 penalty on the index."""

from collections.abc import Sequence

import numpy as np
import torch
from sklearn.preprocessing import StandardScaler

from benchmarks.paper.measures import Fitted
from steinlink.simulation import Sample
from steinlink_core.arrays import Floats

_HIDDEN_UNITS = 32
_PENALTIES = (0.0, 0.003, 0.01, 0.03)
_STEPS = 300
_LEARNING_RATE = 0.01
_TUNING_SHARE = 0.2


def joint_network(sample: Sample, seed: int) -> Fitted:
    """One network for each penalty, trained side by side; held-out rows choose the penalty and the step."""
    scaler, centre, scale = StandardScaler().fit(sample.x), sample.y.mean(), sample.y.std()
    x, y = _tensor(scaler.transform(sample.x)), _tensor((sample.y - centre) / scale)
    weights = _train(x, y, torch.Generator().manual_seed(seed))

    def predict(rows: Floats) -> Floats:
        return centre + scale * _forward(weights, _tensor(scaler.transform(rows)))[0].double().numpy()

    return Fitted(weights[0].double().numpy().ravel() / scaler.scale_, predict)


def _train(x: torch.Tensor, y: torch.Tensor, generator: torch.Generator) -> list[torch.Tensor]:
    weights = _random_weights(x.shape[1], generator)
    optimiser = torch.optim.Adam(weights, lr=_LEARNING_RATE, fused=True)
    tuning = round(_TUNING_SHARE * len(y))
    best, least_error = weights, np.inf
    for _ in range(_STEPS):
        squares = (_forward(weights, x) - y) ** 2
        error, which = squares.detach()[:, :tuning].mean(dim=1).min(dim=0)
        if error < least_error:
            best, least_error = [part[which, None].detach().clone() for part in weights], float(error)
        penalty = torch.tensor(_PENALTIES) @ weights[0].abs().sum(dim=(1, 2))
        optimiser.zero_grad()
        (squares[:, tuning:].mean(dim=1).sum() + penalty).backward()
        optimiser.step()
    return best


def _random_weights(dimension: int, generator: torch.Generator) -> list[torch.Tensor]:
    """Uniform within 1/sqrt(inputs), as in `torch.nn.Linear`."""
    hidden = _HIDDEN_UNITS
    layout = [
        ((dimension, 1), dimension),
        ((1, hidden), 1),
        ((1, hidden), 1),
        ((hidden, 1), hidden),
        ((1, 1), hidden),
    ]
    return [
        ((2 * torch.rand(len(_PENALTIES), *shape, generator=generator) - 1) / inputs**0.5).requires_grad_()
        for shape, inputs in layout
    ]


def _forward(weights: Sequence[torch.Tensor], x: torch.Tensor) -> torch.Tensor:
    """Predictions as networks by rows."""
    index, slopes, shifts, heights, level = weights
    position = (index[..., 0] @ x.T)[..., None]
    return (torch.relu(position * slopes + shifts) @ heights + level)[..., 0]


def _tensor(values: Floats) -> torch.Tensor:
    return torch.tensor(values, dtype=torch.float32)
