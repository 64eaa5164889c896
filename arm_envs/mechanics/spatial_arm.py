"""`SpatialArm`: a chain of hinges with any axes, and the constants of its `Chain`."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from arm_envs import checks
from arm_envs.compiled.jit import Array, Floats, record, with_attributes
from arm_envs.mechanics import dynamics, parameters
from arm_envs.mechanics.collision_tables import tables_of
from arm_envs.mechanics.mjcf import Shape
from arm_envs.mechanics.scene import Scene, SceneSource, load_scene
from arm_envs.mechanics.serial_arm import SerialArm, immutable
from arm_envs.mechanics.spatial.rotations import matrix_of, quaternion_of

_LINK_RADIUS = 0.04  # arm lengths
_MOST_GAPS = 31  # between the spheres of a link that has no `body`
_MOST_SPHERES = 4000
_ROUNDING = 0.02  # what two decimals may leave of R·Rᵀ - I

_AS_GIVEN = ("masses", "max_torque", "damping", "armature", "friction", "min_angle", "max_angle")


class SpatialArm(SerialArm):
    """An immutable chain of 1 to 16 hinges with any axes. It has `Arm`'s methods, in 3-D.

    Every vector is in the world's axes, with all joints at zero. So in that pose each link's frame
    is parallel to the world's. `import_arm` makes one from a URDF or MJCF file. The arguments that
    are not listed here are as for `Arm`.

    Args:
        links: m, (n, 3): from each joint to the next, and from the last to the hand. A link may
            have no length.
        axes: (n, 3): each joint's axis, about which a positive angle turns counter-clockwise.
        gravity: m/s², a vector; or a number, along -z.
        com: m, (n, 3): from each joint to its link's centre of mass. By default halfway.
        inertias: kg·m², (n, 3, 3), about the centres of mass. By default a solid cylinder's.
        home: rad, the pose near which episodes start. By default a bent one between the limits.
        base: m, where the first joint is.
        hand_orientation: a quaternion (w, x, y, z), of the hand's frame.
        link_radius: m, of the links as cylinders. By default 4% of the arm's length.
        body: (k, 5): the spheres that can touch something. Each is the number of its link, from 0,
            then its centre from that link's joint, and its radius. Link -1 is what never moves,
            and its centres count from `base`. By default they enclose the `link_radius`.
    """

    links: Floats
    axes: Floats
    gravity: Floats
    base: Floats
    hand_orientation: Floats
    link_radius: Floats
    own_axes: Floats  # (n, 3, 3): the kernels' frame of each link, with all joints at zero
    dimensions = 3

    def __init__(
        self,
        links: ArrayLike,
        axes: ArrayLike,
        masses: ArrayLike,
        max_torque: ArrayLike,
        *,
        damping: ArrayLike = 0.0,
        gravity: ArrayLike = 9.81,
        com: ArrayLike | None = None,
        inertias: ArrayLike | None = None,
        armature: ArrayLike = 0.0,
        friction: ArrayLike = 0.0,
        min_angle: Any = None,
        max_angle: Any = None,
        speed_limit: Any = None,
        home: ArrayLike | None = None,
        joint_names: Sequence[str] | None = None,
        base: ArrayLike = (0.0, 0.0, 0.0),
        hand_orientation: ArrayLike = (1.0, 0.0, 0.0, 0.0),
        link_radius: ArrayLike | None = None,
        servo_kp: ArrayLike | None = None,
        servo_kd: ArrayLike | None = None,
        acceleration_limit: ArrayLike | None = None,
        torque_rate_limit: ArrayLike | None = None,
        body: ArrayLike | None = None,
    ) -> None:
        given = dict(locals())
        del given["com"], given["inertias"]  # which are no single numbers here
        links = checks.vectors("links", links, 3, parameters.LARGEST)
        if links.ndim != 2 or not 1 <= (n := len(links)) <= parameters.MAX_SPATIAL_LINKS:
            raise ValueError(
                f"links must list 1 to {parameters.MAX_SPATIAL_LINKS} vectors; got the shape "
                f"{links.shape}"
            )
        if not (lengths := np.linalg.norm(links, axis=1)).sum() > 1e-9:
            raise ValueError("links must take the hand away from the base; got only zeros")
        if link_radius is None:
            given["link_radius"] = _LINK_RADIUS * lengths.sum()
        values: dict[str, Any] = {"links": links}
        values["axes"] = checks.unit_vectors("axes", _array("axes", axes, n, 3))
        values |= parameters.per_link_values(given, n)
        if inertias is None:
            inertias = _cylinders(links, values["masses"], values["link_radius"])
        if not np.ndim(checks.real_array("gravity", gravity)):
            gravity = (0.0, 0.0, -checks.number("gravity", np.asarray(gravity).item(), 0))
        turn = _array("hand_orientation", hand_orientation, 4)
        values |= {
            "com": links / 2 if com is None else _array("com", com, n, 3),
            "inertias": _checked_inertias(_array("inertias", inertias, n, 3, 3)),
            "gravity": _array("gravity", gravity, 3),
            "base": _array("base", base, 3),
            "hand_orientation": checks.unit_vectors("hand_orientation", turn),
            "body": None if body is None else _checked_body(body, n),
        }
        fields, frames = _chain_fields(values)
        vars(self).update(lengths=immutable(lengths), own_axes=frames)
        names = parameters.joint_names(joint_names, n)
        self._set(values | {"joint_names": names}, record(lengths=lengths, **fields))
        _require_inertia(self.record, self.joint_names, self.inertias)

    def __setstate__(self, arguments: dict[str, Any]) -> None:
        SpatialArm.__init__(self, **arguments)

    @cached_property
    def body(self) -> Floats:
        """Each row of these, (k, 5), is a sphere's link, and its centre and its radius in m.

        By default the spheres lie along each link, and enclose its `link_radius`.
        """
        spheres = []
        for link, radius in enumerate(self.link_radius):
            gaps = math.ceil(min(self.lengths[link] / (radius + 1e-300), _MOST_GAPS))
            # Wide enough that the waist between two of them is as thick as the link.
            wide = math.hypot(radius, self.lengths[link] / max(2 * gaps, 1))
            centres = np.linspace(0, self.links[link], gaps + 1)
            spheres += [[link, *centre, wide] for centre in centres]
        return immutable(np.array(spheres))

    def clearance(self, q: ArrayLike, scene: SceneSource | None = None) -> Floats:
        """Return the body's least distance in m to itself and the scene, negative in a touch."""
        poses = checks.vectors("q", q, self.n_links, 1e12)
        tables = tables_of(self, Scene() if scene is None else load_scene(scene))
        return tables.distances(poses.reshape(-1, self.n_links)).reshape(poses.shape[:-1])[()]

    def hand_rotation(self, q: ArrayLike) -> Floats:
        """Return the hand's orientation, (3, 3). Its columns are the hand's axes in the world."""
        return self.link_rotations(q)[..., -1, :, :] @ matrix_of(self.hand_orientation)

    def inverse_kinematics(
        self, target: ArrayLike, q0: ArrayLike, orientation: ArrayLike | None = None
    ) -> Floats:
        """Return angles near `q0` in rad, (n,), that put the hand on `target`, (3,) in m.

        `orientation` is a quaternion (w, x, y, z), or a matrix such as `hand_rotation` returns.
        The angles are within the joint limits. For a goal out of reach, they give the closest pose.
        """
        if orientation is None:
            return self._solve(target, q0)
        return self._solve(target, q0, as_quaternions(orientation))

    @cached_property
    def geometry(self) -> Shape:
        links = self.links, self.axes, self.com, self.inertias, self.link_radius
        return Shape(self.base, *links, self.hand_orientation, self.gravity)

    def link_rotations(self, q: ArrayLike) -> Floats:
        return self._calls.link_frames(self.record, (q,)).swapaxes(-1, -2) @ self.own_axes


def _array(name: str, value: Any, *shape: int) -> Floats:
    if (array := checks.real_array(name, value)).shape != shape:
        raise ValueError(f"{name} must have the shape {shape}; got {array.shape}")
    return checks.vectors(name, array, shape[-1], parameters.LARGEST)


def _checked_body(body: ArrayLike, n: int) -> Floats:
    spheres = checks.vectors("body", body, 5, parameters.LARGEST)
    if spheres.ndim != 2 or not 1 <= len(spheres) <= _MOST_SPHERES:
        raise ValueError(f"body must list 1 to {_MOST_SPHERES:,} spheres; got {spheres.shape}")
    for sphere in spheres[~np.isin(spheres[:, 0], range(-1, n)) | (spheres[:, 4] <= 0)]:
        raise ValueError(
            f"Each sphere of body is a link from -1 to {n - 1}, a centre, and a radius above 0; "
            f"got {sphere.tolist()}"
        )
    return spheres


def as_quaternions(orientation: ArrayLike) -> Floats:
    """Unit quaternions, (..., 4), of quaternions or of rotation matrices. Either may be rounded."""
    shape = checks.real_array("orientation", orientation).shape
    values = checks.vectors("orientation", orientation, 3 if shape[-2:] == (3, 3) else 4)
    if shape[-2:] in ((4, 4), (3, 4)) and _are_rotations(values[..., :3, :3]):
        raise ValueError(
            "orientation is a homogeneous transform T. Give T[:3, :3], and T[:3, 3] as the target"
        )
    if shape[-1] == 4:
        return checks.unit_vectors("orientation", values)
    if not _are_rotations(values):
        raise ValueError(
            "orientation must be a quaternion or a rotation matrix; got another matrix"
        )
    turns = [quaternion_of(each.T) for each in values.reshape(-1, 3, 3)]
    return np.reshape(turns, (*shape[:-2], 4))


def _are_rotations(matrices: Floats) -> bool:
    is_orthogonal = np.allclose(matrices @ matrices.swapaxes(-1, -2), np.eye(3), atol=_ROUNDING)
    return is_orthogonal and bool((np.linalg.det(matrices) > 0).all())


def _chain_fields(arm: dict[str, Any]) -> tuple[dict[str, Floats], Floats]:
    """The fields of the arm's record; and its links' frames with all joints at zero, (n, 3, 3)."""
    z = arm["axes"]
    x = np.array([_normal(*pair) for pair in zip(z, [*z[1:], z[-1]], strict=True)])
    frames = np.stack([x, np.cross(z, x), z], axis=1)
    turns = frames @ np.concatenate([frames[:1], frames[:-1]]).swapaxes(1, 2)
    twists = np.column_stack([turns[:, 2, 2], -turns[:, 2, 1]])
    inertias = frames @ arm["inertias"] @ frames.swapaxes(1, 2)
    moments, directions = np.linalg.eigh(inertias)
    second = moments.sum(axis=1, keepdims=True) / 2 - moments  # the largest comes first
    spreads = directions[..., :2] * np.sqrt(np.maximum(second[:, :2] - second[:, 2:], 0))[:, None]
    fields = {name: arm[name] for name in (*_AS_GIVEN, "link_radius", "base", "gravity")}
    return fields | {
        "base_frame": frames[0],
        "hand_frame": matrix_of(arm["hand_orientation"]).T @ frames[-1].T,
        "twists": twists / np.linalg.norm(twists, axis=1, keepdims=True),
        "offsets": np.arctan2(-turns[:, 1, 0], turns[:, 0, 0]),
        "links": np.einsum("nij,nj->ni", frames, arm["links"]),
        "centres": np.einsum("nij,nj->ni", frames, arm["com"]),
        "spreads": spreads.swapaxes(1, 2),
        "even_spread": second[:, 2],
    }, frames


def _normal(first: Floats, second: Floats) -> Floats:
    """A unit vector at right angles to both, accurate even if they are nearly parallel."""
    if np.linalg.norm(normal := np.cross(first, second)) < 1e-15:
        normal = np.cross(first, np.eye(3)[np.abs(first).argmin()])
    normal -= first * (normal @ first)
    return normal / np.linalg.norm(normal)


def _cylinders(links: Floats, masses: Floats, radii: Floats) -> Floats:
    """The inertias of solid cylinders along the links. One with no length is a ball."""
    squares = np.sum(links**2, axis=1)[:, None, None]
    along = links[:, :, None] * links[:, None] / np.maximum(squares, 1e-300)
    thickness = radii[:, None, None] ** 2
    rods = (squares / 12 + thickness / 4) * (np.eye(3) - along) + thickness / 2 * along
    return masses[:, None, None] * np.where(squares, rods, 0.4 * thickness * np.eye(3))


def _checked_inertias(inertias: Floats) -> Floats:
    for link, inertia in enumerate(inertias):
        rounding = 1e-9 * np.abs(inertia).max()
        if (
            np.abs(inertia - inertia.T).max() > rounding
            or np.linalg.eigvalsh(inertia)[0] < -rounding
        ):
            raise ValueError(
                f"inertias must be symmetric, with no negative moment; link {link} has "
                f"{inertia.tolist()}"
            )
    return (inertias + inertias.swapaxes(1, 2)) / 2


def _require_inertia(arms: Array, names: Sequence[str], inertias: Floats) -> None:
    """Refuse an arm that could move without moving any mass. This compiles nothing."""
    arm = with_attributes(arms)[0]
    own = np.linalg.eigvalsh(inertias)[:, 0] + arm.armature
    least = 1e-11 * arm.masses.sum() * arm.lengths.sum() ** 2
    if own.min() > least:
        return
    q = np.sin(np.arange(1.0, len(names) + 1) ** 2)
    mass = np.zeros((len(names),) * 2)
    dynamics.mass_matrix(dynamics.nominal_chain(arm), q, mass)
    values, motions = np.linalg.eigh(mass)
    if values[0] < least:
        loose = ", ".join(np.array(names)[np.abs(motions[:, 0]) > 0.1])
        raise ValueError(
            f"{loose} could turn without moving any mass: give the link an inertia about that "
            "axis, or the joint an armature"
        )
