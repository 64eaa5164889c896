"""The Muon optimiser (Jordan et al., 2024), in the weights' own precision.

`torch.optim.Muon` multiplies in bfloat16, which most CPUs emulate. On those, `apg` would take 1.5
times as long with it.
"""

from collections.abc import Iterable
from typing import Any

import torch

_MOMENTUM = 0.9
# Five Newton-Schulz iterations with these coefficients take each singular value to about 1.
_COEFFICIENTS = (3.4445, -4.775, 2.0315)
_ADAM_UPDATE_RMS = 0.2  # updates are scaled to this, so that Adam's learning rate serves both


class Muon(torch.optim.Optimizer):  # type: ignore[misc]
    """Nesterov momentum for matrices, with each update approximately orthogonalised."""

    def __init__(self, matrices: Iterable[Any]) -> None:
        super().__init__(matrices, {"lr": 0.0})

    def step(self) -> None:
        (group,) = self.param_groups
        for weight in group["params"]:
            # Checkpoints hold it under this name.
            average = self.state[weight].setdefault("momentum_buffer", torch.zeros_like(weight))
            average.lerp_(weight.grad, 1 - _MOMENTUM)
            size = group["lr"] * _ADAM_UPDATE_RMS * max(weight.shape) ** 0.5
            weight.data -= size * _orthogonalized(weight.grad.lerp(average, _MOMENTUM))


def _orthogonalized(matrix: Any) -> Any:
    if len(matrix) > len(matrix.T):
        return _orthogonalized(matrix.T).T  # so that `square` is the smaller product
    linear, cubic, quintic = _COEFFICIENTS
    matrix = matrix / (matrix.norm() + 1e-7)
    for _ in range(5):
        square = matrix @ matrix.T
        matrix = linear * matrix + (cubic * square + quintic * square @ square) @ matrix
    return matrix
