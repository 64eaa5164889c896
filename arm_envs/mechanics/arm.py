"""`Arm`: the mechanics as a NumPy interface."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from arm_envs import checks
from arm_envs.compiled.jit import Floats, record
from arm_envs.mechanics import batches, mjcf, stiffness
from arm_envs.mechanics.calls import Calls, as_rows, batch_shape, calls_for
from arm_envs.mechanics.parameters import UNUSED, per_link_values, time_step


class Arm:
    """An immutable planar chain of 2 to 32 revolute links: M(q)·q̈ + C(q, q̇) + g(q) + b·q̇ = u.

    x points right and y up. q[0] is measured from +x, and each later angle from the link before,
    counter-clockwise. The "hand" is the end effector, and a "stop" is a joint limit. Methods take
    any leading batch dimensions, which the shapes below leave out.

    Each argument but `gravity` is a list with a value for each link, or one number for all.

    Args:
        lengths: m.
        masses: kg.
        max_torque: N·m, each motor's limit. 0 is a passive joint.
        damping: N·m·s, b.
        gravity: m/s², along -y. Use 0 for an arm that moves in a horizontal plane.
        com: m along each link to its centre of mass, which may lie off it. By default halfway.
        inertias: kg·m², about the centres of mass. By default a uniform rod's.
        armature: kg·m², rotor inertia, added to M's diagonal.
        friction: N·m of dry friction. A joint under less torque than this does not move.
        min_angle, max_angle: rad, hard joint limits. None or an infinite angle means no limit.
        com_offset: m from each link's axis to its centre of mass, positive to the left.
    """

    lengths: Floats
    masses: Floats
    max_torque: Floats
    damping: Floats
    gravity: float
    com: Floats
    inertias: Floats
    armature: Floats
    friction: Floats
    min_angle: Floats
    max_angle: Floats
    com_offset: Floats
    _record: NDArray[Any]
    _n_links: int
    _has_stops: bool
    _is_constrained: bool  # friction or stops
    _calls: Calls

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
    ) -> None:
        given = {"lengths": lengths, "masses": masses, "max_torque": max_torque}
        given |= {"damping": damping, "armature": armature}
        added = {"friction": friction, "min_angle": min_angle, "max_angle": max_angle}
        added["com_offset"] = com_offset
        arrays = per_link_values({**given, "com": com, "inertias": inertias, **added})
        # An array over bytes can never be made writable again.
        values: dict[str, Any] = {name: np.frombuffer(a.tobytes()) for name, a in arrays.items()}
        values["gravity"] = checks.number("gravity", gravity, 0)
        self.__dict__.update(_n_links=len(values["lengths"]))
        stops = bool(np.isfinite([values["min_angle"], values["max_angle"]]).any())
        constrained = stops or bool(values["friction"].any())
        self.__dict__.update(values, _record=record(**values), _has_stops=stops)
        self.__dict__.update(
            _is_constrained=constrained, _calls=calls_for(self.n_links, constrained)
        )

    @property
    def n_links(self) -> int:
        """n, the number of links and of joints."""
        return self._n_links  # torch.compile fails on reading one of the immutable arrays

    @property
    def reach(self) -> float:
        """The arm's length in m: the sum of its links' lengths."""
        return float(self.lengths.sum())

    def hand(self, q: ArrayLike) -> Floats:
        """Forward kinematics: the end effector's position in m, (2,)."""
        return self._calls.hand(self._record, (q,))

    def joints(self, q: ArrayLike) -> Floats:
        """The positions of the base, each later joint and the hand in m, (n + 1, 2)."""
        tips = np.cumsum(self._directions(q) * self.lengths[:, None], axis=-2)
        return np.concatenate([np.zeros_like(tips[..., :1, :]), tips], axis=-2)

    def transforms(self, q: ArrayLike) -> Floats:
        """Homogeneous link frames, (n, 4, 4): the origin at the link's joint, and x along it."""
        directions = self._directions(q)
        frames = np.tile(np.eye(4), (*directions.shape[:-1], 1, 1))
        frames[..., :2, 0] = directions
        frames[..., :2, 1] = _quarter_turn(directions)
        frames[..., :2, 3] = self.joints(q)[..., :-1, :]
        return frames

    def jacobian(self, q: ArrayLike) -> Floats:
        """J in m, (2, n): the hand's velocity is J·q̇."""
        return self._calls.jacobian(self._record, (q,))

    def spatial_jacobian(self, q: ArrayLike, com: int | None = None) -> Floats:
        """(6, n), rows vx vy vz ωx ωy ωz, of the hand or of link `com`'s centre (from 0)."""
        joints = self.joints(q)
        link = self.n_links - 1 if com is None else checks.integer("com", com, 0, self.n_links - 1)
        point = (joints[..., 1:, :] if com is None else self._centres(q))[..., [link], :]
        spatial = np.zeros((*joints.shape[:-2], 6, self.n_links))
        levers = point - joints[..., : link + 1, :]
        spatial[..., :2, : link + 1] = _quarter_turn(levers).swapaxes(-1, -2)
        spatial[..., 5, : link + 1] = 1.0
        return spatial

    def force_to_torque(self, q: ArrayLike, force: ArrayLike) -> Floats:
        """Jᵀ·F in N·m, (n,): the torques that make the hand exert `force`, (2,) in N."""
        return np.sum(self.jacobian(q) * checks.vectors("force", force, 2)[..., None], axis=-2)

    def mass_matrix(self, q: ArrayLike) -> Floats:
        """M in kg·m², (n, n)."""
        return self._calls.mass_matrix(self._record, (q,))

    def coriolis(self, q: ArrayLike, dq: ArrayLike) -> Floats:
        """C in N·m, (n,): the Coriolis and centrifugal torques."""
        return self._coasting.inverse_dynamics(q, dq, np.zeros(self.n_links))

    def gravity_torque(self, q: ArrayLike) -> Floats:
        """g in N·m, (n,): the torque that holds the arm."""
        return self._calls.gravity_torque(self._record, (q,))

    def acceleration(self, q: ArrayLike, dq: ArrayLike, u: ArrayLike) -> Floats:
        """q̈ in rad/s², (n,), with damping, friction and stops. The torque `u` is not clipped."""
        return self._calls.acceleration(self._record, (q, dq, u))

    def inverse_dynamics(self, q: ArrayLike, dq: ArrayLike, ddq: ArrayLike) -> Floats:
        """u in N·m, (n,), with damping and the friction of joints that move, and not clipped."""
        return self._calls.inverse_dynamics(self._record, (q, dq, ddq))

    def kinetic_energy(self, q: ArrayLike, dq: ArrayLike) -> Floats:
        """½·q̇ᵀ·M·q̇ in J."""
        speed = checks.vectors("dq", dq, self.n_links)
        return 0.5 * np.einsum("...i,...ij,...j", speed, self.mass_matrix(q), speed)

    def potential_energy(self, q: ArrayLike) -> Floats:
        """In J, and zero at the height of the base."""
        return self.gravity * (self._centres(q)[..., 1] @ self.masses)

    def inverse_kinematics(self, target: ArrayLike, q0: ArrayLike) -> Floats:
        """Angles near `q0`, (n,), with the hand on `target`, (2,) in m, or as near as it gets.

        They are within the joint limits, and so is the straight joint-space path to them.
        """
        point = checks.vectors("target", target, 2, limit=1e100)
        start = np.clip(checks.vectors("q0", q0, self.n_links), self.min_angle, self.max_angle)
        batch = batch_shape([start, point])
        points, poses = (as_rows(each, batch).copy() for each in (point, start))
        batches.inverse_kinematics(self._record, points, poses, self._has_stops or None)
        return poses.reshape(*batch, self.n_links)

    def step(
        self, q: ArrayLike, dq: ArrayLike, u: ArrayLike, dt: float = 0.02, substeps: int = 2
    ) -> tuple[Floats, Floats]:
        """The next (q, q̇) by RK4, with the unclipped torque `u` held for `dt` seconds.

        This is the bare integrator: unlike an environment, it takes a step that is too long for
        the arm's damping, and refuses only a result that is not finite.
        """
        dt, substeps = time_step(dt, substeps)
        return self._calls.step(self._record, (q, dq, u), dt, substeps)

    def linearize(
        self, q: ArrayLike, dq: ArrayLike, u: ArrayLike, dt: float = 0.02, substeps: int = 2
    ) -> tuple[Floats, Floats]:
        """`step`'s exact derivatives A = ∂x'/∂x, (2n, 2n), and B = ∂x'/∂u, (2n, n), for x = (q, q̇).

        If friction or a stop holds a joint for the whole step, its column of B is zero.
        """
        dt, substeps = time_step(dt, substeps)
        return self._calls.linearize(self._record, (q, dq, u), dt, substeps)

    def to_mjcf(self) -> str:
        """The same arm as MuJoCo XML. Controls are torques, and the site `hand` is the tip.

        The time step is 0.01 s. An arm that is too stiff for that gets a smaller divisor of 0.02 s.
        """
        is_stiff = stiffness.substeps_needed(self, 0.02) > 2
        substeps = stiffness.ample_substeps(self, 0.02) if is_stiff else 2
        return mjcf.to_mjcf(self._values(), 0.02 / substeps)

    def to_dict(self) -> dict[str, Any]:
        """The arguments as plain lists and numbers: `Arm(**arm.to_dict()) == arm`.

        `friction`, the stops and `com_offset` are there only if used. A missing stop is None.
        """
        return {
            name: [x if abs(x) < np.inf else None for x in value] if name in UNUSED else value
            for name, value in self._values().items()
            if name not in UNUSED or set(value) != {UNUSED[name]}
        }

    def _values(self) -> dict[str, Any]:
        return {name: self._record[name][0].tolist() for name in self._record.dtype.names or ()}

    def _directions(self, q: ArrayLike) -> Floats:
        return self._calls.link_directions(self._record, (q,)).swapaxes(-1, -2)

    def _centres(self, q: ArrayLike) -> Floats:
        along = self._directions(q)
        aside = _quarter_turn(along) * self.com_offset[:, None]
        return self.joints(q)[..., :-1, :] + along * self.com[:, None] + aside

    @property
    def _stretched_pose(self) -> Floats:
        """The arm held out horizontally, where gravity and inertia ask the most of the motors."""
        return np.zeros(self.n_links)

    @property
    def _upright_pose(self) -> Floats:
        return np.eye(self.n_links)[0] * np.pi / 2

    @property
    def _link_levers(self) -> Floats:
        """Arm lengths by which the hand moves when one link alone turns by a radian."""
        return self.lengths / self.reach

    @cached_property
    def _coasting(self) -> "Arm":
        return Arm(**self.to_dict() | {"gravity": 0.0, "damping": 0.0, "friction": 0.0})

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"An Arm is immutable: use Arm(**arm.to_dict() | {{{name!r}: ...}})")

    def __delattr__(self, name: str) -> None:
        raise AttributeError("An Arm is immutable")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Arm) and self._values() == other._values()

    def __hash__(self) -> int:
        return hash(tuple(self.lengths))

    def __getstate__(self) -> dict[str, Any]:
        return self.to_dict()

    def __setstate__(self, arguments: dict[str, Any]) -> None:
        Arm.__init__(self, **arguments)

    def __repr__(self) -> str:
        return f"Arm({', '.join(f'{name}={value}' for name, value in self.to_dict().items())})"


def _quarter_turn(vectors: Floats) -> Floats:
    return vectors[..., ::-1] * (-1.0, 1.0)
