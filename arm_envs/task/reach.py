"""The reach task: bring the hand to a point, and hold it there."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from arm_envs.compiled.angles import cos_sin
from arm_envs.compiled.jit import (
    ALL_WELL,
    Array,
    Integer,
    Real,
    Record,
    Vector,
    compiled,
    inlined,
    record,
)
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
from arm_envs.compiled.small import join, optional, store_column, store_flat, to_lane, view
from arm_envs.mechanics import chain
from arm_envs.mechanics.serial_arm import SerialArm
from arm_envs.task import randomization
from arm_envs.task.definition import TARGET, Hooks, Outputs, TaskDefinition
from arm_envs.task.observation import Layout, Shape, encode
from arm_envs.task.start_poses import draw_pose, stop_fields

HOLD_STEPS = 10  # success is this many steps in a row within tolerance
DISTANCE_SCALE = 0.01  # m: the dense reward is steepest inside it
EFFORT_WEIGHT = 0.01
WORST_REWARD = -2.0
_TRIES = 100

INFO = ("distance", "reward_distance", "reward_effort")


@inlined
def outside_ring(ring: Record | None, hand: Vector, reach: float) -> Real:
    """Arm lengths by which a point lies outside the targets' ring. Negative within it."""
    if ring is None:
        return -1.0
    radius = sqrt(hand @ hand)
    return maximum(ring.inner - radius, radius - ring.outer) / reach


def target_radii(arm: SerialArm) -> tuple[float, float]:
    """The ring that targets lie in: 0.2 to 0.95 of the reach, less what the hand cannot get to."""
    hole = 2 * float(arm.lengths.max()) - arm.reach
    inner = max(0.2 * arm.reach, hole)
    outer = 0.95 * arm.reach
    return inner, outer if inner < outer else (inner + arm.reach) / 2


@inlined
def begin(task: Record, episode: Record, lane: int, key: Integer, given: int) -> None:
    view(episode.streak)[lane] = 0.0
    if not given & TARGET:
        to_lane(episode.target, lane, _draw_target(optional(task.rules, "ring"), task, key))


@inlined
def _draw_target(ring: Record | None, task: Record, key: Integer) -> Vector:
    """The hand of a pose like a start; or in the ring, uniform by area unless there are limits."""
    if ring is None:
        return chain.hand(task.arm, draw_pose(task, subkey(key, -1)))
    inner = ring.inner * ring.inner
    outer = ring.outer * ring.outer
    cos, sin = cos_sin(uniform(key, 1, -np.pi, np.pi))
    target = math.sqrt(uniform(key, 0, inner, outer)) * join(cos, sin)
    for attempt in range(_TRIES if ring.has_stops else 0):
        target = chain.hand(task.arm, draw_pose(task, subkey(key, -1 - attempt)))
        if inner <= target @ target <= outer:
            break
    return target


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


@inlined
def _no_more(task: Record, episode: Record, values: Vector) -> Vector:
    return values


def hooks_with_target(
    begin: Callable[..., None],
    score: Callable[..., Any],
    observe: Callable[..., Vector] = _no_more,
    report: Callable[..., Vector] = _no_more,
) -> Hooks:
    """The hooks of any task in which the hand has a target.

    Each argument first takes `task` and `episode`. `score` is like the one above. `observe` appends
    to the observation, and `report` appends the task's own `info` to the scores.
    """

    @compiled
    def sense(task: Record, episode: Record, observations: Array, first: int, size: int) -> Real:
        """Write the observations, and return the true distances."""
        q = read_lanes(episode.q)
        dq = read_lanes(episode.dq)
        target = read_lanes(episode.target)
        observation, hand = encode(task.arm, q, dq, target)
        observation = _as_sensed(optional(task, "conditions"), task, episode, size, observation)
        store_flat(observations, first, size, observe(task, episode, observation))
        return sqrt((target - hand) @ (target - hand))

    @inlined
    def look(task: Record, episode: Record, data: Array | None, out: Outputs) -> int:
        distance = sense(task, episode, out.observations, out.first, out.size)
        scores = report(task, episode, join(0.0, distance, 0.0, 0.0))
        store_column(out.scores, out.first, out.size, scores)
        return ALL_WELL

    @inlined
    def evaluate(
        task: Record, episode: Record, data: Array | None, action: Vector, out: Outputs
    ) -> int:
        distance = sense(task, episode, out.observations, out.first, out.size)
        for_distance, for_effort, other, success = score(task, episode, distance, action)
        write_lanes(episode.success, success)
        scores = join(for_distance + for_effort + other, distance, for_distance, for_effort)
        store_column(out.scores, out.first, out.size, report(task, episode, scores))
        truncated = less(task.max_steps - 1, read_lanes(episode.steps))
        store_column(out.flags, out.first, out.size, join(success, 0.0, truncated))
        return ALL_WELL

    return Hooks(begin, look, evaluate)


@inlined
def _as_sensed(
    given: Record | None, task: Record, episode: Record, size: int, clean: Vector
) -> Vector:
    """The hand too is worked out from the sensed angles, so nothing leaks the clean ones."""
    if given is not None and (given.noisy or given.encoder_step):
        q, dq = randomization.sensed(given, episode, size)
        return encode(task.arm, q, dq, read_lanes(episode.target))[0]
    return clean


def with_target(
    kind: type[TaskDefinition],
    name: str,
    arm: SerialArm,
    hooks: Hooks,
    options: Mapping[str, Shape],
    fields: Mapping[str, Shape],
    **observed: Shape,
) -> TaskDefinition:
    """A task in which the hand has a target, with more reset options, fields and observations."""
    target = {"target": (arm.dimensions,)}
    scale = math.log(1.0 + arm.reach / DISTANCE_SCALE)  # so that a whole reach away gives -1
    rules = {"reach": arm.reach, "reward_scale": scale} | stop_fields(arm)
    if not arm.works_near_home:
        inner, outer = target_radii(arm)
        rules["ring"] = record(inner=inner, outer=outer, has_stops=arm.has_stops)[0]
    return kind(
        name=name,
        arm=arm,
        layout=Layout.with_target(arm.n_links, arm.dimensions, **observed),
        hooks=hooks,
        fields={**target, "streak": (), **fields},  # the steps in a row within tolerance
        settings=rules,
        options={**target, **options},
        info=INFO,
        scoring=name,
        worst_reward=WORST_REWARD,
    )


_HOOKS = hooks_with_target(begin, score)


def define(arm: SerialArm) -> TaskDefinition:
    return with_target(TaskDefinition, "reach", arm, _HOOKS, {}, {})
