"""A user's Stable-Baselines3 model. Its files are pickles: loading them runs their code."""

import base64
import functools
import io
import itertools
import json
import pickle
import re
import warnings
import zipfile
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np
from gymnasium.spaces import Box

import agents
from agents.environment import UnfitError, model_of, observation_space_of
from agents.learned import outputs
from agents.learned.policy_file import DESCRIPTION, read_policy
from agents.loading import fitting_policies, policy_files
from arm_envs import extras
from arm_envs.envs.common import spaces
from arm_envs.envs.goal import join_goals
from arm_envs.task.definition import TaskDefinition
from arm_envs.user_code import unmasked

if TYPE_CHECKING:
    from stable_baselines3.common.vec_env import VecNormalize

# The other settings are only for training, and may need packages that are not installed here.
_NEEDED = ("policy_class", "policy_kwargs", "observation_space", "action_space", "use_sde")
_PROGRESS = ("_last_obs", "_last_original_obs", "seed", "start_time", "num_timesteps")
_CHECKPOINT = re.compile(r"(.*)_(\d+_steps)")


class Normalized:
    """A model behind the `VecNormalize` that it was trained with."""

    def __init__(self, model: Any, normalization: "VecNormalize") -> None:
        self._model = model
        self._normalization = normalization

    def predict(self, observation: Any, *arguments: Any, **options: Any) -> Any:
        normalized = self._normalization.normalize_obs(observation)
        return self._model.predict(normalized, *arguments, **options)


def prepared(agent: Any, task: TaskDefinition) -> object:
    """A user's agent. If it is an SB3 model, it is checked, and gets its own normalisation."""
    if isinstance(agent, agents.Shield):
        prepared(agent.agent, task)  # for its checks: a shield normalises by itself
    if not hasattr(agent, "get_vec_normalize_env"):
        return agent
    _require_action_space("The model", agent, task)
    if (normalization := agent.get_vec_normalize_env()) is not None:
        return Normalized(agent, normalization)
    if saw_normalized(agent, task):
        raise ValueError(
            "An SB3 model that was trained on normalised observations has no VecNormalize. "
            "Load it with one as its env, or give it as MODEL.zip:statistics=FILE.pkl"
        )
    return agent


def files_of(path: Path) -> list[Path]:
    """A zip, or those in a folder and its subfolders, unless `train` wrote policies there."""
    if not path.is_dir():
        return [path] if path.suffix.lower() == ".zip" else []
    if policy_files(path):
        return []
    return sorted([*path.glob("[!.]*.zip"), *path.glob("*/[!.]*.zip")])


def seeds_of(files: list[Path], statistics: str) -> dict[int, "SavedModel"]:
    """The runs of one training, by their seeds, or by their places if any has none."""
    models = [SavedModel(file, statistics) for file in files]
    for first, second in itertools.combinations(models, 2):
        if first.run == second.run or first.design != second.design:
            raise ValueError(
                f"{first.path} and {second.path} are not two seeds of one training. Keep one "
                "model of each seed in the folder, or give the files one by one"
            )
    seeds = [model.seed for model in models]
    return dict(sorted(enumerate(models) if None in seeds else zip(seeds, models, strict=True)))


class SavedModel:
    """A model's zip, and the file of its `VecNormalize` statistics if the user has named one."""

    def __init__(self, path: Path, statistics: str) -> None:
        extras.require("rl", f"Loading {path}")
        self.path = path
        self._named = statistics
        self._content = path.read_bytes()
        try:
            with unmasked():
                self._model = _load(self._content)
        except (zipfile.BadZipFile, KeyError):
            raise ValueError(f"{path} is no Stable-Baselines3 model, or is cut short") from None
        except Exception as error:
            if isinstance(error, ModuleNotFoundError) and "sb3_contrib" in str(error.name):
                raise ValueError(f"{path} needs: pip install sb3-contrib") from None
            raise ValueError(
                f"The policy in {path} does not load ({error}). "
                "Load it in a function of your own, and give that as module:factory"
            ) from None
        self.seed = self._model.seed
        self.steps = self._model.num_timesteps
        # What the checkpoints of one run share, and what the runs of one training share.
        self.run = self._model.start_time if self.seed is None else self.seed
        self.design = repr(self._model.policy)
        is_ours = path.name == "model.zip" and path.with_name(DESCRIPTION).exists()
        self._policy = read_policy(path.parent) if is_ours else None

    def builder_for(self, env: object) -> tuple[Callable[[object], object], str]:
        """A function that builds the agent, and a note on it. An unfit model is refused."""
        _, dt, _, task = model_of(env)
        path = self.path
        if self._policy:
            fitting_policies(str(path), [self._policy], task, dt)
        if self._policy and outputs.settings_for(task, dt) is not None:
            raise UnfitError(f"{path} gives steps from the joints' angles: give its folder instead")
        if self._model.observation_space != observation_space_of(env):
            raise UnfitError(f"{path} was trained on another arm, or on other observations")
        _require_action_space(str(path), self._model, task)

        file = self._statistics_file(saw_normalized(self._model, task))
        note = f"normalised by {file.name}" if file else "not normalised"
        if not self._policy:
            note += "; a zip does not say for which arm, task and kind of action it was trained"
        return functools.partial(_build, self._content, file.read_bytes() if file else None), note

    def _statistics_file(self, normalized: bool | None) -> Path | None:
        """`normalized` is what the model shows of its observations, if anything."""
        path = self.path
        if self._named:
            file = None if self._named.lower() == "none" else Path(self._named).expanduser()
            if normalized not in (None, bool(file and self._read(file).norm_obs)):
                kind = "normalised" if normalized else "raw"
                message = f"{path} was trained on {kind} observations: check its statistics="
                warnings.warn(message, stacklevel=1)
            return file
        if normalized is False:
            return None
        by_tools = self._where_tools_save()
        names = f"{path.stem}_vecnormalize.pkl", "vecnormalize.pkl", "vec_normalize.pkl"
        may_be = False
        for file in filter(Path.is_file, [*by_tools, *map(path.with_name, names)]):
            if (statistics := self._read(file)).norm_obs:
                if file in by_tools or _saved_together(statistics, self._model):
                    return file
                may_be = True
        if normalized or may_be:
            raise ValueError(
                f"{path} {'was' if normalized else 'may have been'} trained on normalised "
                f"observations. Name its statistics, as in {path}:statistics=FILE.pkl, or =none"
            )
        return None

    def _where_tools_save(self) -> list[Path]:
        """These save in the middle of a step, so that only the name ties the two files together."""
        path = self.path
        if self._policy:
            return [path.with_name("vecnormalize.pkl")]
        files = []
        if match := _CHECKPOINT.fullmatch(path.stem):  # CheckpointCallback(save_vecnormalize=True)
            files.append(path.with_name(f"{match[1]}_vecnormalize_{match[2]}.pkl"))
        # The RL Zoo keeps one file for all of a run's models, under the environment's name.
        zoo = list(path.parent.glob("*-v[0-9]*/vecnormalize.pkl"))
        if len(zoo) == 1 and re.fullmatch(r"best_model|rl_model_\d+_steps", path.stem):
            return files + zoo
        return [*files, path.with_suffix("") / "vecnormalize.pkl"]

    def _read(self, file: Path) -> "VecNormalize":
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
        ours = get_obs_shape(self._model.observation_space)
        if get_obs_shape(statistics.observation_space) != ours:
            raise ValueError(f"{file} holds the statistics of other observations than the model's")
        return statistics


def saw_normalized(model: Any, task: TaskDefinition) -> bool | None:
    """Whether the last observations that a model keeps were normalised, if they show it.

    Only raw ones keep their parts consistent. A user's own observations could hold any values.
    """
    seen = getattr(model, "_last_obs", None)
    layout = task.layout
    if seen is None or not ("cos" in layout or "error" in layout):
        return None
    has_goals = isinstance(seen, dict)
    state = seen.get("observation") if has_goals else seen
    if state is None or state.shape[-1] < layout["dq"].stop:
        return None
    if "cos" in layout:
        cos = state[:, layout["cos"]]
        sin = state[:, layout["sin"]]
        is_raw = np.allclose(np.hypot(cos, sin), 1, atol=1e-4)
        q = np.arctan2(sin, cos)
    else:
        q = state[:, layout["q"]]
        flat = _flat(seen)
        hand = flat[:, layout["target"]] - flat[:, layout["error"]]
        is_raw = np.allclose(hand, task.arm.hand(q), atol=1e-4 * task.arm.reach)
    if not (is_raw and has_goals):
        return not is_raw
    # A VecNormalize may take some of the keys alone. With one, an off-policy model keeps all raw.
    original = getattr(model, "_last_original_obs", None)
    if original and np.array_equal(original["observation"], state):
        return not np.array_equal(_flat(original), _flat(seen))
    return None if np.allclose(seen["achieved_goal"], task.arm.hand(q), atol=1e-3) else True


def _saved_together(statistics: "VecNormalize", model: SimpleNamespace) -> bool:
    """Only the statistics of that very moment reproduce a model's last observations."""
    raw = vars(statistics).get("old_obs")
    if model._last_obs is None or raw is None:
        return False
    theirs = _flat(statistics.normalize_obs(raw))
    ours = _flat(model._last_obs)
    return theirs.shape == ours.shape and np.allclose(theirs, ours, atol=1e-6)


def _flat(observations: Any) -> np.ndarray:
    return join_goals(observations) if isinstance(observations, dict) else observations


def _require_action_space(name: str, model: Any, task: TaskDefinition) -> None:
    theirs = model.action_space
    _, ours = spaces(task)
    alike = isinstance(theirs, Box) and theirs.shape == ours.shape
    if not (alike and np.allclose([theirs.low, theirs.high], [ours.low, ours.high])):
        raise UnfitError(
            f"{name} was trained with the action space {theirs}, not {ours}: name its kind of "
            "action, as in model.zip:action=hand, or convert its actions in an agent of your own"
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
    model = SimpleNamespace(**{key: _restored(settings.get(key)) for key in _NEEDED + _PROGRESS})
    arguments = [model.observation_space, model.action_space]
    options = model.policy_kwargs or {}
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


def _build(content: bytes, statistics: bytes | None, env: object) -> object:
    policy = _load(content).policy
    return Normalized(policy, pickle.loads(statistics)) if statistics else policy
