"""A user's Stable-Baselines3 model. Its files are pickles: loading them runs their code."""

import functools
import io
import json
import pickle
import re
import zipfile
from pathlib import Path
from typing import Any

from agents.learned.policy_file import DESCRIPTION, read_policy
from benchmarks.ground.console import extras
from benchmarks.ground.contenders.contender import Contender, Entry, UnfitError
from benchmarks.ground.tasks.task import OWN_ARM_ENV, Task
from benchmarks.ground.workers.pool import Guard


class Normalized:
    """A model behind the `VecNormalize` that it was trained with."""

    def __init__(self, model: Any, normalization: Any) -> None:
        self._model, self._normalization = model, normalization

    def predict(self, observation: Any, *arguments: Any, **options: Any) -> Any:
        normalized = self._normalization.normalize_obs(observation)
        return self._model.predict(normalized, *arguments, **options)


def with_normalization(agent: Any) -> Any:
    normalization = getattr(agent, "get_vec_normalize_env", lambda: None)()
    return agent if normalization is None else Normalized(agent, normalization)


def from_zip(name: str, path: Path) -> Contender:
    extras.require("rl", f"Loading {path}")
    content, statistics = path.read_bytes(), _normalization_file(path)
    saved = statistics.read_bytes() if statistics else None
    build = functools.partial(_build, _algorithm(path), content, saved)
    space = _load(_algorithm(path), content).observation_space
    described = (path.parent / DESCRIPTION).exists() and path.name == "model.zip"
    arm = read_policy(path.parent).arm if described else None

    def entries(task: Task) -> list[Entry]:
        if arm not in (None, task.arm) or space != task.make().observation_space:
            raise UnfitError(f"{path} was trained on another arm, or on other observations")
        notes = [f"normalised by {statistics.name}" if statistics else "no normalisation found"]
        if arm is None and task.env == OWN_ARM_ENV:
            notes.append("the file does not say that it was trained on this arm")
        return [Entry(build, note="; ".join(notes))]

    return Contender(name, entries, guard=Guard.ISOLATE)


def _normalization_file(model: Path) -> Path | None:
    """By the names that `train`, SB3's docs, its CheckpointCallback and the RL Zoo use."""
    checkpoint = re.sub(r"_(\d+_steps)$", r"_vecnormalize_\1", model.stem)
    names = [
        f"{model.stem}_vecnormalize",
        "vecnormalize",
        "vec_normalize",
        f"{model.stem}/vecnormalize",
    ]
    names = [checkpoint, *names] if checkpoint != model.stem else names
    return next(filter(Path.is_file, (model.parent / f"{name}.pkl" for name in names)), None)


def _algorithm(path: Path) -> str:
    """A zip does not name its algorithm, but each family saves a setting that no other has."""
    try:
        with zipfile.ZipFile(path) as archive:
            settings = json.loads(archive.read("data"))
    except (zipfile.BadZipFile, KeyError, ValueError):
        raise ValueError(f"{path} is no Stable-Baselines3 model, or is cut short") from None
    marks = {"clip_range": "PPO", "target_entropy": "SAC", "policy_delay": "TD3", "vf_coef": "A2C"}
    for mark, algorithm in marks.items():
        if mark in settings:
            return algorithm
    raise ValueError(f"{path} is not PPO, A2C, SAC, TD3 or DDPG: load it in a factory of your own")


def _load(algorithm: str, content: bytes) -> Any:
    import stable_baselines3

    # A replay buffer is of no use here, and a hindsight one would ask for an environment.
    unused: dict[str, Any] = {
        "buffer_size": 1,
        "replay_buffer_class": None,
        "replay_buffer_kwargs": {},
    }
    loader = getattr(stable_baselines3, algorithm)
    return loader.load(io.BytesIO(content), device="cpu", custom_objects=unused)


def _build(algorithm: str, content: bytes, statistics: bytes | None, env: Any) -> Any:
    model = _load(algorithm, content)
    return Normalized(model, pickle.loads(statistics)) if statistics else model
