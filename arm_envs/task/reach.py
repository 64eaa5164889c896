"""The rules of the reach task."""

import math

import numpy as np

from arm_envs.compiled.angles import cos_sin
from arm_envs.compiled.draws import uniform
from arm_envs.compiled.jit import Array, Record, Vector, inlined
from arm_envs.compiled.small import join, load, view
from arm_envs.mechanics.arm import Arm

HOLD_STEPS = 10  # success is this many steps in a row within tolerance
DISTANCE_SCALE = 0.01  # m: the dense reward is steepest inside it
EFFORT_WEIGHT = 0.01
MAX_SPEED = 1000.0  # rad/s, of |q̇|: past it, a simulation counts as diverged
MAX_TARGET = 100.0  # reaches from the base, along either axis


def target_radii(arm: Arm) -> tuple[float, float]:
    """The ring that targets lie in: 0.2 to 0.95 of the reach, less what the hand cannot get to."""
    hole = 2 * float(arm.lengths.max()) - arm.reach
    inner, outer = max(0.2 * arm.reach, hole), 0.95 * arm.reach
    return inner, outer if inner < outer else (inner + arm.reach) / 2


@inlined
def draw_start(task: Record, key: np.uint64, episode: Record) -> None:
    """At rest in a uniform pose, with a target uniform by area."""
    radius = math.sqrt(uniform(key, 0, task.inner_radius**2, task.outer_radius**2))
    cos, sin = cos_sin(join(uniform(key, 1, -math.pi, math.pi)))
    q, dq, target = view(episode.q), view(episode.dq), view(episode.target)
    target[0], target[1] = radius * cos[0], radius * sin[0]
    for i in range(len(q)):
        q[i], dq[i] = uniform(key, 2 + i, -math.pi, math.pi), 0.0


def observation_size(n_links: int) -> int:
    return 3 * n_links + 4


@inlined
def observe(q: Vector, dq: Vector, target: Vector, hand: Vector) -> Vector:
    cos, sin = cos_sin(q)
    return join(cos, sin, dq, target, target - hand)


@inlined
def decode(observation: Array, like: Vector) -> tuple[Vector, Vector, Vector]:
    """q in [-π, π], q̇ and the target: the inverse of `observe`."""
    n = len(like)
    q = load(observation, 0, like)
    for i in range(n):
        q[i] = math.atan2(np.float64(observation[n + i]), q[i])
    return q, load(observation, 2 * n, like), load(observation, 3 * n, join(0.0, 0.0))


@inlined
def distance_reward(task: Record, distance: float) -> float:
    """Also takes an array of distances, when called from Python."""
    if task.sparse:
        return (distance <= task.tolerance) - 1.0
    return -np.log(1.0 + distance * (1.0 / DISTANCE_SCALE)) / task.reward_scale


@inlined
def effort_reward(task: Record, action: Vector) -> float:
    return 0.0 if task.sparse else -EFFORT_WEIGHT * (action @ action) / len(action)


def reward_scale(arm: Arm) -> float:
    """The dense reward is -1 at a distance of one reach."""
    return math.log(1.0 + arm.reach / DISTANCE_SCALE)
