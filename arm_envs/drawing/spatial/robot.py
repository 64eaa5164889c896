"""The solids of an arm: its links, its joints' housings and its pedestal."""

import functools

import numpy as np

from arm_envs.compiled.jit import Array, Floats
from arm_envs.drawing.colours import FLOOR_LINE, LINK, LOAD, TARGET, TEXT
from arm_envs.drawing.scene import Scene
from arm_envs.drawing.spatial.ground import ground_of
from arm_envs.drawing.spatial.solids import joined, solids
from arm_envs.drawing.symbols import AT_A_STOP
from arm_envs.mechanics.serial_arm import SerialArm

# Radii and half lengths, in those of the thicker link at the joint:
_HOUSING, _COLLAR = (1.12, 1.15), (1.12, 0.4)
_HUB = 0.45, 1.06  # and in its housing's
_ALONG = 0.95  # the cosine within which an axis lies along a link
_THINNEST = 0.008  # arm lengths, of a link's radius
_TOOL = 0.3  # of the last link's radius


def robot(scene: Scene) -> Array:
    arm, joints = scene.arm, scene.joints
    return joined(_links(arm, joints), _housings(scene), _pedestal(arm))


def _links(arm: SerialArm, joints: Floats) -> Array:
    """The last one ends in a thin tool, since its capsule would hide the hand and the target."""
    radii = np.maximum(arm.geometry.radii, _THINNEST * arm.reach)
    *shown, last = np.flatnonzero(arm.lengths > 1e-6 * arm.reach)
    start, hand, radius = joints[last], joints[-1], radii[last]
    wrist = hand + (start - hand) * min(2.2 * radius / arm.lengths[last], 1)
    return joined(
        solids(joints[shown], joints[1:][shown], radii[shown], LINK),
        solids(start, wrist, radius, LINK),
        solids(wrist, hand, _TOOL * radius, TEXT),
    )


def _housings(scene: Scene) -> Array:
    arm = scene.arm
    back, housing, hub = _housing_shapes(arm)
    turns = arm.link_rotations(scene.q)
    axes = np.einsum("nij,nj->ni", turns, arm.geometry.axes)
    centres = scene.joints[:-1] + np.einsum("nij,nj->ni", [np.eye(3), *turns[:-1]], back)
    gaps = np.minimum(abs(scene.q - arm.min_angle), abs(scene.q - arm.max_angle))
    colours = np.where(gaps[:, None] < AT_A_STOP, TARGET, TEXT)
    hubs = np.where(scene.friction[:, None] > 0, LOAD, FLOOR_LINE)
    hubs[arm.max_torque == 0] = TEXT

    def cylinders(shape: Floats, colours: Array) -> Array:
        half = shape[:, 1:] * axes
        return solids(centres - half, centres + half, shape[:, 0], colours, flat_ends=True)

    return joined(cylinders(housing, colours), cylinders(hub, hubs))


@functools.lru_cache(maxsize=16)
def _housing_shapes(arm: SerialArm) -> tuple[Floats, Floats, Floats]:
    """Each one's offset from its joint at q = 0, and the radius and half length of it and its hub.

    A joint that rolls about the link before it is a collar on that link, clear of the next joint.
    """
    ground = ground_of(arm)
    before = np.array([ground.mount[0] - ground.mount[1], *arm.geometry.links[:-1]])
    lengths = np.linalg.norm(before, axis=1)
    sizes = np.maximum(ground.girths, np.append(ground.girths[0], ground.girths[:-1]))
    is_along = abs(np.sum(before * arm.geometry.axes, axis=1)) > _ALONG * lengths
    is_collar = is_along & (arm.lengths < 1.5 * sizes) & (lengths > 3 * sizes)
    back = -before * (is_collar * 1.9 * sizes / np.maximum(lengths, sizes))[:, None]
    # Where housings would hide all the links, those that stick out of them are slimmer.
    slim = np.clip(arm.reach / (2 * _HOUSING[1] * sizes.sum()), 0.6, 1)
    scales = sizes[:, None] * np.where(is_along[:, None], 1, (slim, 1))
    housing = scales * np.where(is_collar[:, None], _COLLAR, _HOUSING)
    return back, housing, housing * _HUB


@functools.lru_cache(maxsize=16)
def _pedestal(arm: SerialArm) -> Array:
    ground = ground_of(arm)
    line, radius, up = ground.mount, ground.girths[0], ground.axes[2]
    post = radius * (1.0 if len(line) == 2 else 0.6)
    return joined(
        solids(line[:-2], line[1:-1], post, FLOOR_LINE),
        solids(line[-2], line[-1], post, FLOOR_LINE, flat_ends=True),
        solids(line[-1], line[-1] + 0.3 * radius * up, 1.8 * radius, FLOOR_LINE, True),
    )
