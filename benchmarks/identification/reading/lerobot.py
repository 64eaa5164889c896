"""A LeRobot dataset's folder, in its formats 2 and 3, which keep their frames alike."""

import json
import math
from pathlib import Path

import numpy as np

from arm_envs import checks
from arm_envs.compiled.jit import Floats
from arm_envs.extras import require
from arm_envs.text import decode_text
from benchmarks.identification.reading.table import Table, joint_order, other_joints

_TICK = math.tau / 4096  # rad
_DIRECTIONS = {0: 1, 1: -1}  # by drive_mode
_EPISODES_APART = 3600.0  # s, so that none seems to go on from the last


def read_dataset(
    folder: Path,
    names: list[str],
    joints: tuple[str, ...],
    unit: str | None,
    calibration: Path | None,
) -> Table:
    """With these `names` for the time, each joint's angle, and each one's set-point."""
    require("lerobot", "A LeRobot dataset")
    import pyarrow.parquet

    files = sorted(folder.glob("data/*/[!.]*.parquet"))
    if not files:
        raise ValueError("give CSV files, or the folder of a LeRobot dataset, with data and meta")

    def column(key: str) -> Floats:
        """(frames, values). Other columns are not read, since they may hold images."""
        cells = pyarrow.parquet.read_table(files, columns=[key])[key]
        return np.vstack(cells.to_numpy(), dtype=float)

    def of_joints(key: str) -> Floats:
        logged = info["features"][key]["names"] or ()
        logged = tuple(logged["motors"] if isinstance(logged, dict) else logged)
        if not (order := joint_order(joints, logged)):
            raise other_joints(joints, logged)
        return column(key)[:, order]

    try:
        info = json.loads(decode_text((folder / "meta/info.json").read_bytes()))
        if not info["codebase_version"].startswith(("v2.", "v3.")):
            raise ValueError(f"it has format {info['codebase_version']}; only 2 and 3 can be read")
        angles = of_joints("observation.state")
        setpoints = of_joints("action")
        rate = checks.number("fps", info["fps"], 0, above=True)
    except (json.JSONDecodeError, LookupError, TypeError, AttributeError) as error:
        raise ValueError(f"meta/info.json is damaged, or lacks a key: {error}") from None
    if calibration:
        scales = _percents(calibration, joints)
        angles *= scales
        setpoints = scales * setpoints.clip(-100, 100)  # as LeRobot sends them
    elif not unit:
        steps = [f"{np.diff(np.unique(each)).min(initial=np.inf):.3f}" for each in angles.T]
        raise ValueError(
            "a dataset does not state its unit. If the robot was recorded with use_degrees=True, "
            "the default of LeRobot 0.4.4, give --angle-unit deg. Otherwise its angles run from "
            "-100 to 100: give --calibration with the follower's file, from "
            "~/.cache/huggingface/lerobot/calibration/robots. In degrees, all of an SO-101's "
            f"angles move in steps of 0.088, and these move in steps of {', '.join(steps)}"
        )
    time = column("frame_index") / rate + _EPISODES_APART * column("episode_index")
    columns = dict(zip(names, np.hstack([time, angles, setpoints]).T, strict=True))
    blank = dict.fromkeys(names, "")
    return Table(str(folder), np.arange(len(time)), columns, blank, blank | {names[0]: "s"})


def _percents(path: Path, joints: tuple[str, ...]) -> Floats:
    """The rad in one unit of -100 to 100, in the direction of LeRobot's degrees."""
    try:
        motors = json.loads(decode_text(path.read_bytes()))
        ticks = [
            checks.number("range", motor["range_max"] - motor["range_min"], 1, 4096)
            * _DIRECTIONS[motor.get("drive_mode", 0)]
            for motor in map(motors.get, joints)
        ]
    except (ValueError, TypeError, AttributeError, KeyError):
        raise ValueError(
            f"{path} is not LeRobot's calibration: JSON with a range_min, a larger range_max and "
            f"any drive_mode of 0 or 1, for each of {', '.join(joints)}"
        ) from None
    return _TICK * np.array(ticks) / 200
