"""Whether a time step is short enough for an arm's damping, and for its servos."""

import functools
import math
from typing import TYPE_CHECKING

import numpy as np

from arm_envs import checks
from arm_envs.compiled.jit import Floats

if TYPE_CHECKING:
    from arm_envs.mechanics.serial_arm import SerialArm

MAX_SUBSTEPS = 10_000
RK4_LIMIT = 2.785  # RK4 is stable for ẋ = -λ·x while λ·h is below this
_MARGIN = 1.8
_LONGEST_SUBSTEP = 0.025  # s
_SERVO_LIMIT = 2.5  # of |λ|·h: RK4 is stable within 2.6 for modes that oscillate too
_LEAD = 0.45  # substeps, which bounds a servo's |λ|·h by 1 / 0.45


@functools.lru_cache(maxsize=64)
def damping_rate(arm: "SerialArm") -> float:
    """1/s: how fast the quickest damped mode dies away, eig(M⁻¹·b), over a sample of poses."""
    root = np.sqrt(arm.damping)
    poses = _sample_poses(arm.n_links)
    rates = np.linalg.eigvalsh(root[:, None] * np.linalg.pinv(arm.mass_matrix(poses)) * root)
    return float(rates.max())


def _sample_poses(n: int) -> Floats:
    return np.vstack([np.zeros(n), np.random.default_rng(0).uniform(-np.pi, np.pi, (15, n))])


def substeps_needed(arm: "SerialArm", dt: float) -> int:
    """The fewest RK4 substeps that are stable."""
    return max(1, math.ceil(damping_rate(arm) * dt / RK4_LIMIT))


def ample_substeps(arm: "SerialArm", dt: float, mismatch: float = 0.0) -> int:
    """2, or as many as are short enough and keep a stiff arm well clear of instability.

    The arm's damping and masses may be off by the share `mismatch`.
    """
    margin = max(_MARGIN, (1 + mismatch) / (1 - mismatch))
    count = max(2, math.ceil(dt / _LONGEST_SUBSTEP), substeps_needed(arm, margin * dt))
    return min(count, MAX_SUBSTEPS)


def stable_step(arm: "SerialArm", dt: float, substeps: int | None) -> tuple[float, int]:
    """`dt` and `substeps`, checked. By default the substeps are ample."""
    dt = checks.number("dt", dt, 0, 10, above=True)
    if substeps is None:
        substeps = ample_substeps(arm, dt)
    substeps = checks.integer("substeps", substeps, 1, MAX_SUBSTEPS)
    if substeps < substeps_needed(arm, dt):
        raise ValueError(
            f"This arm is too stiff for dt={dt:g} with substeps={substeps}: its damping is large "
            "for its inertia. Leave substeps out, or use less damping or more armature"
        )
    return dt, substeps


@functools.lru_cache(maxsize=64)
def servo_lead(arm: "SerialArm", h: float, lightest: float = 1.0) -> Floats:
    """`servo`'s lead in s for substeps of h: 0, but for the stiffest joints if they need it."""
    n = arm.n_links
    driven = arm.max_torque > 0
    kp = arm.servo_kp * driven
    kd = arm.servo_kd * driven
    lead = np.zeros(n)
    mass = lightest * arm.mass_matrix(np.vstack([_sample_poses(n), arm.stretched_poses[:64]]))
    own_rates = np.maximum(kd / arm.least_inertias, np.sqrt(kp / arm.least_inertias))
    for joint in np.argsort(-own_rates):
        mobility = np.linalg.inv(mass + np.diag(lead * (kd + lead * kp)))
        system = np.zeros((len(mass), 2 * n, 2 * n))
        system[:, :n, n:] = np.eye(n)
        system[:, n:] = -np.concatenate(
            [mobility * kp, mobility * (kd + lead * kp + arm.damping)], 2
        )
        if np.abs(np.linalg.eigvals(system)).max() * h < _SERVO_LIMIT:
            break
        lead[joint] = _LEAD * h
    return lead


def servo_substeps(arm: "SerialArm", dt: float, least: int, lightest: float = 1.0) -> int:
    """The fewest with which no servo needs a lead; or `least`, if that takes over twice as many."""
    counts = (math.ceil(least * share) for share in (1, 1.5, 2))
    enough = (count for count in counts if not servo_lead(arm, dt / count, lightest).any())
    return min(next(enough, least), MAX_SUBSTEPS)
