"""Which `VecNormalize` statistics an SB3 model was trained with, if any.

A model's file does not name them. But it keeps its last observations, which show whether they were
normalised, and which only the statistics saved at that same moment reproduce.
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

from benchmarks.ground.console.interrupts import unmasked

NONE = "none"
_CHECKPOINT = r"_(\d+_steps)$"
_SHARED_NAMES = ("vecnormalize.pkl", "vec_normalize.pkl")


def saw_raw_observations(model: Any) -> bool | None:
    """Raw ones start with cosines and sines. None if the model keeps none."""
    if (seen := getattr(model, "_last_obs", None)) is None:
        return None
    seen = seen.get("observation", ()) if isinstance(seen, dict) else seen
    (n,) = model.action_space.shape
    if np.ndim(seen) != 2 or seen.shape[1] < 2 * n:
        return None
    return bool(np.allclose(np.hypot(seen[:, :n], seen[:, n : 2 * n]), 1, atol=1e-4))


def choose(path: Path, model: Any, named: str | None) -> Path | None:
    """The statistics for the model at `path`: those `named`, or else those found beside it."""
    raw = saw_raw_observations(model)
    if named is None:
        return None if raw else _find(path, model, required=raw is False)
    chosen = None if named.lower() == NONE else Path(named).expanduser()
    if raw is (chosen is not None and _read(chosen, model).norm_obs):
        kind = "raw" if raw else "normalised"
        warnings.warn(
            f"{path} was trained on {kind} observations: check statistics={named}", stacklevel=1
        )
    return chosen


def _find(path: Path, model: Any, required: bool) -> Path | None:
    by_tools = [*filter(Path.is_file, _where_tools_save(path))]
    names = f"{path.stem}_vecnormalize.pkl", f"{path.stem}/vecnormalize.pkl", *_SHARED_NAMES
    by_hand = [file for name in names if (file := path.parent / name).is_file()]
    for file in by_tools + by_hand:
        if _saved_together(file, model):
            return file
    mend = f"Name its statistics, as in {path}:statistics=FILE.pkl"
    for file in by_tools + by_hand:
        shared = file in map(path.with_name, _SHARED_NAMES)
        if shared and (stranger := _another_training(path)):
            raise ValueError(f"{file} may belong to {stranger.name}, not {path.name}. {mend}")
        _read(file, model)
        if file not in by_tools:
            warnings.warn(f"Using {file}, which was not saved with the model. {mend}", stacklevel=1)
        return file
    if required:
        raise ValueError(f"{path} was trained on normalised observations. {mend}")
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


def _saved_together(file: Path, model: Any) -> bool:
    try:
        statistics = _read(file, model)
    except ValueError:
        return False
    if model._last_obs is None or getattr(statistics, "old_obs", None) is None:
        return False
    theirs, ours = _flat(statistics.normalize_obs(statistics.old_obs)), _flat(model._last_obs)
    return theirs.shape == ours.shape and bool(np.allclose(theirs, ours, atol=1e-6))


def _flat(observations: Any) -> np.ndarray:
    if isinstance(observations, dict):
        return np.hstack([observations[key] for key in sorted(observations)])
    return np.asarray(observations)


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
