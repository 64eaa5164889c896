"""Ways for the world to differ from the model that an agent knows."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

from arm_envs import checks

MAX_DELAY = 8
MAX_LATENCY = 1.0  # s

Range = float | tuple[float, float]
# The most that each range may reach.
_RANGES = {"payload": math.inf, "latency": MAX_LATENCY, "motor_lag": 1e9, "friction": 1.0}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Disturbances:
    """Disturbances make the simulated arm differ from the nominal one that an agent knows.

    All are off by default, and each is drawn from the episode's seed.

    Attributes:
        payload: kg, a point mass at the hand; or (low, high), drawn uniformly for each episode.
        mismatch: each link's mass and each joint's damping is scaled by a factor drawn for each
            episode from 1 ± mismatch. A link's inertia scales with its mass.
        angle_noise: rad, the standard deviation of Gaussian noise on the observed angles.
        speed_noise: rad/s, likewise on the observed speeds.
        delay: steps by which commands act late. Until the first arrives, the torque is zero,
            or a servo or a velocity loop holds the arm.
        push: N, a force on the hand, in a direction drawn for each episode.
        push_time: s, when the push starts, rounded to whole steps.
        push_duration: s, how long it lasts, rounded to one or more whole steps.
        probability: the chance that each kind is on in an episode, with the two noises as one.
            Below 1, it gives a mixture to train on.
        latency: s by which commands act late; or (low, high). The motors start out holding the arm.
        motor_lag: s, the time constant with which the torque, set-point or speed follows the
            command; or (low, high).
        friction: added dry friction as a share of `max_torque`; or (low, high), for each joint.
        encoder_step: rad to which the observed angles are rounded.
    """

    payload: Range = 0.0
    mismatch: float = 0.0
    angle_noise: float = 0.0
    speed_noise: float = 0.0
    delay: int = 0
    push: float = 0.0
    push_time: float = 1.0
    push_duration: float = 0.1
    probability: float = 1.0
    latency: Range = 0.0
    motor_lag: Range = 0.0
    friction: Range = 0.0
    encoder_step: float = 0.0

    def __post_init__(self) -> None:
        for name, most in _RANGES.items():
            if isinstance(value := getattr(self, name), list | tuple):
                if len(value) != 2:
                    raise ValueError(f"{name} must be one number or (low, high); got {value}")
                object.__setattr__(self, name, value := tuple(value))
            low, high = _ends(value)
            checks.number(name, high, checks.number(name, low, 0), most)
        checks.number("encoder_step", self.encoder_step, 0, math.pi)
        checks.number("mismatch", self.mismatch, 0, 0.9)
        checks.integer("delay", self.delay, 0, MAX_DELAY)
        checks.number("probability", self.probability, 0, 1)
        for name in ("angle_noise", "speed_noise", "push", "push_time", "push_duration"):
            checks.number(name, getattr(self, name), 0, 1e9)

    @property
    def lightest(self) -> float:
        """A link has at least this share of its nominal mass."""
        return 1.0 - self.mismatch


def _ends(value: Range) -> tuple[float, float]:
    return value if isinstance(value, tuple) else (value, value)


def as_disturbances(given: Disturbances | Mapping[str, Any] | None) -> Disturbances:
    if given is None or isinstance(given, Disturbances):
        return given or Disturbances()
    if not isinstance(given, Mapping):
        raise ValueError(f"disturbances must be a Disturbances or a dict of its fields: {given!r}")
    checks.known("disturbance", given, vars(Disturbances()))
    return Disturbances(**given)


def pushed_steps(disturbances: Disturbances, dt: float) -> range:
    start = round(disturbances.push_time / dt)
    return range(start, start + max(1, round(disturbances.push_duration / dt)))


def kernel_fields(disturbances: Disturbances, dt: float) -> dict[str, Any]:
    """The disturbances as `randomization` reads them."""
    pushed = pushed_steps(disturbances, dt)
    numbers = ("angle_noise", "speed_noise", "encoder_step", "delay", "push", "probability")
    return {
        **{name: float(getattr(disturbances, name)) for name in numbers},
        **{name: [*map(float, _ends(getattr(disturbances, name)))] for name in _RANGES},
        "noisy": float(bool(disturbances.angle_noise or disturbances.speed_noise)),
        "mismatch": [-float(disturbances.mismatch), float(disturbances.mismatch)],
        "push_start": float(pushed.start),
        "push_stop": float(pushed.stop),
    }
