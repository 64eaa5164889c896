"""The 3n + 4 numbers that every observation starts with: cos q, sin q, q̇, target, target - hand."""

import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from arm_envs import checks
from arm_envs.compiled.angles import cos_sin
from arm_envs.compiled.jit import Array, Floats, Matrix, Vector, inlined
from arm_envs.compiled.small import assign, join, load, window, zeros_like
from arm_envs.mechanics.parameters import MAX_LINKS

MAX_SPEED = 1000.0  # rad/s, of |q̇|: past it, a simulation counts as diverged
MAX_TARGET = 100.0  # reaches from the base, along either axis


def observation_size(n_links: int) -> int:
    return 3 * n_links + 4


@inlined
def encode(lengths: Vector, q: Vector, dq: Vector, target: Vector) -> tuple[Vector, Vector]:
    """The observation, and the hand. Turning link by link spares a second round of sines."""
    cos, sin = cos_sin(q)
    n = len(q) - 1
    x, y = lengths[n] * cos[n], lengths[n] * sin[n]
    for i in range(n - 1, -1, -1):
        along = x + lengths[i]
        x, y = cos[i] * along - sin[i] * y, sin[i] * along + cos[i] * y
    return join(cos, sin, dq, target, target - join(x, y)), join(x, y)


@inlined
def read(observation: Array, like: Vector) -> tuple[Vector, Vector, Vector]:
    """`decode`, for compiled code."""
    n = len(like)
    q, sin = load(observation, 0, like), load(observation, n, like)
    for i in range(n):
        q[i] = math.atan2(sin[i], q[i])
    return q, load(observation, 2 * n, like), load(observation, 3 * n, join(0.0, 0.0))


@inlined
def read_more(observation: Array, n: int, like: Matrix) -> Matrix:
    """What a task adds to the observation of n links, in `like`'s shape."""
    more = zeros_like(like)
    assign(window(more, 0, join(like)), load(observation, 3 * n + 4, join(like)))
    return more


def decode(observation: ArrayLike) -> tuple[Floats, Floats, Floats]:
    """q in [-π, π], q̇ and the target, from a reach observation or a batch of them, as float64."""
    if isinstance(observation, Mapping):
        raise ValueError("decode takes a flat observation, not a goal environment's dictionary")
    values = checks.real_array("The observation", observation).astype(float)
    n, rest = divmod(values.shape[-1] - 4, 3) if values.ndim else (0, 0)
    if rest or not 2 <= n <= MAX_LINKS:
        raise ValueError(
            f"A reach observation of n links has 3n + 4 values; got the shape {values.shape}"
        )
    cos, sin = values[..., :n], values[..., n : 2 * n]
    if not (np.isfinite(values).all() and (np.abs(np.hypot(cos, sin) - 1) < 0.1).all()):
        checks.vectors("The observation", values, values.shape[-1])
        raise ValueError(
            f"This is no reach observation: it does not start with the cosines and sines of {n} "
            "angles. Is it normalised, or another task's?"
        )
    return np.arctan2(sin, cos), values[..., 2 * n : 3 * n], values[..., 3 * n : 3 * n + 2]
