"""Which `VecNormalize` statistics an SB3 model was trained with, if any.

A model's file does not name them. But it keeps its last observations, which show whether they were
normalised. Only the statistics that were saved at the same moment reproduce them.
"""

import json
import pickle
import re
import warnings
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from arm_envs.mechanics.serial_arm import SerialArm
from arm_envs.task.observation import Layout
from arm_envs.user_code import unmasked

NONE = "none"
_STATE = "observation"  # a goal environment's key, and our name for a whole flat observation
_CHECKPOINT = r"_(\d+_steps)$"
_SHARED_NAMES = ("vecnormalize.pkl", "vec_normalize.pkl")


def saw_normalized(model: Any, arm: SerialArm | None) -> bool:
    """Whether the model's last observations show that some part of them was normalised."""
    return any(_evidence(model, arm).values())


def _evidence(model: Any, arm: SerialArm | None) -> dict[str, bool]:
    """Whether each part of the observations was normalised, for the parts that show it."""
    if arm is None:  # the observations are a user's own, and could hold any values
        return {}
    seen, n = _parts(getattr(model, "_last_obs", None)), arm.n_links
    state = seen.get(_STATE, np.empty(0))
    if state.ndim != 2 or state.shape[1] < 2 * n:
        return {}
    if arm.is_spatial:
        layout = Layout.with_target(n, 3)
        q, target, error = (state[:, layout[name]] for name in ("q", "target", "error"))
        return {_STATE: not np.allclose(target - error, arm.hand(q), atol=1e-4 * arm.reach)}
    cos, sin = state[:, :n], state[:, n : 2 * n]
    if not np.allclose(np.hypot(cos, sin), 1, atol=1e-4):
        return {_STATE: True}
    # With a VecNormalize, an off-policy model also keeps the same observations raw.
    original = _parts(getattr(model, "_last_original_obs", None))
    if np.array_equal(original.get(_STATE, ()), state):
        return {key: not np.array_equal(original[key], seen[key]) for key in seen}
    if "achieved_goal" not in seen:
        return {_STATE: False}
    is_hand = np.allclose(seen["achieved_goal"], arm.hand(np.arctan2(sin, cos)), atol=1e-3)
    return {_STATE: False, "achieved_goal": not is_hand}


def _parts(observations: Any) -> dict[str, np.ndarray]:
    if observations is None:
        return {}
    return observations if isinstance(observations, dict) else {_STATE: np.asarray(observations)}


def _normalized_parts(statistics: Any) -> list[str]:
    return (vars(statistics).get("norm_obs_keys") or [_STATE]) if statistics.norm_obs else []


def _agrees(parts: list[str], evidence: dict[str, bool]) -> bool:
    return all((key in parts) == normalized for key, normalized in evidence.items())


def choose(path: Path, model: Any, arm: SerialArm | None, named: str | None) -> Path | None:
    """The statistics for the model at `path`: those `named`, or else those found beside it."""
    evidence = _evidence(model, arm)
    if named is None:
        is_raw = evidence and evidence == dict.fromkeys(_parts(model._last_obs), False)
        return None if is_raw else _find(path, model, evidence)
    chosen = None if named.lower() == NONE else Path(named).expanduser()
    if not _agrees(_normalized_parts(_read(chosen, model)) if chosen else [], evidence):
        kind = "normalised" if any(evidence.values()) else "raw"
        warnings.warn(
            f"{path} was trained on {kind} observations: check statistics={named}", stacklevel=1
        )
    return chosen


def _find(path: Path, model: Any, evidence: dict[str, bool]) -> Path | None:
    by_tools = [*filter(Path.is_file, _where_tools_save(path))]
    names = f"{path.stem}_vecnormalize.pkl", f"{path.stem}/vecnormalize.pkl", *_SHARED_NAMES
    by_hand = [file for name in names if (file := path.parent / name).is_file()]
    required, fitting = any(evidence.values()), []
    for file in by_tools + by_hand:
        try:
            statistics = _read(file, model)
        except ValueError:
            fitting += (
                [file] if required or not evidence else []
            )  # so that its error is raised below
            continue
        if (parts := _normalized_parts(statistics)) and _agrees(parts, evidence):
            if _saved_together(statistics, model):
                return file
            fitting.append(file)
    advice = f"Name its statistics, as in {path}:statistics=FILE.pkl"
    for file in fitting:
        shared = file in map(path.with_name, _SHARED_NAMES)
        if shared and (other := _another_training(path)):
            raise ValueError(f"{file} may belong to {other.name}, not {path.name}. {advice}")
        _read(file, model)
        if file not in by_tools:
            warnings.warn(
                f"Using {file}, which was not saved with the model. {advice}", stacklevel=1
            )
        return file
    if required:
        raise ValueError(f"{path} was trained on normalised observations. {advice}")
    return None


def _where_tools_save(path: Path) -> list[Path]:
    """These save in the middle of a step, so that only the name ties the two files together."""
    files = []
    if re.search(_CHECKPOINT, path.stem):  # CheckpointCallback(save_vecnormalize=True)
        files.append(path.with_name(re.sub(_CHECKPOINT, r"_vecnormalize_\1.pkl", path.stem)))
    if re.fullmatch(r"best_model|rl_model_\d+_steps", path.stem):
        # The RL Zoo keeps one file for all of a run's models, under the environment's name.
        zoo = [*path.parent.glob("*-v[0-9]*/vecnormalize.pkl")]
        files += zoo if len(zoo) == 1 else []
    return files


def _saved_together(statistics: Any, model: Any) -> bool:
    if model._last_obs is None or vars(statistics).get("old_obs") is None:
        return False
    theirs, ours = _flat(statistics.normalize_obs(statistics.old_obs)), _flat(model._last_obs)
    return theirs.shape == ours.shape and bool(np.allclose(theirs, ours, atol=1e-6))


def _flat(observations: Any) -> np.ndarray:
    return np.hstack([part for _, part in sorted(_parts(observations).items())])


def _another_training(path: Path) -> Path | None:
    """A model beside this one whose training began at another time. Nothing is unpickled."""
    ours = read_settings(path).get("start_time")
    for other in sorted(path.parent.glob("*.zip")):
        if (settings := read_settings(other)) and settings.get("start_time") != ours:
            return other
    return None


def read_settings(path: Path) -> dict[str, Any]:
    """What an SB3 file says of its model in plain JSON. It is empty for any other file."""
    try:
        with zipfile.ZipFile(path) as archive:
            return dict(json.loads(archive.read("data")))
    except (OSError, zipfile.BadZipFile, zlib.error, KeyError, TypeError, ValueError):
        return {}


def _read(file: Path, model: Any) -> Any:
    from stable_baselines3.common.preprocessing import get_obs_shape
    from stable_baselines3.common.vec_env import VecNormalize

    content = file.read_bytes()
    try:
        with unmasked():
            statistics = pickle.loads(content)
    except Exception:
        statistics = None
    if not isinstance(statistics, VecNormalize):
        raise ValueError(f"{file} is not what VecNormalize.save writes, or is cut short")
    if get_obs_shape(statistics.observation_space) != get_obs_shape(model.observation_space):
        raise ValueError(f"{file} holds the statistics of other observations than the model's")
    return statistics
