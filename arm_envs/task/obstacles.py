"""The obstacle task: reach without touching any of three circles."""

from collections.abc import Mapping
from typing import Any

from arm_envs.compiled.jit import Array, Integer, Real, Record, Vector, inlined
from arm_envs.compiled.lanes import less, maximum, read_lanes, spread, write_lanes
from arm_envs.compiled.small import from_lane, join, to_lane, view
from arm_envs.mechanics import kinematics
from arm_envs.mechanics.arm import Arm
from arm_envs.task import circles, obstacle_sampling, reach
from arm_envs.task.definition import TARGET, TaskDefinition
from arm_envs.task.start_poses import bent_pose

CIRCLES = 3
TOUCH_COST = 10.0  # of reward, for each step with a touch


def fields(n_links: int) -> dict[str, tuple[int, ...]]:
    """`goal` and `via` are the way round: see `courses`."""
    flags = dict.fromkeys(("streak", "touching", "touched"), ())
    return flags | {"obstacles": (CIRCLES, 3), "goal": (n_links,), "via": (n_links,)}


@inlined
def begin(task: Record, episode: Record, lane: int, key: Integer, given: int) -> None:
    q, via, goal = (
        from_lane(episode.q, lane),
        from_lane(episode.via, lane),
        from_lane(episode.goal, lane),
    )
    found = from_lane(episode.obstacles, lane)
    obstacle_sampling.draw(task, key, given, q, via, goal, found)
    to_lane(episode.q, lane, q)
    to_lane(episode.via, lane, via)
    to_lane(episode.goal, lane, goal)
    to_lane(episode.obstacles, lane, found)
    if not given & TARGET:
        to_lane(episode.target, lane, kinematics.hand(view(task.arm.lengths), goal))
    view(episode.streak)[lane] = view(episode.touching)[lane] = view(episode.touched)[lane] = 0.0


@inlined
def proceed(task: Record, episode: Record, points: None) -> None:
    write_lanes(episode.touching, spread(0.0))


@inlined
def _clearance(task: Record, episode: Record, q: Vector) -> Real:
    links = circles.links_at(view(task.arm.lengths), q)
    return circles.clearance(links, read_lanes(episode.obstacles))


@inlined
def watch(task: Record, episode: Record, q: Vector) -> None:
    touching = less(_clearance(task, episode, q), 0.0)
    write_lanes(episode.touching, maximum(touching, read_lanes(episode.touching)))


@inlined
def score(task: Record, episode: Record, distance: Real, action: Vector) -> tuple[Real, ...]:
    for_distance, for_effort, _, success = reach.score(task, episode, distance, action)
    touching = read_lanes(episode.touching)
    touched = maximum(touching, read_lanes(episode.touched))
    write_lanes(episode.touched, touched)
    return for_distance, for_effort, -TOUCH_COST * touching, success * (1.0 - touched)


@inlined
def observe(task: Record, episode: Record, observation: Vector) -> Vector:
    return join(observation, read_lanes(episode.obstacles))


@inlined
def report(task: Record, episode: Record, scores: Vector) -> Vector:
    clearance = _clearance(task, episode, read_lanes(episode.q))
    return join(scores, clearance, read_lanes(episode.touching))


def complete(arm: Arm, given: Mapping[str, Array]) -> Mapping[str, Array]:
    if "obstacles" in given and (radii := given["obstacles"][..., 2]).min() < 0:
        raise ValueError(f"obstacles are rows of x, y and radius; got the radius {radii.min():g}")
    return {**given, "goal": bent_pose(arm, given["target"])} if "target" in given else given


def scenery(simulation: Any, row: int) -> dict[str, Array | bool]:
    flags = {name: bool(simulation.get(name, row)) for name in ("touching", "touched")}
    return {"circles": simulation.get("obstacles", row), **flags}


DEFINITION = TaskDefinition(
    fields=fields,
    settings=reach.settings,
    seen={"circles": (CIRCLES, 3)},
    info=("clearance", "cost"),
    options={"obstacles": (CIRCLES, 3)},
    worst_reward=-2.0 - TOUCH_COST,
    begin=begin,
    score=score,
    proceed=proceed,
    watch=watch,
    observe=observe,
    report=report,
    complete=complete,
    scenery=scenery,
)
