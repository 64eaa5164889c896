"""The obstacle task: reach without touching any of three circles, or in space spheres."""

from collections.abc import Mapping
from typing import Any

from arm_envs.compiled.jit import Array, Integer, Real, Record, Vector, inlined
from arm_envs.compiled.lanes import less, maximum, read_lanes, spread, write_lanes
from arm_envs.compiled.small import from_lane, join, to_lane, view
from arm_envs.mechanics import chain
from arm_envs.mechanics.serial_arm import SerialArm
from arm_envs.task import circles, obstacle_sampling, reach
from arm_envs.task.definition import TARGET, Attribute, TaskDefinition
from arm_envs.task.observation import Shape
from arm_envs.task.start_poses import bent_pose

CIRCLES = 3
TOUCH_COST = 10.0  # of reward, for each step with a touch
_TOUCHES = ("touching", "touched")  # in the last step, and in the episode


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
        to_lane(episode.target, lane, chain.hand(task.arm, goal))
    view(episode.streak)[lane] = view(episode.touching)[lane] = view(episode.touched)[lane] = 0.0


@inlined
def proceed(task: Record, episode: Record, points: None) -> None:
    write_lanes(episode.touching, spread(0.0))


@inlined
def _clearance(task: Record, episode: Record, q: Vector) -> Real:
    links = circles.links_of(task.arm, q)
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


class _Obstacles(TaskDefinition):
    def complete(self, given: Mapping[str, Array]) -> Mapping[str, Array]:
        if "obstacles" in given and (radius := given["obstacles"][..., -1].min()) < 0:
            raise ValueError(
                f"obstacles are rows of a centre and a radius; got the radius {radius:g}"
            )
        if "target" in given:
            return {**given, "goal": bent_pose(self.arm, given["target"])}
        return given

    def scenery(self, simulation: Any, row: int) -> dict[str, Any]:
        own: dict[str, Any] = {name: bool(simulation.get(name, row)) for name in _TOUCHES}
        own["circles"] = simulation.get("obstacles", row)
        return super().scenery(simulation, row) | own


ATTRIBUTES = {"obstacles": Attribute("Each one's centre and radius in m, (3, 3) or (3, 4).")}
_HOOKS = reach.hooks_with_target(begin, score, observe, report, proceed=proceed, watch=watch)


def define(arm: SerialArm) -> TaskDefinition:
    # `goal` and `via` are a motion that misses the circles: see `obstacle_sampling`.
    fields: dict[str, Shape] = dict.fromkeys(_TOUCHES, ())
    shape = (CIRCLES, arm.dimensions + 1)
    fields |= {"obstacles": shape, "goal": (arm.n_links,), "via": (arm.n_links,)}
    return _Obstacles(
        name="obstacles",
        arm=arm,
        layout=reach.layout(arm, circles=shape),
        hooks=_HOOKS,
        fields=reach.fields(arm) | fields,
        settings=reach.settings(arm),
        options=reach.options(arm) | {"obstacles": shape},
        info=(*reach.INFO, "clearance", "cost"),
        scoring="obstacles",
        worst_reward=reach.WORST_REWARD - TOUCH_COST,
    )
