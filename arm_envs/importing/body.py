"""A spatial arm's body of spheres, fitted to its model's shapes once, and then cached."""

import contextlib
import hashlib
import json
from pathlib import Path

import numpy as np
from rich.console import Console
from rich.progress import track

from arm_envs.compiled.backend.internals import user_cache_dir
from arm_envs.compiled.jit import Floats
from arm_envs.files import overwrite
from arm_envs.importing.model import listed
from arm_envs.importing.shapes import Shape
from arm_envs.importing.spheres import enclose
from arm_envs.mechanics.spatial_arm import SpatialArm

# m, at the base and at the last link, which goes nearest to things. They are for an arm of 1 m,
# and go with the square root of its length.
_MARGINS = (0.0105, 0.005)
_LARGEST = 10  # arm lengths: a larger part is likely in mm
_ROUNDING = 2e-5  # m: what rounding to five decimals may take from a sphere


def with_body(arm: SpatialArm, parts: list[list[Shape]], notes: list[str]) -> SpatialArm:
    """`parts` are the shapes of what never moves, and then those of each link."""
    parts = [[shape for shape in shapes if shape.collides] or shapes for shapes in parts]
    stored = Path(user_cache_dir("arm-envs", False), "bodies", _digest(arm, parts))
    try:
        body, found = json.loads(stored.read_bytes())
    except (OSError, ValueError):
        body, found = _fit(arm, parts)
        with contextlib.suppress(OSError):
            overwrite({stored: json.dumps([body, found])})
    notes += found
    return arm.replace(body=body or None)


def _digest(arm: SpatialArm, parts: list[list[Shape]]) -> str:
    """Of all that the fit depends on, its own code too."""
    values: list[object] = [arm.base, arm.links, arm.link_radius, arm.joint_names]
    values += [Path(__file__).with_name(name) for name in ("body.py", "shapes.py", "spheres.py")]
    for link, shapes in enumerate(parts):
        for shape in shapes:
            values += [link, shape.label, shape.kind, shape.pose, shape.size, shape.mesh]
    digest = hashlib.sha256()
    for each in values:
        digest.update(each.read_bytes() if isinstance(each, Path) else np.array(each).tobytes())
    return digest.hexdigest()


def _fit(arm: SpatialArm, parts: list[list[Shape]]) -> tuple[list[list[float]], list[str]]:
    origins = np.cumsum([arm.base, np.zeros(3), *arm.links], axis=0)
    wanted = np.linspace(*_MARGINS, len(parts)) * np.sqrt(arm.reach)
    body = []
    margins = []
    rough = []
    unused: dict[str, list[str]] = {}
    console = Console(stderr=True)
    bar = track(parts, "Fitting the body", console=console, disable=not console.is_terminal)
    for link, shapes in enumerate(bar, -1):
        surfaces = []
        for shape in shapes:
            try:
                surfaces.append(_surface(shape, arm.reach, is_fixed=link < 0))
            except ValueError as cause:
                unused.setdefault(str(cause), []).append(shape.label)
        is_whole = len(surfaces) == len(shapes)
        if link >= 0 and not (is_whole if shapes else arm.lengths[link] == 0):
            rough.append(link)
        if not surfaces:
            continue
        if is_whole and all(shape.kind == "sphere" for shape in shapes):
            spheres = np.array([[*shape.pose[:3, 3], shape.radius] for shape in shapes])
        else:
            spheres, margin = enclose(np.vstack(surfaces), wanted[link + 1])
            margins.append(1000 * margin)
        spheres += [*-origins[link + 1], _ROUNDING]
        body += [[link, *sphere] for sphere in spheres.round(5).tolist()]

    notes = [f"Left out of the body, as {why}: {listed(each, 8)}." for why, each in unused.items()]
    if margins:
        notes.append(
            f"A body of spheres, {len(body)} in all, encloses the shapes. It stands out by about "
            f"{max(margins):.0f} mm or less."
        )
    if rough:
        names = listed(arm.joint_names[link] for link in rough)
        notes.append(f"The body is only a rough one, from `link_radius`, after {names}.")
    if body:
        body += arm.body[np.isin(arm.body[:, 0], rough)].tolist()
    return sorted(body), notes


def _surface(shape: Shape, reach: float, is_fixed: bool) -> Floats:
    triangles = shape.triangles()
    width = np.ptp(triangles, axis=(0, 1)).max()
    if width > _LARGEST * reach:
        raise ValueError("far larger than the arm (a mesh in mm needs a scale)")
    if is_fixed and width > reach:
        raise ValueError("scenery that is larger than the arm (`scene=` takes such things)")
    return triangles
