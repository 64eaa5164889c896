"""A user's own agent: an object with `predict`, a factory of them, or either one by name."""

import functools
import importlib
import inspect
import pickle
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cloudpickle

from agents.loading import UnfitError
from arm_envs import Arm
from arm_envs.registration import DT
from benchmarks.common.agent_loading import sb3_model
from benchmarks.common.agent_loading.contender import Contender, Entry
from benchmarks.common.console.interrupts import unmasked
from benchmarks.common.tasks.task import TaskSetup
from benchmarks.common.workers.pool import Guard, packed


def from_object(thing: Any, name: str | None) -> Contender:
    if not (_is_agent(thing) or callable(thing)):
        raise ValueError(f"An agent is a name, a path, a factory or has `predict`; got {thing!r}")
    kind = type(thing) if _is_agent(thing) else thing
    ours = isinstance(kind, type) and kind.__module__.startswith("agents.")
    name = name or getattr(kind, "__name__", "agent")
    build = functools.partial(_build, thing)
    return _contender(name, thing, build, Guard.NONE if ours else Guard.REHEARSE)


def from_module(module: str, attribute: str, name: str) -> Contender:
    # A program that has imported the module may have changed it, too.
    guard = Guard.REHEARSE if module in sys.modules else Guard.ISOLATE
    thing = _import(module, attribute)
    if not (_is_agent(thing) or callable(thing)):
        raise ValueError(f"{module}:{attribute} must be a factory or have `predict`; got {thing!r}")
    return _contender(name, thing, _Named(module, attribute), guard)


class _Named:
    """Builds `module:attribute`. It travels by value if it can, and else is imported on arrival."""

    def __init__(self, module: str, attribute: str) -> None:
        self._name = module, attribute

    def __call__(self, env: Any) -> Any:
        return _build(_import(*self._name), env)

    def __reduce__(self) -> tuple[Any, ...]:
        parcel = packed(functools.partial(_build, _import(*self._name)))
        return (pickle.loads, (parcel,)) if parcel else (_Named, self._name)


def _contender(name: str, thing: Any, build: Callable[[Any], Any], guard: Guard) -> Contender:
    def entries(task: TaskSetup) -> list[Entry]:
        if _is_agent(thing) and not _fits(thing, task):
            raise UnfitError(f"{name} was made for another arm or dt")
        return [Entry(build)]

    return Contender(name, entries, guard=guard)


def _is_agent(thing: Any) -> bool:
    return hasattr(thing, "predict") and not isinstance(thing, type)


def _fits(agent: Any, task: TaskSetup) -> bool:
    arm, space = getattr(agent, "arm", None), getattr(agent, "observation_space", None)
    if isinstance(arm, Arm):
        return arm == task.arm and getattr(agent, "dt", DT) == DT
    return space is None or space.shape == task.make().observation_space.shape


def _build(thing: Any, env: Any) -> Any:
    if not _is_agent(thing):
        _check_call(thing, "A factory is called as factory(env)", env)
    agent = thing if _is_agent(thing) else thing(env)
    if not _is_agent(agent):
        raise ValueError(f"A factory must return an object with `predict`; got {agent!r}")
    expected = "predict is called as predict(observation, state=, episode_start=, deterministic=)"
    _check_call(agent.predict, expected, None, state=None, episode_start=None, deterministic=True)
    return sb3_model.prepared(agent, env)


def _check_call(function: Any, expected: str, *arguments: Any, **keywords: Any) -> None:
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):  # it has none to read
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
