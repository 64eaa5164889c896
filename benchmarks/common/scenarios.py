"""The conditions that agents are scored under. To add one, add an entry to `SCENARIOS`."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from arm_envs import Disturbances

if TYPE_CHECKING:
    from arm_envs.mechanics.serial_arm import SerialArm

CENTER_OUT_TARGETS = 8
_POSES = 100  # how many are tried for an arm with joint limits
_RADII = 20  # likewise
_CUBE_RADII = 0.2 * 0.8 ** np.arange(8)  # arm lengths, from the hand to the corners


class UnsuitedError(ValueError):
    """A scenario does not suit an arm or a task."""


@dataclasses.dataclass(frozen=True)
class Scenario:
    description: str
    disturbances: Disturbances = dataclasses.field(default_factory=Disturbances)
    # Reset options for the episodes with these seeds, in place of random starts.
    starts: Callable[["SerialArm", np.ndarray], dict[str, Any]] | None = None
    distinct_episodes: int | None = None  # if the episodes repeat after this many


def _center_out(arm: "SerialArm", seeds: np.ndarray) -> dict[str, Any]:
    pose, targets = _cube(arm) if arm.is_spatial else _circle(arm)
    return {"q": pose, "target": targets[seeds % CENTER_OUT_TARGETS]}


@functools.lru_cache(maxsize=16)
def _cube(arm: "SerialArm") -> tuple[np.ndarray, np.ndarray]:
    """`home`, and the corners of a cube around its hand, which shrinks until they are near."""
    from arm_envs.task.start_poses import start_range

    low, high = start_range(arm)
    home = np.clip(arm.home, low, high)
    corners = np.array([*itertools.product((1, -1), repeat=3)])
    for radius in arm.reach * _CUBE_RADII:
        targets = arm.hand(home) + radius / np.sqrt(3) * corners
        poses = np.clip(arm.inverse_kinematics(targets, home), low, high)
        if np.abs(arm.hand(poses) - targets).max() < 1e-4 * arm.reach:
            return home, targets
    raise UnsuitedError(
        "center-out needs a hand that can move in every direction from the pose `home`"
    )


@functools.lru_cache(maxsize=16)
def _circle(arm: "SerialArm") -> tuple[np.ndarray, np.ndarray]:
    """A pose, and targets around its hand. The circle moves and shrinks to fit joint limits."""
    from arm_envs.task.reach import target_radii
    from arm_envs.task.start_poses import start_range

    inner, outer = target_radii(arm)
    centre = np.array([0.0, (inner + outer) / 2])
    pose = arm.inverse_kinematics(centre, [0.6, *[2.0 / (arm.n_links - 1)] * (arm.n_links - 1)])
    angles = 2 * np.pi * np.arange(CENTER_OUT_TARGETS) / CENTER_OUT_TARGETS
    ring = (outer - inner) / 3 * np.stack([np.cos(angles), np.sin(angles)], axis=-1)
    if not arm.has_stops:
        return pose, centre + ring

    low, high = start_range(arm)
    shares = np.random.default_rng(0).random((_POSES, arm.n_links))
    shares = shares[np.abs(shares - 0.5).max(axis=1).argsort()]  # first those far from every limit
    poses = np.vstack([np.clip(pose, low, high), low + shares * (high - low)])
    for size in 0.8 ** np.arange(_RADII):
        targets = arm.hand(poses)[:, None] + size * ring
        misses = arm.hand(arm.inverse_kinematics(targets, poses[:, None])) - targets
        if (fits := np.abs(misses).max(axis=(1, 2)) < 1e-6 * arm.reach).any():
            return poses[fits.argmax()], targets[fits.argmax()]
    raise UnsuitedError("The joint limits leave no room for center-out")


SCENARIOS = {
    "nominal": Scenario("The model is exact"),
    "center-out": Scenario(
        "From one bent pose to eight targets on a circle, or in space on a cube",
        starts=_center_out,
        distinct_episodes=CENTER_OUT_TARGETS,
    ),
    "payload": Scenario("An unknown 0 to 0.3 kg at the hand", Disturbances(payload=(0.0, 0.3))),
    "mismatch": Scenario("Masses and damping are off by up to 20%", Disturbances(mismatch=0.2)),
    "noise": Scenario(
        "Noise of 2 mrad on angles and 0.05 rad/s on speeds",
        Disturbances(angle_noise=0.002, speed_noise=0.05),
    ),
    "delay": Scenario("Commands act one step late", Disturbances(delay=1)),
    "push": Scenario("4 N at the hand for 0.1 s, at 1 s", Disturbances(push=4.0)),
    "hardware": Scenario(
        "Unknown latency, motor lag, friction, payload and masses, with encoders and noisy speeds",
        Disturbances(
            latency=(0.0, 0.04),
            motor_lag=(0.0, 0.015),
            friction=(0.0, 0.04),
            encoder_step=2 * np.pi / 16384,
            payload=(0.0, 0.3),
            mismatch=0.1,
            speed_noise=0.02,
        ),
    ),
}
