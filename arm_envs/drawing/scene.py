"""What one picture shows."""

import dataclasses

import numpy as np
from numpy.typing import NDArray


@dataclasses.dataclass(frozen=True)
class Scene:
    """One arm at one instant, in metres, seconds, kilograms and newtons."""

    joints: NDArray[np.float64]  # (n + 1, 2)
    target: NDArray[np.float64]
    reach: float
    tolerance: float
    trail: NDArray[np.float64]  # (steps, 2), oldest first
    action: NDArray[np.float64]  # (n,), in [-1, 1]
    time: float
    success: bool
    payload: float
    force: NDArray[np.float64]
    label: str = ""
    plan: NDArray[np.float64] | None = None  # (steps, 2), where a planner means the hand to go
