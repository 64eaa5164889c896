"""Whether a time step is short enough for an arm's damping."""

import functools
import math

import numpy as np

from arm_envs.mechanics.arm import Arm

_RK4_LIMIT = 2.785  # RK4 is stable for ẋ = -λ·x while λ·h is below this


@functools.lru_cache(maxsize=64)
def substeps_needed(arm: Arm, dt: float) -> int:
    """The fewest RK4 substeps that keep the fastest damped mode, eig(M⁻¹·b), stable."""
    root = np.sqrt(arm.damping)
    straight = np.zeros((1, arm.n_links))
    poses = np.vstack(
        [straight, np.random.default_rng(0).uniform(-np.pi, np.pi, (15, arm.n_links))]
    )
    rates = np.linalg.eigvalsh(root[:, None] * np.linalg.pinv(arm.mass_matrix(poses)) * root)
    return max(1, math.ceil(rates.max() * dt / _RK4_LIMIT))


def require_stable(arm: Arm, dt: float, substeps: int) -> None:
    if substeps < (needed := substeps_needed(arm, dt)):
        raise ValueError(
            f"This arm is too stiff for dt={dt:g} with substeps={substeps}: its damping is large "
            f"for its inertia. Use substeps={needed} or more, less damping, or more armature"
        )
