"""A summary of an imported arm, as a table and a picture."""

import io
import warnings

import numpy as np
from PIL import Image

from arm_envs import SpatialArm
from arm_envs.importing.model import ImportedArm, Vector
from arm_envs.mechanics.arm_file import UNITS
from benchmarks.common.tasks import OWN_ARM_ENVS, TaskSetup
from benchmarks.common.terminal import Table

_MOTORS = ("armature", "max_torque", "speed_limit", "damping", "friction", "min_angle", "max_angle")


def table(source: str, imported: ImportedArm) -> Table:
    arm = imported.arm
    if isinstance(arm, SpatialArm):
        rows = [["axes, at q = 0", *map(_vector, arm.axes)]]
        rows += _rows(imported, "lengths", "masses", "link_radius", *_MOTORS, "home")
        kind = "spatial"
        gravity = f"({_vector(arm.gravity)})"
        first = (
            "The angles and the frame are the file's. At home, the hand is at "
            f"({_vector(arm.hand(arm.home))}) m."
        )
    else:
        rows = _rows(imported, "lengths", "masses", "com", "com_offset", "inertias", *_MOTORS)
        rows += _rows(imported, "home") if arm.works_near_home else []
        rows.append(["signs", *(f"{sign:+g}" for sign in imported.signs)])
        rows.append(["offsets, rad", *(f"{offset:.7g}" for offset in imported.offsets)])
        kind = "planar"
        gravity = f"{arm.gravity:.4g}"
        first = "Our q = signs·(the file's q) + offsets."
    joints = f"{arm.n_links} joints" if arm.n_links > 1 else "1 joint"
    title = f"{source}: a {kind} arm with {joints}, gravity {gravity} m/s²"
    return Table(title, ["", *imported.joints], rows, [first, *imported.notes])


def picture(imported: ImportedArm) -> bytes:
    """A PNG with the hand marked: a spatial arm at home, or a planar one near the file's zero."""
    arm = imported.arm
    zero = np.clip(imported.offsets, arm.min_angle, arm.max_angle)
    q = arm.home if isinstance(arm, SpatialArm) else zero
    with TaskSetup(OWN_ARM_ENVS["reach"], arm).make(render_mode="rgb_array", overlay=False) as env:
        with warnings.catch_warnings(action="ignore"):  # no controller has to start from this pose
            env.reset(seed=0, options={"q": q, "target": arm.hand(q)})
        Image.fromarray(env.render()).save(png := io.BytesIO(), "png")
    return png.getvalue()


def _rows(imported: ImportedArm, *names: str) -> list[list[str]]:
    return [[f"{name}, {UNITS[name]}", *map(_cell, getattr(imported.arm, name))] for name in names]


def _cell(value: float) -> str:
    return f"{value:.5g}" if np.isfinite(value) else "none"


def _vector(values: Vector) -> str:
    return " ".join(f"{value:g}" for value in values.round(3) + 0.0)
