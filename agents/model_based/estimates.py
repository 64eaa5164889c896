"""What `learning` assumes at first, all of which scales with the arm, and what it has learned."""

import math
from typing import Any, NamedTuple

import numpy as np

from agents.model_based.belief import COMMANDS, STEPS
from agents.model_based.model import Fields
from agents.model_based.scales import Scales, strengths
from arm_envs.compiled.jit import Array, Floats, Record, record
from arm_envs.mechanics.serial_arm import SerialArm
from arm_envs.mechanics.stiffness import damping_rate

_STRIDE = 0.02  # s
_TAPS = 5

# Standard deviations.
_PAYLOAD = 0.2  # of the arm's own mass
_MASSES = 0.05  # of each link's. With more, they take the blame for gears that give
_DAMPING = 0.15  # of each joint's
_FRICTION = 0.025  # of max_torque
_LOAD = 0.016  # likewise
_SPEED_NOISE = 0.009  # times `Scales.pace`. The filter raises it if the sensors are worse

_LONGEST_LATENCY = 0.08  # s
_USUAL_SPEED = 10.0  # rad/s
_START_TIME = 0.1  # s in which a joint gets to its speed

# Time constants in s with which the covariance returns to the prior.
_FORGETTING_TIME = 300.0
_PAYLOAD_FORGETTING_TIME = 30.0
_LOAD_FORGETTING_TIME = 15.0  # times `adaptation_time`


def belief_settings(arm: SerialArm, dt: float, options: Any, scales: Scales) -> tuple[Fields, int]:
    """The settings for friction, delay and adaptation, and the floats of memory that they need."""
    # A robot's wrist has much friction for its inertia, and would stick short of its goal. But
    # where the friction is only estimated, a sharp switch would chatter.
    creep = 0.001 if arm.is_spatial and not options.adaptive else 0.015
    parts: Fields = {"creep": creep * scales.pace}
    if not (options.adaptive or options.delay):
        return parts, 0
    stride = max(1, round(_STRIDE / dt)) if options.adaptive else 1
    taps = max(_TAPS, math.ceil(options.delay / stride) + 2) if options.adaptive else options.delay
    hinted = np.clip(options.delay / stride - np.arange(taps), 0, 1)
    size = COMMANDS + (taps * stride + 1) * arm.n_links
    parts["queue"] = record(stride=stride, pending=hinted, end=size)[0]
    if options.adaptive:
        prior = _learning_settings(arm, dt, stride, hinted, options.adaptation_time, scales)
        parts["prior"] = record(**prior)[0]
        size += 2 * arm.n_links + prior["mean"].size + prior["covariance"].size
    return parts, size


def _pending_shares(latency: Any, lag: Any, stride: float, taps: int) -> Array:
    """`belief`'s pending shares, (..., taps), for a latency and a lag in seconds."""
    latency = np.asarray(latency)[..., None]
    lag = np.maximum(lag, 1e-9)[..., None]
    times = stride * np.arange(taps + 1)
    waited = np.minimum(times, latency) - lag * np.expm1(-np.maximum(times - latency, 0) / lag)
    return np.diff(waited) / stride


def _learning_settings(
    arm: SerialArm, dt: float, stride: int, hinted: Array, adaptation_time: float, scales: Scales
) -> Fields:
    n = arm.n_links
    taps = len(hinted)
    inf = np.inf
    strength = strengths(arm)
    noise = _SPEED_NOISE * scales.pace
    payload = _PAYLOAD * arm.masses.sum()
    damping = _DAMPING * (arm.damping + scales.pace * arm.least_inertias)
    friction = _FRICTION * strength + 0.3 * arm.friction
    # In the order of `Unknowns`: count, standard deviation, bounds and forgetting time.
    unknowns: list[tuple[Any, ...]] = [
        (n, noise, -inf, inf, _FORGETTING_TIME),
        (taps, 0.0, 0.0, 1.0, _FORGETTING_TIME),
        (1, payload, 0.0, inf, _PAYLOAD_FORGETTING_TIME),
        (n, _MASSES, -0.7, 3.0, _FORGETTING_TIME),
        (n, damping, -arm.damping, inf, _FORGETTING_TIME),
        (n, friction, -arm.friction, inf, _FORGETTING_TIME),
        (n, _LOAD * strength, -2 * strength, 2 * strength, _LOAD_FORGETTING_TIME * adaptation_time),
    ]
    spread, least, most, forgetting_times = np.hstack(
        [[np.broadcast_to(each, count) for each in values] for count, *values in unknowns]
    )
    mean = np.zeros(len(spread))
    covariance = np.diag(spread**2)
    pending = slice(n, n + taps)
    mean[pending] = hinted
    latencies = np.linspace(0, max(_LONGEST_LATENCY, 1.5 * dt), 17)
    shares = _pending_shares(*np.meshgrid(latencies, [0, 0.01, 0.02]), stride * dt, taps)
    off = shares.reshape(-1, taps) - hinted
    covariance[pending, pending] = off.T @ off / len(off) + 1e-3 * np.eye(taps)
    # Within its speed limits, a robot needs little of its motors to start a move.
    momentum = arm.mass_matrix(arm.home).diagonal() * np.minimum(arm.speed_limit, _USUAL_SPEED)
    return {
        "mean": mean,
        "covariance": covariance,
        "least": least,
        "most": most,
        "keep": np.exp(-dt / forgetting_times),
        "strength": strength,
        "usual_change": np.minimum(
            strength, momentum / _START_TIME if arm.works_near_home else inf
        ),
        "speed_noise": noise,
        "least_inertias": arm.least_inertias,
        "damping_rate": damping_rate(arm),
        "push": 1.5 * payload,  # N
        "quiet_acceleration": (3.0 + 9.0 / stride) * noise / dt,
    }


class Estimates(NamedTuple):
    """The estimated parameters. `latency` + `motor_lag` is much more accurate than either alone."""

    latency: Floats  # s, (rows,)
    motor_lag: Floats  # s
    payload: Floats  # kg
    masses: Floats  # kg, (rows, n)
    damping: Floats  # N·m·s
    friction: Floats  # N·m
    load: Floats  # N·m: the torque that none of the above explains


def read_estimates(arm: SerialArm, world: Record, memory: Array) -> Estimates:
    n = arm.n_links
    queue = world["queue"]
    prior = world["prior"]["mean"]
    taps = len(queue["pending"])
    stride = queue["stride"] * world["dt"]
    means = np.where(memory[:, [STEPS]], memory[:, queue["end"] + 2 * n :][:, : len(prior)], prior)
    ends = np.cumsum([n, taps, 1, n, n, n])
    _, pending, payload, masses, damping, friction, load = np.split(means, ends, axis=1)

    late = pending.sum(axis=1, keepdims=True) * stride
    lags = late * np.linspace(0, 1, 41)
    misfits = np.sum((_pending_shares(late - lags, lags, stride, taps) - pending[:, None]) ** 2, -1)
    lag = lags[np.arange(len(lags)), misfits.argmin(axis=1)]
    return Estimates(
        late[:, 0] - lag,
        lag,
        payload[:, 0],
        arm.masses * (1 + masses),
        arm.damping + damping,
        arm.friction + friction,
        load,
    )
