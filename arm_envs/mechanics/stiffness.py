"""Whether a time step is short enough for an arm's damping."""

import functools
import math
from collections.abc import Hashable
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from arm_envs.compiled.jit import Floats
from arm_envs.mechanics.parameters import MAX_SUBSTEPS

RK4_LIMIT = 2.785  # RK4 is stable for ẋ = -λ·x while λ·h is below this
_MARGIN = 1.8


class DampedArm(Hashable, Protocol):
    """What this module needs of an `Arm`. That class imports this module, so it cannot be named."""

    damping: Floats

    def mass_matrix(self, q: ArrayLike) -> Floats: ...


@functools.lru_cache(maxsize=64)
def damping_rate(arm: DampedArm) -> float:
    """1/s: how fast the quickest damped mode dies away, eig(M⁻¹·b), over a sample of poses."""
    root, shape = np.sqrt(arm.damping), (15, len(arm.damping))
    poses = np.vstack([0 * root, np.random.default_rng(0).uniform(-np.pi, np.pi, shape)])
    rates = np.linalg.eigvalsh(root[:, None] * np.linalg.pinv(arm.mass_matrix(poses)) * root)
    return float(rates.max())


def substeps_needed(arm: DampedArm, dt: float) -> int:
    """The fewest RK4 substeps that are stable."""
    return max(1, math.ceil(damping_rate(arm) * dt / RK4_LIMIT))


def ample_substeps(arm: DampedArm, dt: float) -> int:
    """The default of 2, or as many as keep a stiff arm well clear of instability."""
    return max(2, substeps_needed(arm, _MARGIN * dt))


def default_substeps(arm: DampedArm, dt: float) -> int:
    """2, unless that is unstable."""
    return 2 if substeps_needed(arm, dt) <= 2 else min(ample_substeps(arm, dt), MAX_SUBSTEPS)


def require_stable(arm: DampedArm, dt: float, substeps: int) -> None:
    if substeps < substeps_needed(arm, dt):
        raise ValueError(
            f"This arm is too stiff for dt={dt:g} with substeps={substeps}: its damping is large "
            f"for its inertia. Use substeps={ample_substeps(arm, dt)}, less damping, "
            "or more armature"
        )
