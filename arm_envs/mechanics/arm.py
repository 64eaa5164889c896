"""`Arm`: a planar arm."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from arm_envs import checks
from arm_envs.compiled.jit import Floats, record
from arm_envs.mechanics import parameters
from arm_envs.mechanics.mjcf import Shape
from arm_envs.mechanics.serial_arm import SerialArm

_NOT_PHYSICS = (*parameters.RATINGS, *parameters.DERIVED)


class Arm(SerialArm):
    """An immutable planar chain of 2 to 32 revolute links: M(q)·q̈ + C(q, q̇) + g(q) + b·q̇ = u.

    x points right and y up. q[0] is measured from +x, and each later angle from the link before,
    counter-clockwise. A link's frame has x along it.

    Each argument but `gravity` is a list with a value for each link, or one number for all.

    Args:
        lengths: in m.
        masses: in kg.
        max_torque: N·m, each motor's limit. 0 is a passive joint.
        damping: N·m·s, b.
        gravity: m/s², along -y. Use 0 for an arm that moves in a horizontal plane.
        com: m along each link to its centre of mass, which may lie off it. By default halfway.
        inertias: kg·m², about the centres of mass. By default a uniform rod's.
        armature: kg·m², rotor inertia, added to M's diagonal.
        friction: N·m of dry friction. A joint under less torque than this does not move.
        min_angle, max_angle: rad, hard joint limits. None or an infinite angle means no limit.
        com_offset: m from each link's axis to its centre of mass, positive to the left.
        speed_limit: rad/s. A rating, not physics: controllers keep to it, and an episode that
            passes 1.1 times it is no success. None, 0 or infinity means no limit.
        home: rad, the pose near which episodes start if there is a speed limit. By default a bent
            one between the limits.
        joint_names: a name for each joint.
        servo_kp: N·m/rad, of each joint's position loop under `action="position"`. By default
            it gives `max_torque` at an error of 0.2 rad.
        servo_kd: N·m·s/rad. By default 0.05 s times `servo_kp`.
        acceleration_limit, torque_rate_limit: rad/s² and N·m/s. Ratings that a `Driver` keeps its
            set-points and its torques to. They do not enter an episode's score.
        own_angles: True if q is not what the robot reports, as an import may find. A `Driver`
            refuses such an arm.
    """

    gravity: float
    com_offset: Floats
    dimensions = 2

    def __init__(
        self,
        lengths: ArrayLike,
        masses: ArrayLike,
        max_torque: ArrayLike,
        damping: ArrayLike = 0.0,
        gravity: float = 9.81,
        com: ArrayLike | None = None,
        inertias: ArrayLike | None = None,
        armature: ArrayLike = 0.0,
        friction: ArrayLike = 0.0,
        min_angle: Any = None,
        max_angle: Any = None,
        com_offset: ArrayLike = 0.0,
        speed_limit: Any = None,
        home: ArrayLike | None = None,
        joint_names: Sequence[str] | None = None,
        servo_kp: ArrayLike | None = None,
        servo_kd: ArrayLike | None = None,
        acceleration_limit: ArrayLike | None = None,
        torque_rate_limit: ArrayLike | None = None,
        own_angles: bool = False,
    ) -> None:
        values = parameters.per_link_values(locals())
        if not 2 <= (count := len(values["lengths"])) <= parameters.MAX_LINKS:
            raise ValueError(f"lengths must list 2 to {parameters.MAX_LINKS} links; got {count}")
        if com is None:
            values["com"] = values["lengths"] / 2
        if inertias is None:
            values["inertias"] = values["masses"] * values["lengths"] ** 2 / 12
        orbits = values["masses"] * (values["com"] ** 2 + values["com_offset"] ** 2)
        if np.any(values["inertias"] + orbits + values["armature"] <= 0):
            raise ValueError("A link has no inertia about its joint: raise its inertias or its com")
        values["gravity"] = checks.number("gravity", gravity, 0)
        physics = {k: v for k, v in values.items() if k not in _NOT_PHYSICS}
        values["joint_names"] = parameters.joint_names(joint_names, count)
        values["own_angles"] = checks.flag("own_angles", own_angles) or None
        self._set(values, record(**physics))

    def __setstate__(self, arguments: dict[str, Any]) -> None:
        Arm.__init__(self, **arguments)

    @cached_property
    def geometry(self) -> Shape:
        none = np.zeros(self.n_links)
        return Shape(
            base=np.zeros(3),
            links=np.c_[self.lengths, none, none],
            axes=np.c_[none, none, none + 1],
            centres=np.c_[self.com, self.com_offset, none],
            # Only the moment about z acts in the plane. Equal ones are always possible.
            inertias=self.inertias[:, None, None] * np.eye(3),
            radii=self.lengths / 20,
            hand_orientation=np.array([1.0, 0.0, 0.0, 0.0]),
            gravity=np.array([0.0, -self.gravity, 0.0]),
        )

    def link_rotations(self, q: ArrayLike) -> Floats:
        angles = np.cumsum(checks.vectors("q", q, self.n_links), axis=-1)
        rotations = np.tile(np.eye(3), (*angles.shape, 1, 1))
        rotations[..., 0, 0] = rotations[..., 1, 1] = np.cos(angles)
        rotations[..., 1, 0] = np.sin(angles)
        rotations[..., 0, 1] = -np.sin(angles)
        return rotations

    @property
    def stretched_poses(self) -> Floats:
        return np.zeros((1, self.n_links))

    @property
    def upright_poses(self) -> Floats:
        return np.eye(self.n_links)[:1] * np.pi / 2

    @property
    def swing_inertias(self) -> Floats:
        return self.mass_matrix(self.stretched_poses[0])[:, 0]
