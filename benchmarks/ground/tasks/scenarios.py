"""The conditions that agents are scored under. To add one, add an entry to `SCENARIOS`."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from arm_envs import Disturbances

if TYPE_CHECKING:
    from arm_envs import Arm

CENTER_OUT_TARGETS = 8


@dataclasses.dataclass(frozen=True)
class Scenario:
    description: str
    disturbances: Disturbances = dataclasses.field(default_factory=Disturbances)
    # Reset options for the episodes with these seeds, in place of random starts.
    starts: Callable[["Arm", np.ndarray], dict[str, Any]] | None = None
    distinct_episodes: int | None = None  # if the episodes repeat after this many


def _center_out(arm: "Arm", seeds: np.ndarray) -> dict[str, Any]:
    from arm_envs.task.reach import target_radii

    inner, outer = target_radii(arm)
    centre = np.array([0.0, (inner + outer) / 2])
    pose = arm.inverse_kinematics(centre, [0.6, *[2.0 / (arm.n_links - 1)] * (arm.n_links - 1)])
    angles = 2 * np.pi * (seeds % CENTER_OUT_TARGETS) / CENTER_OUT_TARGETS
    ring = np.stack([np.cos(angles), np.sin(angles)], axis=-1)
    return {"q": pose, "target": centre + (outer - inner) / 3 * ring}


SCENARIOS = {
    "nominal": Scenario("The model is exact"),
    "center-out": Scenario(
        "From one bent pose to eight targets on a circle",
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
