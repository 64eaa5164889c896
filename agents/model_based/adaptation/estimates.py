"""What an adaptive controller has learned, for people to read."""

from typing import NamedTuple

import numpy as np

from agents.model_based.adaptation.layout import STEPS
from agents.model_based.adaptation.priors import pending_shares
from arm_envs.compiled.jit import Array, Floats, Record
from arm_envs.mechanics.serial_arm import SerialArm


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
    n, queue, prior = arm.n_links, world["queue"], world["learning"]["mean"]
    taps, stride = len(queue["pending"]), queue["stride"] * world["dt"]
    means = np.where(memory[:, [STEPS]], memory[:, queue["end"] + 2 * n :][:, : len(prior)], prior)
    ends = np.cumsum([n, taps, 1, n, n, n])
    _, pending, payload, masses, damping, friction, load = np.split(means, ends, axis=1)

    late = pending.sum(axis=1, keepdims=True) * stride
    lags = late * np.linspace(0, 1, 41)
    misfits = np.sum((pending_shares(late - lags, lags, stride, taps) - pending[:, None]) ** 2, -1)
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
