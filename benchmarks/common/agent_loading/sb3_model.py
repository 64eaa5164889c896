"""A user's Stable-Baselines3 model. Its files are pickles: loading them runs their code."""

import base64
import functools
import io
import json
import pickle
import zipfile
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
from gymnasium.spaces import Box

import agents
from agents.learned import outputs
from agents.learned.policy_file import DESCRIPTION, read_policy
from agents.loading import UnfitError
from arm_envs import extras
from arm_envs.mechanics.serial_arm import SerialArm
from arm_envs.task.definition import TaskDefinition
from arm_envs.user_code import unmasked
from benchmarks.common.agent_loading import sb3_statistics
from benchmarks.common.agent_loading.named_agent import Entry, NamedAgent
from benchmarks.common.agent_loading.policy_task import require_task
from benchmarks.common.tasks import TaskSetup, stock_arm_of

# The other settings are only for training, and may need packages that are not installed here.
_NEEDED = ("policy_class", "policy_kwargs", "observation_space", "action_space", "use_sde")
_LAST_SEEN = ("_last_obs", "_last_original_obs")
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
    if problem := _action_space_mismatch(agent, env):
        raise ValueError(f"The model {problem}")
    if (normalization := agent.get_vec_normalize_env()) is not None:
        return Normalized(agent, normalization)
    if sb3_statistics.saw_normalized(agent, _observed_arm(env.unwrapped.definition)):
        raise ValueError(
            "An SB3 model that was trained on normalised observations has no VecNormalize. "
            "Load it with one as its env, or give it as MODEL.zip:statistics=FILE.pkl"
        )
    return agent


def from_zip(name: str, path: Path, named_statistics: str | None) -> NamedAgent:
    extras.require("rl", f"Loading {path}")
    content = path.read_bytes()
    if not sb3_statistics.read_settings(path):
        raise ValueError(f"{path} is no Stable-Baselines3 model, or is cut short")
    try:
        with unmasked():
            model = _load(content)
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and "sb3_contrib" in str(error.name):
            raise ValueError(f"{path} needs: pip install sb3-contrib") from None
        raise ValueError(f"The policy in {path} does not load ({error}). {_OWN_FACTORY}") from None
    described = (path.parent / DESCRIPTION).exists() and path.name == "model.zip"
    policy = read_policy(path.parent) if described else None

    @functools.cache  # called only for a task that fits, as it has to interpret observations
    def entry(on: SerialArm | None) -> Entry:
        file = sb3_statistics.choose(path, model, on, named_statistics)
        build = functools.partial(_build, content, file.read_bytes() if file else None)
        shown = file and (file.relative_to(path.parent) if named_statistics is None else file)
        return Entry(build, note=f"normalised by {shown}" if file else "not normalised")

    def entries(task: TaskSetup) -> list[Entry]:
        env = task.make()
        if policy:
            require_task(str(path), [policy], task)
        if policy and policy.action != task.action:
            raise UnfitError(f"{path} was trained with --action {policy.action}")
        if policy and outputs.is_relative(task.definition):
            raise UnfitError(f"{path} gives steps from the joints' angles: give its folder instead")
        if (
            policy and not policy.arm.describes(task.arm)
        ) or model.observation_space != env.observation_space:
            raise UnfitError(f"{path} was trained on another arm, or on other observations")
        if policy and not policy.is_for(task.definition):
            raise UnfitError(f"{path} was trained on the task {policy.task}, not on {task.name}")
        if problem := _action_space_mismatch(model, env):
            raise UnfitError(f"{path} {problem}")
        chosen = entry(_observed_arm(task.definition))
        if not (policy or (task.arm == stock_arm_of(task.env) and task.action == "torque")):
            caveat = "the file does not say that it was trained on this arm"
            caveat += " and task" if task.user_task else ""
            caveat += " with position servos" if task.action == "position" else ""
            return [chosen._replace(note=f"{chosen.note}; {caveat}")]
        return [chosen]

    return NamedAgent(name, entries, is_ours=False, isolated=True)


def _observed_arm(task: TaskDefinition) -> SerialArm | None:
    """The arm, if the observations have parts that only raw ones keep consistent."""
    return task.arm if "cos" in task.layout or "error" in task.layout else None


def _action_space_mismatch(model: Any, env: Any) -> str | None:
    theirs, ours = model.action_space, env.action_space
    alike = isinstance(theirs, Box) and theirs.shape == ours.shape
    if alike and np.allclose([theirs.low, theirs.high], [ours.low, ours.high]):
        return None
    return (
        f"was trained with the action space {theirs}, not {ours}: "
        "convert its actions in an agent of your own"
    )


def _load(content: bytes) -> SimpleNamespace:
    """The model's `policy`, which is all that acts, and the settings that we need.

    No algorithm is built, so this works for all of them, with no buffer, schedule or environment.
    """
    import torch
    from stable_baselines3.common.policies import ActorCriticPolicy

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        settings = json.loads(archive.read("data"))
        weights = torch.load(io.BytesIO(archive.read("policy.pth")), "cpu", weights_only=True)
    model = SimpleNamespace(**{key: _restored(settings.get(key)) for key in _NEEDED + _LAST_SEEN})
    arguments, options = [model.observation_space, model.action_space], model.policy_kwargs or {}
    if "n_delta" not in settings:  # ARS alone gives its policy no learning rate
        arguments.append(lambda _: 1e-3)
    if issubclass(model.policy_class, ActorCriticPolicy):  # the others have it in their options
        options["use_sde"] = model.use_sde
    model.policy = model.policy_class(*arguments, **options)
    model.policy.load_state_dict(weights)
    return model


def _restored(setting: Any) -> Any:
    """SB3's own reader drops what fails to unpickle, which could change the policy's activation."""
    if isinstance(setting, dict) and ":serialized:" in setting:
        return pickle.loads(base64.b64decode(setting[":serialized:"]))
    return setting


def _build(content: bytes, statistics: bytes | None, env: Any) -> Any:
    policy = _load(content).policy
    return Normalized(policy, pickle.loads(statistics)) if statistics else policy
