"""`SerialArm`: all that `Arm` and `SpatialArm` share."""

import copy
import os
from collections.abc import Callable
from functools import cached_property, lru_cache, partial
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from arm_envs import checks
from arm_envs.compiled.jit import Array, Floats
from arm_envs.mechanics import arm_file, methods, mjcf, stiffness
from arm_envs.mechanics.parameters import LABELS, UNUSED, bent_home, one_turn

_SERVO_BAND = 0.2  # rad
_SERVO_TIME = 0.05  # s
_SAMPLED_POSES = 256


class SerialArm:
    """An immutable chain of n hinges: M(q)·q̈ + C(q, q̇) + g(q) + b·q̇ = u.

    The "hand" is the end effector, and a "stop" is a joint limit. A point has d = 2 coordinates on
    an `Arm`, and 3 on a `SpatialArm`. Methods take any leading batch dimensions, which the shapes
    below leave out. They take q in rad, `dq` in rad/s, `ddq` in rad/s² and the torque `u` in N·m,
    each of shape (n,). Each argument of the constructor is a read-only attribute too.
    """

    lengths: Floats
    masses: Floats
    max_torque: Floats
    damping: Floats
    armature: Floats
    friction: Floats
    min_angle: Floats
    max_angle: Floats
    speed_limit: Floats
    acceleration_limit: Floats
    torque_rate_limit: Floats
    own_angles = False
    com: Floats
    inertias: Floats
    gravity: Any
    dimensions: ClassVar[int]
    _arguments: dict[str, Any]  # as plain lists and numbers
    record: Array
    _n_links: int
    has_stops: bool
    has_speed_limit: bool
    is_constrained: bool  # friction or stops
    _calls: methods.Methods

    def _set(self, arguments: dict[str, Any], record: Array) -> None:
        """Keep the checked arguments. One that was not given, such as `home`, is None."""
        own = vars(self)
        own["_arguments"] = {}
        for name, value in arguments.items():
            if value is not None:
                own[name] = immutable(value) if isinstance(value, np.ndarray) else value
                own["_arguments"][name] = np.asarray(value).tolist()
        own["record"] = record
        own["_n_links"] = len(self.masses)
        own["has_stops"] = bool(np.isfinite([self.min_angle, self.max_angle]).any())
        own["has_speed_limit"] = bool(np.isfinite(self.speed_limit).any())
        own["is_constrained"] = self.has_stops or bool(self.friction.any())
        own["_calls"] = methods.methods_for(self.n_links, self.dimensions, self.is_constrained)

    @property
    def n_links(self) -> int:
        """This is n, the number of links and of joints."""
        return self._n_links  # torch.compile fails on reading one of the immutable arrays

    @property
    def is_spatial(self) -> bool:
        """This is true of a `SpatialArm`, and false of an `Arm`."""
        return self.dimensions == 3

    @property
    def reach(self) -> float:
        """The arm's length in m is the sum of its links' lengths."""
        return float(self.lengths.sum())

    @cached_property
    def home(self) -> Floats:
        """A robot's episodes start near this pose in rad, (n,). By default it is a bent one."""
        return immutable(bent_home(self))

    @cached_property
    def joint_names(self) -> tuple[str, ...]:
        """The names run from the base outward. By default they are joint0, joint1 and so on."""
        return tuple(f"joint{i}" for i in range(self.n_links))

    @cached_property
    def servo_kp(self) -> Floats:
        """The servos' stiffness is in N·m/rad, (n,). By default it is `max_torque` / 0.2 rad."""
        return immutable(self.max_torque / _SERVO_BAND)

    @cached_property
    def servo_kd(self) -> Floats:
        """The servos' damping is in N·m·s/rad, (n,). By default it is 0.05 s times `servo_kp`."""
        return immutable(_SERVO_TIME * self.servo_kp)

    def hand(self, q: ArrayLike) -> Floats:
        """Return the end effector's position in m, (d,)."""
        return self._calls.hand(self.record, (q,))

    def joints(self, q: ArrayLike) -> Floats:
        """Return the positions of the base, each later joint and the hand in m, (n + 1, d)."""
        return self._calls.joints(self.record, (q,))

    def transforms(self, q: ArrayLike) -> Floats:
        """Return each link's homogeneous frame in m, (n, 4, 4), with its origin at its joint."""
        rotations = self.link_rotations(q)
        frames = np.tile(np.eye(4), (*rotations.shape[:-2], 1, 1))
        frames[..., :3, :3] = rotations
        frames[..., : self.dimensions, 3] = self.joints(q)[..., :-1, :]
        return frames

    def jacobian(self, q: ArrayLike) -> Floats:
        """Return J in m/rad, (d, n), so that the hand's velocity is J·q̇."""
        return self._calls.jacobian(self.record, (q,))

    def spatial_jacobian(self, q: ArrayLike, com: int | None = None) -> Floats:
        """Return the Jacobian, (6, n), of the hand or of link `com`'s centre of mass.

        Links count from 0. The rows are vx, vy and vz in m/rad, and then ωx, ωy and ωz.
        """
        link = self.n_links - 1 if com is None else checks.integer("com", com, 0, self.n_links - 1)
        frames = self.transforms(q)
        moves = np.arange(self.n_links)[:, None] <= link
        axes = _turned(frames, self.geometry.axes) * moves
        on_link = self.geometry.links if com is None else self.geometry.centres
        point = (frames[..., :3, 3] + _turned(frames, on_link))[..., [link], :]
        linear = np.cross(axes, point - frames[..., :3, 3])
        return np.concatenate([linear, axes], axis=-1).swapaxes(-1, -2) + 0.0

    def force_to_torque(self, q: ArrayLike, force: ArrayLike) -> Floats:
        """Return Jᵀ·F in N·m, (n,): the torques that make the hand exert `force`, (d,) in N."""
        pushed = checks.vectors("force", force, self.dimensions)
        return np.sum(self.jacobian(q) * pushed[..., None], axis=-2)

    def mass_matrix(self, q: ArrayLike) -> Floats:
        """Return M in kg·m², (n, n)."""
        return self._calls.mass_matrix(self.record, (q,))

    def coriolis(self, q: ArrayLike, dq: ArrayLike) -> Floats:
        """Return C in N·m, (n,): the Coriolis and centrifugal torques."""
        return self._coasting.inverse_dynamics(q, dq, np.zeros(self.n_links))

    def gravity_torque(self, q: ArrayLike) -> Floats:
        """Return g in N·m, (n,): the torque that holds the arm still."""
        return self._calls.gravity_torque(self.record, (q,))

    def acceleration(self, q: ArrayLike, dq: ArrayLike, u: ArrayLike) -> Floats:
        """Return q̈ in rad/s², (n,), with damping, friction and stops. `u` is not clipped."""
        return self._calls.acceleration(self.record, (q, dq, u))

    def inverse_dynamics(self, q: ArrayLike, dq: ArrayLike, ddq: ArrayLike) -> Floats:
        """Return u in N·m, (n,), with damping and the friction of joints that move, unclipped."""
        return self._calls.inverse_dynamics(self.record, (q, dq, ddq))

    def kinetic_energy(self, q: ArrayLike, dq: ArrayLike) -> Floats:
        """Return ½·q̇ᵀ·M·q̇ in J."""
        speed = checks.vectors("dq", dq, self.n_links)
        return 0.5 * np.einsum("...i,...ij,...j", speed, self.mass_matrix(q), speed)

    def potential_energy(self, q: ArrayLike) -> Floats:
        """Return the energy in J, which is zero at the height of the world's origin."""
        frames = self.transforms(q)
        centres = frames[..., :3, 3] + _turned(frames, self.geometry.centres)
        return -(centres @ self.geometry.gravity) @ self.masses

    def inverse_kinematics(self, target: ArrayLike, q0: ArrayLike) -> Floats:
        """Return angles near `q0` in rad, (n,), that put the hand on `target`, (d,) in m.

        They are within the joint limits. For a target out of reach, they give the closest pose.
        """
        return self._solve(target, q0)

    def _solve(self, target: ArrayLike, q0: ArrayLike, *orientation: Floats) -> Floats:
        point = checks.vectors("target", target, self.dimensions, limit=1e100)
        start = np.clip(checks.vectors("q0", q0, self.n_links), self.min_angle, self.max_angle)
        batch, (starts, *parts) = methods.as_rows(start, point, *orientation)
        goals = np.hstack(parts).copy()  # in C's order, whatever was broadcast
        poses = starts.copy()
        records = goals.view([("goal", float, goals.shape[1:])])[:, 0]
        methods.inverse_kinematics(self.record, records, poses, self.searches_poses or None)
        return poses.reshape(*batch, self.n_links)

    def step(
        self,
        q: ArrayLike,
        dq: ArrayLike,
        u: ArrayLike,
        dt: float = 0.02,
        substeps: int | None = None,
    ) -> tuple[Floats, Floats]:
        """Return the next (q, q̇) by RK4, with the unclipped torque `u` held for `dt` seconds.

        By default it takes as many substeps as `dt` and the arm's damping need.
        """
        dt, substeps = self._time_step(dt, substeps)
        return self._calls.step(self.record, (q, dq, u), dt, substeps)

    def linearize(
        self,
        q: ArrayLike,
        dq: ArrayLike,
        u: ArrayLike,
        dt: float = 0.02,
        substeps: int | None = None,
    ) -> tuple[Floats, Floats]:
        """Return `step`'s exact derivatives A = ∂x'/∂x, (2n, 2n), and B = ∂x'/∂u, (2n, n).

        The state x is (q, q̇). If friction or a stop holds a joint for the whole step, its column
        of B is zero.
        """
        dt, substeps = self._time_step(dt, substeps)
        return self._calls.linearize(self.record, (q, dq, u), dt, substeps)

    def _time_step(self, dt: float, substeps: int | None) -> tuple[float, int]:
        try:
            return self._cached_time_step(dt, substeps)
        except TypeError:  # what cannot be hashed is no number, and the checks say so
            return stiffness.stable_step(self, dt, substeps)

    @cached_property
    def _cached_time_step(self) -> Callable[[float, int | None], tuple[float, int]]:
        """The checks take longer than a step."""
        return lru_cache(typed=True)(partial(stiffness.stable_step, self))

    def to_mjcf(self) -> str:
        """Return the arm as MuJoCo XML. Controls are in N·m, and the site `hand` is the tip.

        The time step is 0.01 s. An arm that is too stiff for that gets a smaller divisor of 0.02 s.
        """
        step = 0.02 / stiffness.ample_substeps(self, 0.02)
        return mjcf.to_mjcf(self.geometry, self._arguments, self.joint_names, step)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write an arm file, NAME.toml, from which `load_arm` gives an equal arm."""
        if Path(path).suffix.lower() != ".toml":
            raise ValueError(f"An arm file's name must end in .toml; got {path}")
        arm_file.write_arm(Path(path), self)

    def to_dict(self) -> dict[str, Any]:
        """Return the arguments as plain lists and numbers: `type(arm)(**arm.to_dict()) == arm`.

        `friction`, the limits, `com_offset`, `home`, `joint_names`, `own_angles`, `body` and the
        servo's gains are there only if used. A missing limit is None.
        """
        return {
            name: [x if abs(x) < np.inf else None for x in value] if name in UNUSED else value
            for name, value in copy.deepcopy(self._arguments).items()
            if name not in UNUSED or set(value) != {UNUSED[name]}
        }

    def moves_like(self, other: "SerialArm") -> bool:
        """Tell whether the arms are equal but for `body` and the ratings that only drivers use.

        Those are `acceleration_limit` and `torque_rate_limit`.
        """
        return self._matches(other, "acceleration_limit", "torque_rate_limit", "body")

    def _matches(self, other: "SerialArm", *ignored: str) -> bool:
        blank = dict.fromkeys(LABELS + ignored)
        return self._arguments | blank == other._arguments | blank

    def is_shaped_like(self, other: "SerialArm") -> bool:
        """Tell whether the same angles put both arms' links and hands in the same places."""
        shape = ("lengths", "links", "axes", "base", "hand_orientation")
        return all(self._arguments.get(name) == other._arguments.get(name) for name in shape)

    def replace(self, **changes: Any) -> Self:
        """Return a copy with these of the constructor's arguments changed.

        `com` and `inertias` keep their values, even with new lengths or masses. Give None for
        their defaults.
        """
        return type(self)(**self.to_dict() | changes)

    @property
    def geometry(self) -> mjcf.Shape:
        """This describes the arm in three dimensions and SI units, with every joint at zero."""
        raise NotImplementedError

    def link_rotations(self, q: ArrayLike) -> Floats:
        """Return how each link has turned from the pose q = 0, as matrices, (n, 3, 3)."""
        raise NotImplementedError

    @property
    def searches_poses(self) -> bool:
        """This is true if inverse kinematics has no closed form: in space, or with stops."""
        return self.has_stops or self.is_spatial

    @property
    def works_near_home(self) -> bool:
        """This is true if episodes start near `home`: in space, or with a speed limit."""
        return self.has_speed_limit or self.is_spatial

    @cached_property
    def stretched_poses(self) -> Floats:
        """Among these poses in rad, (k, n), gravity and inertia ask the most of the motors.

        A planar arm has just the straight one, and a spatial arm has a random sample.
        """
        return np.random.default_rng(0).uniform(*one_turn(self), (_SAMPLED_POSES, self.n_links))

    @property
    def upright_poses(self) -> Floats:
        """Among these poses in rad, (k, n), is the one from which the arm falls the soonest."""
        return self.stretched_poses

    @property
    def swing_inertias(self) -> Floats:
        """Each joint feels this inertia in kg·m², (n,), as the outstretched arm swings."""
        return self.mass_matrix(self.stretched_poses).diagonal(0, 1, 2).max(axis=0)

    @cached_property
    def holding_torques(self) -> Floats:
        """Gravity asks at most these torques in N·m, (n,), in the `stretched_poses`."""
        return np.abs(self.gravity_torque(self.stretched_poses)).max(axis=0)

    @cached_property
    def least_inertias(self) -> Floats:
        """Each joint feels this inertia in kg·m², (n,), while the others are loose."""
        mobility = np.linalg.inv(self.mass_matrix(self.stretched_poses))
        return 1 / mobility.diagonal(0, 1, 2).max(axis=0)

    @cached_property
    def _coasting(self) -> Self:
        return self.replace(gravity=0.0, damping=0.0, friction=0.0)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"An arm is immutable: use arm.replace({name}=...)")

    def __delattr__(self, name: str) -> None:
        raise AttributeError("An arm is immutable")

    def __eq__(self, other: object) -> bool:
        """`joint_names` and `own_angles` do not count."""
        return isinstance(other, SerialArm) and self._matches(other)

    def __hash__(self) -> int:
        return hash(tuple(self.lengths))

    def __getstate__(self) -> dict[str, Any]:
        return self.to_dict()

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={value}" for name, value in self.to_dict().items())
        return f"{'SpatialArm' if self.is_spatial else 'Arm'}({arguments})"


def immutable(array: Floats) -> Floats:
    """A copy that lies over bytes, and so can never be made writable again."""
    return np.frombuffer(array.tobytes()).reshape(array.shape)


def _turned(frames: Floats, vectors: Floats) -> Floats:
    """Each link's vector, (n, 3), as its frame has turned it."""
    return np.einsum("...ij,...j->...i", frames[..., :3, :3], vectors)
