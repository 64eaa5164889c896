"""Ways for the world to differ from the model that an agent knows."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from arm_envs import checks

MAX_DELAY = 8


@dataclasses.dataclass(frozen=True, kw_only=True)
class Disturbances:
    """What differs from the nominal task. All is off by default, and drawn from the episode's seed.

    Attributes:
        payload: kg, a point mass at the hand; or (low, high), drawn uniformly for each episode.
        mismatch: each link's mass and each joint's damping is scaled by a factor drawn for each
            episode from 1 ± mismatch. A link's inertia scales with its mass.
        angle_noise: rad, the standard deviation of Gaussian noise on the observed angles.
        speed_noise: rad/s, likewise on the observed speeds.
        delay: steps by which commands act late. Until the first arrives, the torque is zero.
        push: N, a force on the hand, in a direction drawn for each episode.
        push_time: s, when the push starts, rounded to whole steps.
        push_duration: s, how long it lasts, rounded to one or more whole steps.
        probability: the chance that each of payload, mismatch, noise, delay and push is on in an
            episode. Below 1, it gives a mixture to train on.
    """

    payload: float | tuple[float, float] = 0.0
    mismatch: float = 0.0
    angle_noise: float = 0.0
    speed_noise: float = 0.0
    delay: int = 0
    push: float = 0.0
    push_time: float = 1.0
    push_duration: float = 0.1
    probability: float = 1.0

    def __post_init__(self) -> None:
        if isinstance(self.payload, list | tuple):
            if len(self.payload) != 2:
                raise ValueError(f"payload must be a mass or (low, high); got {self.payload}")
            object.__setattr__(self, "payload", tuple(self.payload))
        low, high = self._payload_range
        checks.number("payload", high, checks.number("payload", low, 0))
        checks.number("mismatch", self.mismatch, 0, 0.9)
        checks.integer("delay", self.delay, 0, MAX_DELAY)
        checks.number("probability", self.probability, 0, 1)
        for name in ("angle_noise", "speed_noise", "push", "push_time", "push_duration"):
            checks.number(name, getattr(self, name), 0, 1e9)

    @property
    def _payload_range(self) -> tuple[float, float]:
        return self.payload if isinstance(self.payload, tuple) else (self.payload, self.payload)


def as_disturbances(given: Disturbances | Mapping[str, Any] | None) -> Disturbances:
    if given is None or isinstance(given, Disturbances):
        return given or Disturbances()
    if not isinstance(given, Mapping):
        raise ValueError(f"disturbances must be a Disturbances or a dict of its fields: {given!r}")
    checks.known("disturbance", given, (field.name for field in dataclasses.fields(Disturbances)))
    return Disturbances(**given)


def kernel_fields(disturbances: Disturbances, dt: float) -> dict[str, Any]:
    """The disturbances as `conditions` reads them."""
    low, high = disturbances._payload_range
    push_start = round(disturbances.push_time / dt)
    return {
        "loaded": bool(high or disturbances.mismatch or disturbances.push),
        "noisy": bool(disturbances.angle_noise or disturbances.speed_noise),
        "least_payload": float(low),
        "most_payload": float(high),
        "mismatch": float(disturbances.mismatch),
        "angle_noise": float(disturbances.angle_noise),
        "speed_noise": float(disturbances.speed_noise),
        "delay": int(disturbances.delay),
        "push": float(disturbances.push),
        "push_start": push_start,
        "push_stop": push_start + max(1, round(disturbances.push_duration / dt)),
        "probability": float(disturbances.probability),
    }
