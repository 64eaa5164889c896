"""What stands around a spatial arm: a floor, and boxes, cylinders and spheres. All in m."""

import dataclasses
import inspect
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import tomli_w

from arm_envs import checks
from arm_envs.files import write_together
from arm_envs.formats import match_keys, read_toml

FORMAT = 1
_FARTHEST = 1e6  # m
_UPRIGHT = (1.0, 0.0, 0.0, 0.0)


class Obstacle:
    """A solid whose `position` is its centre, and whose `orientation` is (w, x, y, z)."""

    position: Sequence[float]
    orientation: Sequence[float] = _UPRIGHT

    def __post_init__(self) -> None:
        """Check each field, and keep it as floats, so that equal solids compare equal."""
        for name, value in vars(self).items():
            label = f"A {type(self).__name__}'s {name}"
            if name in ("radius", "height"):
                vars(self)[name] = checks.number(label, value, 0, _FARTHEST, above=True)
                continue
            vector = checks.vectors(label, value, 4 if name == "orientation" else 3, _FARTHEST)
            if vector.ndim > 1:
                raise ValueError(f"{label} must be one vector; got the shape {vector.shape}")
            if name == "size" and vector.min() <= 0:
                raise ValueError(f"{label} must be above 0 along each axis; got {value}")
            if name == "orientation":
                vector = checks.unit_vectors(label, vector)
            vars(self)[name] = tuple(vector.tolist())


@dataclasses.dataclass(frozen=True)
class Box(Obstacle):
    """A box is an obstacle in a `Scene`.

    Args:
        size: m, (3,), its full length along each of its own axes.
        position: m, (3,), its centre.
        orientation: a quaternion (w, x, y, z).
    """

    size: Sequence[float]
    position: Sequence[float]
    orientation: Sequence[float] = _UPRIGHT


@dataclasses.dataclass(frozen=True)
class Cylinder(Obstacle):
    """A cylinder is an obstacle in a `Scene`.

    Args:
        radius: in m.
        height: m, its full length along its own z axis.
        position: m, (3,), its centre.
        orientation: a quaternion (w, x, y, z).
    """

    radius: float
    height: float
    position: Sequence[float]
    orientation: Sequence[float] = _UPRIGHT


@dataclasses.dataclass(frozen=True)
class Sphere(Obstacle):
    """A sphere is an obstacle in a `Scene`.

    Args:
        radius: in m.
        position: m, (3,), its centre.
    """

    radius: float
    position: Sequence[float]


_SHAPES = {"box": Box, "cylinder": Cylinder, "sphere": Sphere}


@dataclasses.dataclass(frozen=True)
class Scene:
    """A scene is what a spatial arm must not touch, besides itself.

    Args:
        floor: m, the height of a floor or table that has no edge, or None for none.
        obstacles: any number of `Box`, `Cylinder` and `Sphere`.
    """

    floor: float | None = None
    obstacles: Sequence[Obstacle] = ()

    def __post_init__(self) -> None:
        if self.floor is not None:
            vars(self)["floor"] = checks.number("floor", self.floor, -_FARTHEST, _FARTHEST)
        is_list = isinstance(self.obstacles, list | tuple)
        if not (is_list and all(isinstance(each, Obstacle) for each in self.obstacles)):
            raise ValueError(
                f"obstacles must be a list of Box, Cylinder and Sphere; got {self.obstacles!r:.200}"
            )
        vars(self)["obstacles"] = tuple(self.obstacles)

    def to_dict(self) -> dict[str, Any]:
        """Return plain data, as in a scene file, from which `load_scene` gives an equal scene."""
        obstacles = [
            {"shape": type(each).__name__.lower()}
            | {key: list(x) if isinstance(x, tuple) else x for key, x in vars(each).items()}
            for each in self.obstacles
        ]
        return ({} if self.floor is None else {"floor": self.floor}) | {"obstacles": obstacles}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a scene file, in TOML."""
        write_together({Path(path): [tomli_w.dumps({"format": FORMAT} | self.to_dict())]})


SceneSource = Scene | str | os.PathLike[str] | Mapping[str, Any]


def load_scene(source: SceneSource) -> Scene:
    """Return the scene in a TOML file or in what `to_dict` gave. Every `scene=` takes the same."""
    if isinstance(source, Scene):
        return source
    if isinstance(source, Mapping):
        return _scene_from(source)
    if not isinstance(source, str | os.PathLike):
        raise ValueError(f"scene must be an arm_envs.Scene or a TOML file; got {source!r:.80}")
    document = read_toml(Path(source), FORMAT)
    with checks.within(source):
        return _scene_from(document)


def _scene_from(table: Mapping[str, Any]) -> Scene:
    table = match_keys(table, ["floor", "obstacles"])
    if not table:
        raise ValueError("it has neither a floor nor obstacles. For none, write obstacles = []")
    entries = table.get("obstacles", [])
    if not (isinstance(entries, list) and all(isinstance(each, Mapping) for each in entries)):
        raise ValueError('write each obstacle under a line [[obstacles]], with shape = "box"')
    obstacles = []
    for number, entry in enumerate(entries, 1):
        with checks.within(f"obstacle {number}"):
            obstacles.append(_obstacle_from(entry))
    return Scene(table.get("floor"), obstacles)


def _obstacle_from(entry: Mapping[str, Any]) -> Obstacle:
    keys = match_keys(entry, ["shape", "size", "radius", "height", "position", "orientation"])
    kind = _SHAPES[checks.choice("shape", str(keys.pop("shape", "")).strip().lower(), _SHAPES)]
    try:
        inspect.signature(kind).bind(**keys)
    except TypeError as error:
        raise ValueError(f"{kind.__name__} {error}") from None
    return kind(**keys)  # type: ignore[no-any-return]
