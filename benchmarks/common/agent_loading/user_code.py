"""A user's own agent: an object with `predict`, a factory of them, or either one by name."""

import contextlib
import functools
import importlib
import inspect
import pickle
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cloudpickle

import agents
from agents.environment import model_of
from agents.loading import UnfitError
from arm_envs.mechanics.serial_arm import SerialArm
from arm_envs.task.definition import TaskDefinition
from arm_envs.user_code import unmasked
from benchmarks.common.agent_loading import sb3_model
from benchmarks.common.agent_loading.named_agent import Entry, NamedAgent
from benchmarks.common.tasks import TaskSetup
from benchmarks.common.workers import try_pickle


def from_object(thing: Any, name: str | None) -> NamedAgent:
    if not (_is_agent(thing) or callable(thing)):
        raise ValueError(f"An agent is a name, a path, a factory or has `predict`; got {thing!r}")
    maker = type(thing) if _is_agent(thing) else thing
    is_ours = isinstance(maker, type) and maker.__module__.startswith("agents.")
    name = name or str(getattr(maker, "__name__", "agent"))
    return NamedAgent(
        name, _entries(name, thing, functools.partial(_build, thing)), is_ours=is_ours
    )


def from_module(module: str, attribute: str, name: str, isolated: bool) -> NamedAgent:
    thing = _import(module, attribute)
    if not (_is_agent(thing) or callable(thing)):
        raise ValueError(f"{module}:{attribute} must be a factory or have `predict`; got {thing!r}")
    entries = _entries(name, thing, _ImportedBuilder(module, attribute))
    return NamedAgent(name, entries, is_ours=False, isolated=isolated)


class _ImportedBuilder:
    """Builds `module:attribute`. It is pickled by value if possible, or else by its name."""

    def __init__(self, module: str, attribute: str) -> None:
        self._name = module, attribute

    def __call__(self, env: Any) -> Any:
        return _build(_import(*self._name), env)

    def __reduce__(self) -> tuple[Any, ...]:
        pickled = try_pickle(functools.partial(_build, _import(*self._name)))
        return (pickle.loads, (pickled,)) if pickled else (_ImportedBuilder, self._name)


def _entries(
    name: str, thing: Any, build: Callable[[Any], Any]
) -> Callable[[TaskSetup], list[Entry]]:
    def entries(task: TaskSetup) -> list[Entry]:
        if _is_agent(thing):
            if not _fits(thing, task):
                raise UnfitError(f"{name} was made for another arm or dt")
            _require_same_task(name, thing, task.definition)
        return [Entry(build)]

    return entries


def _require_same_task(name: str, agent: Any, task: TaskDefinition) -> None:
    """Only where both tasks have a target can an agent of the one make sense of the other."""
    if isinstance(agent, agents.Shield):
        _require_same_task(name, agent.agent, task)
    theirs = _task_of(agent)
    if theirs is not None and theirs.action != task.action:
        raise UnfitError(f"{name} was made for --action {theirs.action}, not for {task.action}")
    if theirs is None or ("target" in theirs.layout and "target" in task.layout):
        return
    if not task.matches(theirs.name, theirs.signature()):
        raise UnfitError(
            f"{name} was made for the task {theirs.name}, and this task, {task.name}, differs "
            "from it: build the agent on the environment that it is to play"
        )


def _task_of(agent: Any) -> TaskDefinition | None:
    """That of one of our agents, or of the environment that an SB3 model still holds."""
    if isinstance(task := getattr(agent, "_task", None), TaskDefinition):
        return task
    if hasattr(agent, "get_vec_normalize_env"):
        # It may have no environment, one that is not ours, or one that has been closed.
        with (
            contextlib.suppress(ValueError, OSError, EOFError),
            warnings.catch_warnings(action="ignore"),
        ):
            return model_of(agent.get_env()).task
    return None


def _is_agent(thing: Any) -> bool:
    return hasattr(thing, "predict") and not isinstance(thing, type)


def _fits(agent: Any, task: TaskSetup) -> bool:
    arm, space = getattr(agent, "arm", None), getattr(agent, "observation_space", None)
    if isinstance(arm, SerialArm):
        return task.arm.moves_like(arm) and getattr(agent, "dt", task.dt) == task.dt
    return space is None or space.shape == task.make().observation_space.shape


def _build(thing: Any, env: Any) -> Any:
    if not _is_agent(thing):
        _check_call(thing, "A factory is called as factory(env)", env)
    agent = thing if _is_agent(thing) else thing(env)
    if not _is_agent(agent):
        raise ValueError(f"A factory must return an object with `predict`; got {agent!r}")
    expected = "predict is called as predict(observation, state=, episode_start=, deterministic=)"
    _check_call(agent.predict, expected, None, state=None, episode_start=None, deterministic=True)
    if agent is not thing:
        _require_same_task("The factory's agent", agent, env.unwrapped.definition)
    return sb3_model.prepared(agent, env)


def _check_call(function: Any, expected: str, *arguments: Any, **keywords: Any) -> None:
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):  # it has no signature to read
        return
    try:
        signature.bind(*arguments, **keywords)
    except TypeError:
        raise ValueError(f"{expected}; this one takes {signature}") from None


def _import(name: str, attribute: str) -> Any:
    if name.partition(".")[0] == "agents" and Path("agents.py").exists():
        raise ValueError("arm-envs has a package called `agents`: rename your agents.py")
    if name.endswith(".py") and Path(name).is_file():
        raise ValueError(f"Name the module without .py: {Path(name).stem}:{attribute}")
    if (here := str(Path.cwd())) not in sys.path:
        sys.path.append(here)  # last, so that a file of the user's cannot hide a package of ours
    try:
        with unmasked():
            module = importlib.import_module(name)
            thing = functools.reduce(getattr, attribute.split("."), module)
    except (Exception, SystemExit) as error:
        raise ValueError(f"Cannot load {name}:{attribute}: {error!r}") from None
    if Path(module.__file__ or "").parent == Path.cwd():
        cloudpickle.register_pickle_by_value(module)  # a cluster's workers do not have this file
    return thing
