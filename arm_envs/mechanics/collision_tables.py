"""What can touch what: a spatial arm and a scene as the tables that `collision` searches.

These do not count: links that share a joint, the fixed base against the scene, and a link that
rests on the floor or on an obstacle. Nor do the spheres where two other links overlap in many
poses, as they do around a wrist. Sampled poses tell which those are.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from arm_envs.compiled.jit import Array, Floats
from arm_envs.mechanics.collision import (
    FIRST_PAIR,
    FLOOR,
    MOST_CHILDREN,
    NODE_SIZE,
    PAIR_SIZE,
    POINT,
    SOLID,
    clearances,
    from_solid,
)
from arm_envs.mechanics.parameters import one_turn
from arm_envs.mechanics.scene import Box, Cylinder, Obstacle, Scene
from arm_envs.mechanics.spatial.rotations import matrix_of

if TYPE_CHECKING:
    from arm_envs.mechanics.spatial_arm import SpatialArm

_OFTEN = 0.3  # of the poses: links that overlap in more do so by design
_RARELY = 0.02  # of the poses: their spheres that overlap the other in fewer still count
_SAMPLES = 256
_NEAR = 0.1  # arm lengths
_DOUBT = 0.3  # of the way from the least to the mean, for two joints
_DIRECTIONS = np.array(list(itertools.product([0, -1, 1], repeat=3)))
_STEPS = 0.6 ** np.arange(3, 10)  # of a group's width, in the search for the sphere around it

Spheres = tuple[int, ...]  # rows of the body, all on one link


class Pair(NamedTuple):
    spheres: Spheres
    other: Spheres | Obstacle | None  # None for the floor
    least: float = -math.inf  # m: see `collision`
    most_margin: float = math.inf


class Tables:
    """Keep this for as long as compiled code may read at its `address`."""

    def __init__(self, arm: "SpatialArm", scene: Scene, only: Pair | None = None) -> None:
        self.arm = arm
        self.scene = scene
        arm = self._shaped = _first_of_its_shape(arm)
        links = _links(arm)[:-1]
        if only:
            self._pairs = [only]
        else:
            self._pairs = _floor_pairs(arm, scene.floor) + _obstacle_pairs(arm, scene)
            self._pairs += _own_pairs(arm)
        self._floats = [0.0] * (FIRST_PAIR + PAIR_SIZE * len(self._pairs) + len(links))
        self._places: dict[Spheres | Obstacle, int] = {}
        head = [len(self._pairs), scene.floor or 0.0, *[0.0] * (FIRST_PAIR - POINT)]
        for spheres, other, *limits in self._pairs:
            if other is None:
                theirs = FLOOR, len(_tree(arm, spheres))
            else:
                theirs = self._link(other), self._place(other)
            head += [self._link(spheres), self._place(spheres), *theirs, *limits]
        head += [self._place(link) if link else 0 for link in links]
        self._array = np.array(head + self._floats[len(head) :] + [0.0] * 16, float)
        self.address = self._array.ctypes.data

    def __reduce__(self) -> tuple[object, ...]:
        return Tables, (self.arm, self.scene)

    def distances(self, poses: Floats, margin: float = 0.0, enough: float = np.inf) -> Floats:
        """The least in m, for each row."""
        found = np.empty((len(poses), 1))
        clearances(self.arm.record, self.address, poses, found, margin, enough)
        return found[:, 0]

    def in_words(self, pair: int, joint_names: Sequence[str]) -> tuple[str, str]:
        """The two things of that pair."""
        spheres, other, *_ = self._pairs[pair]
        names = [*(f"the link of {name}" for name in joint_names), "the base"]
        own = names[self._link(spheres)]
        if not isinstance(other, Obstacle):
            return own, "the floor" if other is None else names[self._link(other)]
        where = ", ".join(f"{x:.3g}" for x in other.position)
        return own, f"the {type(other).__name__.lower()} at ({where})"

    def _link(self, thing: Spheres | Obstacle) -> int:
        if isinstance(thing, Obstacle):
            return SOLID
        return int(self.arm.body[thing[0], 0]) % (self.arm.n_links + 1)

    def _place(self, thing: Spheres | Obstacle) -> int:
        if thing not in self._places:
            self._places[thing] = place = len(self._floats)
            if isinstance(thing, Obstacle):
                self._floats += _solid(thing)
            else:
                nodes = _tree(self._shaped, thing).copy()
                nodes[:, -2] += place
                self._floats += nodes.ravel().tolist()
        return self._places[thing]


@functools.lru_cache(maxsize=16)
def tables_of(arm: "SpatialArm", scene: Scene) -> Tables:
    """Equal arms share their tables, whatever their joints are called."""
    return Tables(arm, scene)


def default_scene(arm: "SpatialArm") -> Scene:
    """A floor at z = 0, if the arm's home is clear of that."""
    heights = body_centres(arm, arm.home)[:, 2] - arm.body[:, 4]
    pairs = _floor_pairs(_first_of_its_shape(arm), 0.0)
    is_clear = all(heights[list(pair.spheres)].min() > 0 for pair in pairs)
    return Scene(floor=0.0 if is_clear else None)


def _first_of_its_shape(arm: "SpatialArm") -> "SpatialArm":
    """So that arms which differ only in their dynamics share the work below."""
    parts = arm.body, arm.links, arm.axes, arm.base, arm.min_angle, arm.max_angle
    return _arms_shaped(b"".join(part.tobytes() for part in parts)).setdefault("first", arm)


@functools.lru_cache(maxsize=16)
def _arms_shaped(shape: bytes) -> dict[str, "SpatialArm"]:
    return {}


def _links(arm: "SpatialArm") -> list[Spheres]:
    """The spheres of each link, and last those of the base."""
    links = [*range(arm.n_links), -1]
    return [tuple(np.flatnonzero(arm.body[:, 0] == link).tolist()) for link in links]


def body_centres(arm: "SpatialArm", q: Floats) -> Floats:
    """Of the body's spheres in the world, (..., k, 3)."""
    links = arm.body[:, 0].astype(int)
    frames = arm.transforms(q)[..., links, :3, :]
    moved = np.einsum("...kij,kj->...ki", frames[..., :3], arm.body[:, 1:4]) + frames[..., 3]
    return np.where(links[:, None] < 0, arm.base + arm.body[:, 1:4], moved)


@functools.lru_cache(maxsize=16)
def _sampled_poses(arm: "SpatialArm") -> Floats:
    """Many lie at the joint limits, where links come nearest to each other."""
    lower, upper = one_turn(arm)
    shares = np.random.default_rng(0).uniform(-0.1, 1.1, (_SAMPLES, arm.n_links))
    return lower + (upper - lower) * np.clip(shares, 0, 1)


def _most_margin(distances: Floats) -> float:
    """Two things that are always close can keep no more than half of their usual distance."""
    return 0.5 * float(np.median(np.abs(distances)))


def _sampled(spheres: Spheres, other: Spheres | None, distances: Floats, joints: int) -> Pair:
    """The more joints move the two, the more the sampled distances may have missed."""
    doubt = _DOUBT * max(joints - 1, 1) ** 2
    least = float(distances.min() - doubt * (distances.mean() - distances.min()))
    if least > 0:
        return Pair(spheres, other, least, 0.0)
    return Pair(spheres, other, most_margin=_most_margin(distances))


@functools.lru_cache(maxsize=16)
def _own_pairs(arm: "SpatialArm") -> list[Pair]:
    """The closest come first, so that a search can pass over most of the rest."""
    *links, base = _links(arm)
    chain = [base, *links]
    centres = body_centres(arm, _sampled_poses(arm)).astype(np.float32)
    squares = np.sum(centres**2, axis=-1)
    radii = arm.body[:, 4].astype(np.float32)
    found = []
    for i, j in itertools.combinations(range(len(chain)), 2):
        outer = np.array(chain[j], int)
        inner = np.array(chain[i], int)
        if j - i < 2 or not (len(outer) and len(inner)):
            continue
        gaps = squares[:, outer, None] + squares[:, None, inner]
        gaps -= 2 * centres[:, outer] @ centres[:, inner].swapaxes(1, 2)
        gaps = np.sqrt(np.maximum(gaps, 0)) - radii[outer, None] - radii[inner]
        share = _RARELY if np.mean(gaps.min(axis=(1, 2)) < 0) > _OFTEN else 1.0
        ours, theirs = ((gaps.min(axis=axis) < 0).mean(axis=0) > share for axis in (2, 1))
        for rows, columns in ((~ours, theirs | True), (ours, ~theirs)):
            if rows.any() and columns.any():
                distances = gaps[:, rows][:, :, columns].min(axis=(1, 2))
                parts = tuple(outer[rows].tolist()), tuple(inner[columns].tolist())
                found.append((distances.mean(), _sampled(*parts, distances, j - i)))
    return [pair for _, pair in sorted(found)]


@functools.lru_cache(maxsize=16)
def _floor_pairs(arm: "SpatialArm", floor: float | None) -> list[Pair]:
    if floor is None:
        return []
    heights = body_centres(arm, _sampled_poses(arm))[..., 2] - arm.body[:, 4] - floor
    pairs = []
    for joints, (link, can_rise) in enumerate(zip(_links(arm)[:-1], _rises(arm), strict=False), 1):
        if link and ((distances := heights[:, list(link)].min(axis=1)).max() > 0 or can_rise):
            pairs.append(_sampled(link, None, distances, joints))
    return pairs[::-1]


@functools.lru_cache(maxsize=16)
def _rises(arm: "SpatialArm") -> Array:
    """Whether each joint can change its height. If not, its link may rest on something."""
    return np.asarray(np.ptp(arm.joints(_sampled_poses(arm))[..., 2], axis=0) > 1e-9)


def _obstacle_pairs(arm: "SpatialArm", scene: Scene) -> list[Pair]:
    """No link gets farther from the base than when all before it are stretched out."""
    sizes = np.linalg.norm(arm.body[:, 1:4], axis=1) + arm.body[:, 4]
    pairs = []
    for obstacle in scene.obstacles:
        distance = from_solid(np.array(_solid(obstacle)), arm.base)
        for i, link in enumerate(_links(arm)[:-1]):
            if not link:
                continue
            pair = Pair(link, obstacle, distance - arm.lengths[:i].sum() - sizes[list(link)].max())
            if not _rises(arm)[i] and pair.least < _NEAR * arm.reach:  # as on a box for a table
                distances = Tables(arm, scene, pair).distances(_sampled_poses(arm))
                if distances.max() < 0:
                    continue
                pair = pair._replace(most_margin=_most_margin(distances))
            pairs.append(pair)
    return sorted(pairs, key=lambda pair: -arm.body[pair.spheres[0], 0])


def _solid(obstacle: Obstacle) -> list[float]:
    start = [*obstacle.position, *matrix_of(np.array(obstacle.orientation)).T.flat]
    if isinstance(obstacle, Box):
        return [*start, *np.divide(obstacle.size, 2), 0.0, 0.0]
    if isinstance(obstacle, Cylinder):
        return [*start, obstacle.radius, math.inf, obstacle.height / 2, 0.0, 1.0]
    return [*start, 0.0, 0.0, 0.0, obstacle.radius, 0.0]  # type: ignore[attr-defined]


@functools.lru_cache(maxsize=256)
def _tree(arm: "SpatialArm", spheres: Spheres) -> Floats:
    """Its nodes, from the root on, with places that count from there."""
    body = arm.body[list(spheres)]
    link = int(body[0, 0])
    centres = body[:, 1:4] @ (np.eye(3) if link < 0 else arm.own_axes[link].T)
    leaves = np.c_[centres, body[:, 4]]

    def halves(group: Array) -> list[Array]:
        """Across its longest extent, at its middle. Both are large enough to keep the tree low."""
        offsets = centres[group] - centres[group].mean(axis=0)
        along = offsets @ np.linalg.eigh(offsets.T @ offsets)[1][:, -1]
        fewest = math.ceil(len(group) / 4)
        cut = np.clip(np.sum(along < 0), fewest, len(group) - fewest)
        return np.split(group[np.argsort(along)], [cut])

    groups = [np.arange(len(body))]
    nodes = []
    for group in groups:  # which grows
        children = list(group[:, None]) if len(group) > 1 else []
        if len(group) > MOST_CHILDREN:
            children = [quarter for half in halves(group) for quarter in halves(half)]
        sphere = _around(leaves[group]) if children else leaves[group[0]]
        nodes.append([*sphere, NODE_SIZE * len(groups), len(children)])
        groups += children
    return np.array(nodes)


def _around(spheres: Floats) -> Floats:
    """Nearly the smallest sphere that encloses these, by a pattern search."""
    centres = spheres[:, :3]
    middle = centres.mean(axis=0)
    for step in np.ptp(centres, axis=0).max() * _STEPS:
        trials = middle + step * _DIRECTIONS
        radii = np.max(np.linalg.norm(trials[:, None] - centres, axis=2) + spheres[:, 3], axis=1)
        middle = trials[radii.argmin()]
    return np.append(middle, radii.min())
