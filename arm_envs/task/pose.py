"""The pose task: bring the hand to a point and an orientation, and hold it there."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from arm_envs.compiled.jit import Array, Integer, Real, Record, Vector, compiled, inlined
from arm_envs.compiled.lanes import less, read_lanes, select, sqrt, write_lanes
from arm_envs.compiled.random_streams import subkey
from arm_envs.compiled.small import join, to_lane, window
from arm_envs.mechanics.serial_arm import SerialArm
from arm_envs.mechanics.spatial.kinematics import hand_pose
from arm_envs.mechanics.spatial.rotations import quaternion_of, rotation_between
from arm_envs.mechanics.spatial_arm import SpatialArm, as_quaternions
from arm_envs.task import reach
from arm_envs.task.definition import OWN, TARGET, Attribute, TaskDefinition
from arm_envs.task.start_poses import clear_solution, draw_pose

ANGLE_TOLERANCE = 0.05  # rad
_METRES_PER_RADIAN = 0.2  # in the reward, so that the two default tolerances count alike


@inlined
def begin(task: Record, episode: Record, lane: int, key: Integer, given: int) -> None:
    """The orientation is that of the pose which gave the target."""
    reach.begin(task, episode, lane, key, given)
    if not given & OWN:
        frame = hand_pose(task.arm, draw_pose(task, subkey(key, -1)))[1]
        to_lane(episode.orientation, lane, quaternion_of(frame))


@compiled
def _rotation(task: Record, episode: Record, q: Vector) -> Vector:
    """From the hand to the target."""
    hand = quaternion_of(hand_pose(task.arm, q)[1])
    return rotation_between(hand, read_lanes(episode.orientation))


@inlined
def observe(task: Record, episode: Record, observation: Vector) -> Vector:
    """It also notes the true angle, which `score` and `report` then read."""
    q = read_lanes(episode.q)
    rotation = _rotation(task, episode, q)
    write_lanes(episode.angle, sqrt(rotation @ rotation))
    sensed = _rotation(task, episode, window(observation, 0, q))
    return join(observation, read_lanes(episode.orientation), sensed)


@inlined
def score(task: Record, episode: Record, distance: Real, action: Vector) -> tuple[Real, ...]:
    for_distance, for_effort, _, success = reach.score(task, episode, distance, action)
    angle = read_lanes(episode.angle)
    is_off = less(ANGLE_TOLERANCE, angle)
    write_lanes(episode.streak, select(is_off, 0.0, read_lanes(episode.streak)))
    dense = reach.distance_reward(task, _METRES_PER_RADIAN * angle)
    for_angle = select(task.sparse, 0.0 - is_off * (1.0 + for_distance), dense)
    return for_distance, for_effort, for_angle, success * (1.0 - is_off)


@inlined
def report(task: Record, episode: Record, scores: Vector) -> Vector:
    return join(scores, read_lanes(episode.angle))


def _meeting(arm: SpatialArm, half: int, target: Array, orientation: Array, seed: Array) -> Array:
    """Poses that meet one half of the goal, and come near to the other."""
    q = arm.inverse_kinematics(target, seed, orientation)
    if half == TARGET:
        return arm.inverse_kinematics(target, q)
    # This arm's hand stays on the first joint's axis, so only its orientation counts.
    wrist = arm.replace(links=np.vstack([arm.axes[0], 0 * arm.links[1:]]), armature=1)
    return wrist.inverse_kinematics(wrist.hand(q), q, orientation)


class _Pose(TaskDefinition):
    def complete(self, given: Mapping[str, Array]) -> Mapping[str, Array]:
        if "orientation" not in given:
            return given
        return {**given, "orientation": as_quaternions(given["orientation"])}

    def reconcile(self, simulation: Any, rows: Array, given: Array) -> None:
        """If half of a pose was given, the other half is that of the nearest pose that meets it."""
        arm = simulation.arm
        for half in (TARGET, OWN):
            if not len(chosen := rows[given & (TARGET | OWN) == half]):
                continue
            target = simulation.get("target")[chosen]
            orientation = simulation.get("orientation")[chosen]
            solve = functools.partial(_meeting, arm, half, target, orientation)
            q = clear_solution(arm, self.scene, solve)
            if half == TARGET:
                simulation.put("orientation", chosen, as_quaternions(arm.hand_rotation(q)))
            else:
                simulation.put("target", chosen, arm.hand(q))

    def scenery(self, simulation: Any, row: int) -> dict[str, Any]:
        own = {name: simulation.get(name, row) for name in ("orientation", "angle")}
        return super().scenery(simulation, row) | own


ATTRIBUTES = {"orientation": Attribute("The target's quaternion (w, x, y, z).")}
_HOOKS = reach.hooks_with_target(begin, score, observe, report)


def define(arm: SerialArm) -> TaskDefinition:
    if not arm.is_spatial:
        raise ValueError(
            "The pose task needs a SpatialArm, and this arm is planar. To get one from a model "
            "file, give import_arm spatial=True"
        )
    own = {"orientation": (4,)}
    fields = {**own, "angle": ()}
    task = reach.with_target(_Pose, "pose", arm, _HOOKS, own, fields, **own, rotation=(3,))
    return dataclasses.replace(
        task, info=(*task.info, "angle"), worst_reward=2 * reach.WORST_REWARD
    )
