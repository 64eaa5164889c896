"""A user's Stable-Baselines3 model. Its files are pickles: loading them runs their code."""

import functools
import importlib.util
import io
import pickle
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium.spaces import Box

import agents
from agents.learned.policy_file import DESCRIPTION, read_policy
from benchmarks.ground.console import extras
from benchmarks.ground.console.interrupts import unmasked
from benchmarks.ground.contenders import sb3_statistics
from benchmarks.ground.contenders.contender import Contender, Entry, UnfitError
from benchmarks.ground.tasks.task import OWN_ARM_ENVS, Task
from benchmarks.ground.workers.pool import Guard

# By a setting, or the module of the policy. sb3-contrib's come first: they have the others' too.
_MARKS = {
    "cg_max_steps": "TRPO",
    "top_quantiles_to_drop_per_net": "TQC",
    "sb3_contrib.common.recurrent": "RecurrentPPO",
    "clip_range": "PPO",
    "target_entropy": "SAC",
    "policy_delay": "TD3",
    "vf_coef": "A2C",
}
_CONTRIB = ("TRPO", "TQC", "RecurrentPPO")
_OWN_FACTORY = "Load it in a function of your own, and give that as module:factory"


class Normalized:
    """A model behind the `VecNormalize` that it was trained with."""

    def __init__(self, model: Any, normalization: Any) -> None:
        self._model, self._normalization = model, normalization

    def predict(self, observation: Any, *arguments: Any, **options: Any) -> Any:
        normalized = self._normalization.normalize_obs(observation)
        return self._model.predict(normalized, *arguments, **options)


def prepared(agent: Any, env: Any) -> Any:
    """A user's agent. If it is an SB3 model, it is checked, and gets its own normalisation."""
    if isinstance(agent, agents.Shield):
        prepared(agent.agent, env)  # for its checks: a shield normalises by itself
    if not hasattr(agent, "get_vec_normalize_env"):
        return agent
    if problem := _other_actions(agent, env):
        raise ValueError(f"The model {problem}")
    if (normalization := agent.get_vec_normalize_env()) is not None:
        return Normalized(agent, normalization)
    if sb3_statistics.saw_raw_observations(agent) is False:
        warnings.warn(
            "An SB3 model that was trained on normalised observations has no VecNormalize. "
            "Load it with one as its env, or give it as MODEL.zip:statistics=FILE.pkl",
            stacklevel=1,
        )
    return agent


def from_zip(name: str, path: Path, named_statistics: str | None) -> Contender:
    extras.require("rl", f"Loading {path}")
    content, algorithm = path.read_bytes(), _algorithm(path)
    try:
        with unmasked():
            model = _load(algorithm, content)
    except Exception as error:
        raise ValueError(f"{path} does not load as {algorithm} ({error}). {_OWN_FACTORY}") from None
    described = (path.parent / DESCRIPTION).exists() and path.name == "model.zip"
    arm = read_policy(path.parent).arm if described else None

    @functools.cache  # only once it fits a task: its observations mean nothing to us before
    def entry() -> Entry:
        file = sb3_statistics.choose(path, model, named_statistics)
        build = functools.partial(_build, algorithm, content, file.read_bytes() if file else None)
        shown = file and (file.relative_to(path.parent) if named_statistics is None else file)
        return Entry(build, note=f"normalised by {shown}" if file else "not normalised")

    def entries(task: Task) -> list[Entry]:
        env = task.make()
        if arm not in (None, task.arm) or model.observation_space != env.observation_space:
            raise UnfitError(f"{path} was trained on another arm, or on other observations")
        if problem := _other_actions(model, env):
            raise UnfitError(f"{path} {problem}")
        if arm is None and task.env in OWN_ARM_ENVS.values():
            doubt = "the file does not say that it was trained on this arm"
            return [entry()._replace(note=f"{entry().note}; {doubt}")]
        return [entry()]

    return Contender(name, entries, guard=Guard.ISOLATE)


def _other_actions(model: Any, env: Any) -> str | None:
    theirs, ours = model.action_space, env.action_space
    alike = isinstance(theirs, Box) and theirs.shape == ours.shape
    if alike and np.allclose([theirs.low, theirs.high], [ours.low, ours.high]):
        return None
    return (
        f"was trained with the action space {theirs}, not {ours}: "
        "convert its actions in an agent of your own"
    )


def _algorithm(path: Path) -> str:
    """A zip does not name its algorithm, but each saves a setting that tells it from the rest."""
    if not (settings := sb3_statistics.read_settings(path)):
        raise ValueError(f"{path} is no Stable-Baselines3 model, or is cut short")
    policy = settings.get("policy_class")
    home = str(policy.get("__module__")) if isinstance(policy, dict) else ""
    found = next((name for mark, name in _MARKS.items() if mark in settings or mark in home), None)
    if found in _CONTRIB:
        if importlib.util.find_spec("sb3_contrib") is None:
            raise ValueError(f"{path} is a {found} model, which needs: pip install sb3-contrib")
    elif found is None or home.startswith(("sb3_contrib.", "sbx.")):
        known = ", ".join(["DDPG", *sorted(_MARKS.values())])
        raise ValueError(f"{path} is none of {known}. {_OWN_FACTORY}")
    return str(found)


def _load(algorithm: str, content: bytes) -> Any:
    # A replay buffer is of no use here, and a hindsight one would ask for an environment.
    unused: dict[str, Any] = {
        "buffer_size": 1,
        "replay_buffer_class": None,
        "replay_buffer_kwargs": {},
    }
    library = importlib.import_module(
        "sb3_contrib" if algorithm in _CONTRIB else "stable_baselines3"
    )
    loader = getattr(library, algorithm)
    return loader.load(io.BytesIO(content), device="cpu", custom_objects=unused)


def _build(algorithm: str, content: bytes, statistics: bytes | None, env: Any) -> Any:
    model = _load(algorithm, content)
    return Normalized(model, pickle.loads(statistics)) if statistics else model
