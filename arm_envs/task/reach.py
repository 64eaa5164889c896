"""The reach task: bring the hand to a point, and hold it there."""

import math
from typing import Any

import numpy as np

from arm_envs.compiled.angles import cos_sin
from arm_envs.compiled.jit import Integer, Real, Record, Vector, inlined
from arm_envs.compiled.lanes import (
    less,
    log,
    maximum,
    read_lanes,
    select,
    spread,
    sqrt,
    write_lanes,
)
from arm_envs.compiled.random_streams import subkey, uniform
from arm_envs.compiled.small import join, view
from arm_envs.mechanics import kinematics
from arm_envs.mechanics.arm import Arm
from arm_envs.task.definition import TARGET, TaskDefinition
from arm_envs.task.start_poses import draw_pose, stop_fields

HOLD_STEPS = 10  # success is this many steps in a row within tolerance
DISTANCE_SCALE = 0.01  # m: the dense reward is steepest inside it
EFFORT_WEIGHT = 0.01
_TRIES = 100


def settings(arm: Arm) -> dict[str, Any]:
    """What the functions below read in `task.rules`."""
    inner, outer = target_radii(arm)
    scale = math.log(1.0 + arm.reach / DISTANCE_SCALE)  # so that a whole reach away gives -1
    fields = {"inner": inner, "outer": outer, "reach": arm.reach, "reward_scale": scale}
    return fields | {"has_stops": arm._has_stops} | stop_fields(arm)


@inlined
def outside_ring(task: Record, hand: Vector) -> Real:
    """Reaches by which a point lies outside the targets' ring. Negative within it."""
    radius = sqrt(hand @ hand)
    return maximum(task.rules.inner - radius, radius - task.rules.outer) / task.rules.reach


def target_radii(arm: Arm) -> tuple[float, float]:
    """The ring that targets lie in: 0.2 to 0.95 of the reach, less what the hand cannot get to."""
    hole = 2 * float(arm.lengths.max()) - arm.reach
    inner, outer = max(0.2 * arm.reach, hole), 0.95 * arm.reach
    return inner, outer if inner < outer else (inner + arm.reach) / 2


@inlined
def begin(task: Record, episode: Record, lane: int, key: Integer, given: int) -> None:
    """Draw a target: uniform by area, or between stops the hand of a pose that they allow."""
    view(episode.streak)[lane] = 0.0
    if given & TARGET:
        return
    rules = task.rules
    inner, outer = rules.inner * rules.inner, rules.outer * rules.outer
    cos, sin = cos_sin(uniform(key, 1, -np.pi, np.pi))
    target = math.sqrt(uniform(key, 0, inner, outer)) * join(cos, sin)
    for attempt in range(_TRIES if rules.has_stops else 0):
        target = kinematics.hand(view(task.arm.lengths), draw_pose(task, subkey(key, -1 - attempt)))
        if inner <= target @ target <= outer:
            break
    view(episode.target)[0, lane], view(episode.target)[1, lane] = target[0], target[1]


@inlined
def score(task: Record, episode: Record, distance: Real, action: Vector) -> tuple[Real, ...]:
    """The rewards for the distance, the effort and all else, and a flag for success."""
    streak = select(less(task.tolerance, distance), 0.0, read_lanes(episode.streak) + 1.0)
    write_lanes(episode.streak, streak)
    effort = select(task.sparse, 0.0, (action @ action) * (-EFFORT_WEIGHT / len(action)))
    return distance_reward(task, distance), effort, spread(0.0), less(HOLD_STEPS - 1, streak)


@inlined
def distance_reward(task: Record, distance: Real) -> Real:
    """Also takes an array of distances, when called from Python."""
    dense = log(1.0 + distance * (1.0 / DISTANCE_SCALE)) * (-1.0 / task.rules.reward_scale)
    return select(task.sparse, 0.0 - less(task.tolerance, distance), dense)


DEFINITION = TaskDefinition(
    fields=lambda _: {"streak": ()}, settings=settings, begin=begin, score=score
)
