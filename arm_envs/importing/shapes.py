"""A model's shapes and meshes, and their surfaces as triangles."""

import contextlib
import dataclasses
from pathlib import Path

import numpy as np

from arm_envs.compiled.jit import Floats

_SIDES = 48  # of the polygon that stands for a circle
_WIDER = 1.005  # so that the polygons enclose a round shape
_HAS_ENDS = {"cylinder": [0, 0, 1], "capsule": [0, 0, 1], "sphere": [0, 0, 0]}


@dataclasses.dataclass
class Shape:
    name: str  # of its body
    kind: str  # box, ellipsoid, cylinder, capsule, sphere or mesh
    pose: Floats  # (4, 4), with a mesh's scale
    size: Floats  # half its extent along its own axes. A capsule's leaves out the caps.
    collides: bool
    mesh: Path | Floats | str = ""  # a file, triangles, or the name of a file that is missing

    @property
    def ends(self) -> Floats:
        """(6, 3): where its own axes leave it, or its centre if it is round that way."""
        halves = (self.pose[:3, :3] * self.size * _HAS_ENDS.get(self.kind, 1)).T
        return self.pose[:3, 3] + np.vstack([halves, -halves])

    @property
    def radius(self) -> float:
        return float(np.median(self.size))

    @property
    def label(self) -> str:
        if isinstance(self.mesh, np.ndarray) or not self.mesh:
            return f"a {self.kind} of {self.name}"
        return self.mesh.name if isinstance(self.mesh, Path) else self.mesh

    def triangles(self) -> Floats:
        """(k, 3, 3), in the world. Those of a round shape enclose it."""
        return self._own_triangles() @ self.pose[:3, :3].T + self.pose[:3, 3]

    def _own_triangles(self) -> Floats:
        from trimesh import creation  # a planar arm, or one in the cache, need not wait for it

        if self.kind == "mesh":
            return self.mesh if isinstance(self.mesh, np.ndarray) else _read(self.mesh)
        if self.kind == "box":
            return creation.box([2, 2, 2]).triangles * self.size
        if self.kind == "cylinder":
            return creation.cylinder(_WIDER, 2, _SIDES).triangles * self.size
        if self.kind == "capsule":
            return creation.capsule(2 * self.size[2], _WIDER * self.size[0], [_SIDES] * 2).triangles
        return creation.icosphere(3, _WIDER).triangles * self.size


def _read(path: Path | str) -> Floats:
    import trimesh

    if isinstance(path, str):
        raise ValueError("not found")
    # Each format's reader fails in its own ways.
    with contextlib.suppress(Exception):
        scene = trimesh.load_scene(path, process=False, skip_materials=True)
        triangles = (scene.convert_units("m") if scene.units else scene).triangles
        if len(triangles) and np.isfinite(triangles).all():
            return np.array(triangles)
    raise ValueError("not readable")
