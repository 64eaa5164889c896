"""The reach task: bring the hand to a point, and hold it there."""

import math
from typing import Any

import numpy as np

from arm_envs.compiled.angles import cos_sin
from arm_envs.compiled.draws import subkey, uniform
from arm_envs.compiled.jit import Integer, Real, Record, Vector, inlined
from arm_envs.compiled.lanes import less, log, read_lanes, select, write_lanes
from arm_envs.compiled.small import join, view
from arm_envs.mechanics import kinematics
from arm_envs.mechanics.arm import Arm
from arm_envs.task.starts import draw_pose

HOLD_STEPS = 10  # success is this many steps in a row within tolerance
DISTANCE_SCALE = 0.01  # m: the dense reward is steepest inside it
EFFORT_WEIGHT = 0.01
_TRIES = 100

FIELDS: dict[str, tuple[int, ...]] = {"streak": ()}  # what an episode remembers, and the shapes


def settings(arm: Arm) -> dict[str, Any]:
    """What the functions below read in `task.rules`."""
    inner, outer = target_radii(arm)
    scale = math.log(1.0 + arm.reach / DISTANCE_SCALE)  # so that a whole reach away gives -1
    return {"inner": inner, "outer": outer, "reward_scale": scale, "has_stops": arm._has_stops}


def target_radii(arm: Arm) -> tuple[float, float]:
    """The ring that targets lie in: 0.2 to 0.95 of the reach, less what the hand cannot get to."""
    hole = 2 * float(arm.lengths.max()) - arm.reach
    inner, outer = max(0.2 * arm.reach, hole), 0.95 * arm.reach
    return inner, outer if inner < outer else (inner + arm.reach) / 2


@inlined
def begin(task: Record, episode: Record, lane: int, key: Integer) -> None:
    """Draw a target: uniform by area, or between stops the hand of a pose that they allow."""
    rules = task.rules
    inner, outer = rules.inner * rules.inner, rules.outer * rules.outer
    cos, sin = cos_sin(uniform(key, 1, -np.pi, np.pi))
    target = math.sqrt(uniform(key, 0, inner, outer)) * join(cos, sin)
    for attempt in range(_TRIES if rules.has_stops else 0):
        target = kinematics.hand(view(task.arm.lengths), draw_pose(task, subkey(key, -1 - attempt)))
        if inner <= target @ target <= outer:
            break
    view(episode.target)[0, lane], view(episode.target)[1, lane] = target[0], target[1]
    view(episode.streak)[lane] = 0.0


@inlined
def score(task: Record, episode: Record, distance: Real, action: Vector) -> tuple[Real, ...]:
    """The rewards for the distance and for the effort, and a flag for success."""
    streak = select(less(task.tolerance, distance), 0.0, read_lanes(episode.streak) + 1.0)
    write_lanes(episode.streak, streak)
    effort = select(task.sparse, 0.0, (action @ action) * (-EFFORT_WEIGHT / len(action)))
    return distance_reward(task, distance), effort, less(HOLD_STEPS - 1, streak)


@inlined
def distance_reward(task: Record, distance: Real) -> Real:
    """Also takes an array of distances, when called from Python."""
    dense = log(1.0 + distance * (1.0 / DISTANCE_SCALE)) * (-1.0 / task.rules.reward_scale)
    return select(task.sparse, 0.0 - less(task.tolerance, distance), dense)
