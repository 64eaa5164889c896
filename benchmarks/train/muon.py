"""The Muon optimiser (Jordan et al., 2024), in the weights' own precision.

`torch.optim.Muon` multiplies in bfloat16, which most CPUs emulate. There `apg` would take half as
long again.
"""

from collections.abc import Iterable
from typing import Any

import torch

_MOMENTUM = 0.9
_QUINTIC = (3.4445, -4.775, 2.0315)  # five rounds of it take a singular value to about 1
_ADAMS_SIZE = 0.2  # the RMS of Adam's updates, so that one learning rate serves both


class Muon(torch.optim.Optimizer):  # type: ignore[misc]
    """Nesterov momentum for matrices, with each update's singular values evened out."""

    def __init__(self, matrices: Iterable[Any]) -> None:
        super().__init__(matrices, {"lr": 0.0})

    def step(self) -> None:
        (group,) = self.param_groups
        for weight in group["params"]:
            # Checkpoints hold it under this name.
            average = self.state[weight].setdefault("momentum_buffer", torch.zeros_like(weight))
            average.lerp_(weight.grad, 1 - _MOMENTUM)
            size = group["lr"] * _ADAMS_SIZE * max(weight.shape) ** 0.5
            weight.data -= size * _evened(weight.grad.lerp(average, _MOMENTUM))


def _evened(matrix: Any) -> Any:
    if len(matrix) > len(matrix.T):
        return _evened(matrix.T).T  # for the smaller square
    linear, cubic, quintic = _QUINTIC
    matrix = matrix / (matrix.norm() + 1e-7)
    for _ in range(5):
        square = matrix @ matrix.T
        matrix = linear * matrix + (cubic * square + quintic * square @ square) @ matrix
    return matrix
