"""A summary of an imported arm, as a table and a picture."""

import io
import warnings

import numpy as np
from PIL import Image

from arm_envs.importing.model import ImportedArm
from benchmarks.common.console.tables import Table
from benchmarks.common.tasks.arm_file import UNITS
from benchmarks.common.tasks.task import OWN_ARM_ENVS, TaskSetup


def table(source: str, imported: ImportedArm) -> Table:
    arm = imported.arm
    rows = [[f"{name}, {unit}", *map(_cell, getattr(arm, name))] for name, unit in UNITS.items()]
    rows.append(["signs", *(f"{sign:+g}" for sign in imported.signs)])
    rows.append(["offsets, rad", *(f"{offset:.7g}" for offset in imported.offsets)])
    return Table(
        f"{source}: {arm.n_links} links, gravity {arm.gravity:.4g} m/s²",
        ["", *imported.joints],
        rows,
        ["Our q = signs·(the file's q) + offsets.", *imported.notes],
    )


def picture(imported: ImportedArm) -> bytes:
    """A PNG of the file's zero pose, or the nearest between the stops, with the hand marked."""
    arm = imported.arm
    q = np.clip(imported.offsets, arm.min_angle, arm.max_angle)
    with TaskSetup(OWN_ARM_ENVS["reach"], arm).make(render_mode="rgb_array") as env:
        with warnings.catch_warnings(action="ignore"):  # no controller has to start from this pose
            env.reset(seed=0, options={"q": q, "target": arm.hand(q)})
        Image.fromarray(env.render()).save(png := io.BytesIO(), "png")
    return png.getvalue()


def _cell(value: float) -> str:
    return f"{value:.5g}" if np.isfinite(value) else "none"
