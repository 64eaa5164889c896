"""From what `agents.load`, `--agents` or `evaluate` is given to an agent."""

import contextlib
import dataclasses
import functools
import inspect
import operator
import os
import pickle
import re
import sys
import tomllib
import warnings
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import agents
from agents import loading, sb3_model
from agents.base import Agent
from agents.environment import model_of, observation_space_of
from agents.gain_file import Gains, read_gains
from agents.learned.policy import Policy
from agents.learned.policy_file import ARRAYS, DESCRIPTION, PolicyFile
from agents.loading import UnfitError
from arm_envs import checks
from arm_envs.files import without_folders
from arm_envs.mechanics.serial_arm import SerialArm
from arm_envs.task.definition import TaskDefinition
from arm_envs.task.user_task import TaskError
from arm_envs.user_code import module_of, try_pickle

_MODEL = re.compile(r"(?P<path>.+?\.zip)(:(?P<key>[^=]*)=?(?P<value>.*))?", re.IGNORECASE)
_SHIELDED = re.compile(r"(?P<inner>.+?)(?P<mark>[:,]) *shield *(= *(?i:true) *)?(,(?P<rest>.+))?")
_FACTORY = re.compile(r"(?P<module>[A-Za-z_][\w.]*|.+\.py):[A-Za-z_][\w.]*")
_BASELINES = ("ik", "zero", "random")
_MOST_FOLDERS = 100


class Entry(NamedTuple):
    """One agent for one task. `build` pickles with all that it needs, so any worker can run it."""

    build: Callable[..., Any]  # from the environment to something with `predict`
    training: dict[str, Any] | None = None  # a policy's seed, steps, seconds and curve
    note: str = ""
    as_trained: bool = True  # whether it plays its own task unshielded, as in its learning curve


@dataclasses.dataclass(frozen=True)
class NamedAgent:
    """An agent before it is built."""

    name: str
    find: Callable[[object], list[Entry]]  # for an environment: one for each training seed
    controller: str | None = None  # if it is one of ours, whose `build` takes further options
    is_baseline: bool = False
    is_ours: bool = True  # so it runs none of the user's code, and can be compiled ahead
    isolated: bool = False  # it plays in a child process, where a crash cannot end the command

    def entries(self, env: object) -> list[Entry]:
        """What `find` gives. It raises an UnfitError if the agent is for another environment."""
        entries = self.find(env)
        if self.controller:
            entries[0].build(env)  # so that a bad option stops a run before it starts
        return entries

    def entry(self, env: object, training_seed: int | None = None) -> Entry:
        """That of one of a policy's training seeds, by default the first."""
        entries = self.entries(env)
        if training_seed is None:
            return entries[0]
        runs = {each.training["seed"]: each for each in entries if each.training}
        if not runs:
            raise ValueError(f"{self.name} has no training seeds: leave out --training-seed")
        return runs[checks.choice(f"seed of {self.name}", training_seed, runs)]


def load(name: str | os.PathLike[str], env: Any, seed: int | None = None, **options: Any) -> Any:
    """An agent for an environment or an arm. It takes all that `--agents` takes.

    Args:
        name: a controller ("pd", "osc:adaptive,kp=100"), a gain file, a shipped policy ("apg",
            "ppo", "sac", "td3", "ppo-robust", "ppo-hardware"), a folder that `arm-bench train`
            wrote, an SB3 zip, "module:factory", "ik", "zero" or "random". Any of them goes in a
            shield as in "ppo:shield". Loading a zip or a module runs its code.
        env: an environment or an arm. A policy is refused on any arm or dt but its own, and warns
            if its arm has only gained speed limits. One that only reaches plays the other tasks
            blind to the path ahead and to the circles. Gains warn if they were tuned on another.
        seed: which training run of a policy to take, by default the first; or the
            seed of a controller that perturbs at random.
        options: a controller's options, which override those in its name or its file.
    """
    named = resolve(name)
    entry = named.find(env)[0]
    if named.controller:
        if seed and hasattr(loading.controller_class(named.controller).Options, "seed"):
            options["seed"] = seed
        if entry.note:
            warnings.warn(f"{name} was {entry.note}", stacklevel=2)
        return entry.build(env, **options)
    checks.known("policy option", options, ())
    if entry.training and seed is not None:
        entry = named.entry(env, seed)
    return entry.build(env)


def default_controllers(env: object) -> list[str]:
    """The controllers that accept this arm and task. A warning names the others."""
    if not model_of(env).arm.max_torque.any():
        raise ValueError("This arm has no motor at all: every max_torque is 0")
    refusals = {}
    for name in loading.CONTROLLERS:
        try:
            with warnings.catch_warnings(action="ignore"):
                loading.controller_class(name)(env)
        except TaskError:
            raise
        except ValueError as error:
            refusals[name] = error
    if refusals:
        first = next(iter(refusals.values()))
        warnings.warn(f"Left out {', '.join(refusals)}: {first}", stacklevel=1)
    return [name for name in loading.CONTROLLERS if name not in refusals]


def resolve_all(specs: object) -> list[NamedAgent]:
    """`specs` is one agent, a list of them, or a dict of them by name."""
    imported = set(sys.modules)
    if isinstance(specs, Mapping):
        return [_renamed(resolve(spec, imported), str(name)) for name, spec in specs.items()]
    listed = specs if isinstance(specs, list | tuple) else [specs]
    named_agents = [resolve(spec, imported) for spec in listed]
    for kept in range(_MOST_FOLDERS):  # as few as tell the agents' files apart
        names = [without_folders(named.name, kept) for named in named_agents]
        if not (repeated := [name for name in names if names.count(name) > 1]):
            return list(map(_renamed, named_agents, names))
    raise ValueError(f"Two agents are named {repeated[0]!r}: give each once, or a dict by name")


def _renamed(named: NamedAgent, name: str) -> NamedAgent:
    return dataclasses.replace(named, name=name or named.name)


def resolve(spec: object, imported: Collection[str] = sys.modules) -> NamedAgent:
    """`imported` are the modules that the calling program has imported itself."""
    if not isinstance(spec, str | os.PathLike):
        maker = type(spec) if _is_agent(spec) else spec
        is_ours = isinstance(maker, type) and maker.__module__.startswith("agents.")
        name = getattr(maker, "__name__", "agent")
        return NamedAgent(name, _UsersAgent(name, spec).find, is_ours=is_ours)
    text = os.fspath(spec)
    path = Path(text)
    head, _, settings = text.partition(":")
    if match := _SHIELDED.fullmatch(text):
        rest = match["mark"] + match["rest"] if match["rest"] else ""
        return _shielded(text, resolve(match["inner"] + rest, imported))
    if head in loading.NAMED:
        return _controller(text, Gains(head, parse_options(settings)))
    if text in _BASELINES:
        return NamedAgent(text, functools.partial(_baseline, text), is_baseline=text != "ik")
    if text in loading.shipped_names() or path.is_dir():
        return NamedAgent(text, functools.partial(_policies, text))
    if path.name in (DESCRIPTION, ARRAYS):
        return NamedAgent(text, functools.partial(_policies, str(path.parent.absolute())))
    if path.suffix.lower() == ".toml":
        return _controller(text, read_gains(path))
    if match := _MODEL.fullmatch(text):
        if match["key"] is not None and (match["key"] != "statistics" or not match["value"]):
            raise ValueError(f"{text}: a model's one option is statistics=FILE.pkl, or =none")
        model = sb3_model.SavedModel(Path(match["path"]), match["value"])
        return NamedAgent(text, functools.partial(_saved, model), is_ours=False, isolated=True)
    if match := _FACTORY.fullmatch(text):
        # A program may have changed a module that it imported, which a child would not see.
        isolated = match["module"] not in imported
        return NamedAgent(text, _ImportedAgent(text).find, is_ours=False, isolated=isolated)
    names = [*loading.NAMED, *loading.shipped_names(), *_BASELINES]
    others = ["GAINS.toml", "MODEL.zip", "a policy's folder", "module:factory"]
    raise checks.unknown("agent", text, names + others)


def parse_options(text: str) -> dict[str, Any]:
    """`adaptive,kp=100,linearization=spsa`: a bare name is true, and a bare word is text."""
    options: dict[str, Any] = {}
    for item in filter(None, re.split(r",(?![^\[]*\])", text)):
        key, equals, value = (part.strip() for part in item.partition("="))
        try:
            options[key] = tomllib.loads(f"value = {value.lower()}")["value"] if equals else True
        except tomllib.TOMLDecodeError:
            options[key] = value
    return options


def _controller(name: str, gains: Gains) -> NamedAgent:
    build = functools.partial(loading.controller_class(gains.controller), **gains.options)

    def find(env: object) -> list[Entry]:
        _, dt, _, task = model_of(env)
        others = " and ".join(gains.differences(task, dt))
        return [Entry(build, note=f"tuned on another {others}" if others else "")]

    named = NamedAgent(name, find, gains.controller)
    return _shielded(name, named) if gains.shield else named


def _shielded(name: str, inner: NamedAgent) -> NamedAgent:
    def find(env: object) -> list[Entry]:
        return [
            each._replace(build=functools.partial(_shield, each.build), as_trained=False)
            for each in inner.find(env)
        ]

    return dataclasses.replace(inner, name=name, find=find, is_baseline=False)


def _shield(build: Callable[..., Any], env: object, **options: Any) -> Agent:
    return agents.Shield(build(env, **options), env)


def _baseline(name: str, env: object) -> list[Entry]:
    from agents.baselines import Baseline, SendPose  # loading a policy does not wait for these

    build = SendPose if name == "ik" else functools.partial(Baseline, name)
    build(env)  # `ik` refuses an unfit task
    return [Entry(build)]


def _policies(source: str, env: object) -> list[Entry]:
    _, dt, _, task = model_of(env)
    entries = []
    for file in loading.find_policies(source, task, dt).values():
        notes = []
        if file.training.get("model_based"):
            notes.append("model-based: trained through the arm's equations")
        if not (own_task := file.is_for(task)):
            notes.append("trained to reach, and shown only the target")
        build = functools.partial(_policy, file)
        entries.append(Entry(build, file.training, "; ".join(notes), own_task))
    return entries


def _policy(file: PolicyFile, env: object) -> Policy:
    return Policy(file, model_of(env).task)


def _saved(model: sb3_model.SavedModel, env: object) -> list[Entry]:
    build, note = model.builder_for(env)
    return [Entry(build, note=note)]


class _UsersAgent:
    """An object with `predict`, or a factory of them."""

    def __init__(self, name: str, thing: Any) -> None:
        if not (_is_agent(thing) or callable(thing)):
            raise ValueError(
                f"An agent is a name, a path, a factory or has `predict`; got {thing!r:.200}"
            )
        self._name = name
        self._thing = thing

    def find(self, env: object) -> list[Entry]:
        if _is_agent(self._thing):
            if not _fits(self._thing, env):
                raise UnfitError(f"{self._name} was made for another arm or dt")
            _require_same_task(self._name, self._thing, model_of(env).task)
        return [Entry(self)]

    def __call__(self, env: object) -> object:
        agent = self._thing
        task = model_of(env).task
        if not _is_agent(agent):
            _check_call(agent, "A factory is called as factory(env)", env)
            agent = agent(env)
            if not _is_agent(agent):
                raise ValueError(f"A factory must return an object with `predict`; got {agent!r}")
            _require_same_task("The factory's agent", agent, task)
        usage = "predict is called as predict(observation, state=, episode_start=, deterministic=)"
        _check_call(agent.predict, usage, None, state=None, episode_start=None, deterministic=True)
        return sb3_model.prepared(agent, task)


class _ImportedAgent(_UsersAgent):
    """`module:attribute`. It is pickled by value if possible, or else by its name."""

    def __init__(self, reference: str) -> None:
        if reference.startswith("agents:") and Path("agents.py").exists():
            raise ValueError("arm-envs has a package called `agents`: give agents.py:NAME")
        try:
            thing = operator.attrgetter(reference.rpartition(":")[2])(module_of(reference))
        except AttributeError as error:
            raise ValueError(f"Cannot load {reference}: {error}") from None
        super().__init__(reference, thing)

    def __reduce__(self) -> tuple[object, ...]:
        pickled = try_pickle(_UsersAgent(self._name, self._thing))
        return (pickle.loads, (pickled,)) if pickled else (_ImportedAgent, (self._name,))


def _is_agent(thing: object) -> bool:
    return hasattr(thing, "predict") and not isinstance(thing, type)


def _fits(agent: object, env: object) -> bool:
    arm, dt, *_ = model_of(env)
    if isinstance(theirs := getattr(agent, "arm", None), SerialArm):
        return arm.moves_like(theirs) and getattr(agent, "dt", dt) == dt
    space = getattr(agent, "observation_space", None)
    return space is None or space.shape == observation_space_of(env).shape


def _require_same_task(name: str, agent: object, task: TaskDefinition) -> None:
    """Only where both tasks have a target can an agent of the one make sense of the other."""
    if isinstance(agent, agents.Shield):
        _require_same_task(name, agent.agent, task)
    if (theirs := _task_of(agent)) is None:
        return
    if theirs.action != task.action:
        raise UnfitError(f"{name} was made for --action {theirs.action}, not for {task.action}")
    if isinstance(agent, Agent) and theirs.scene != task.scene:
        raise UnfitError(
            f"{name} was made for another scene: build it on the environment that it is to play"
        )
    have_targets = "target" in theirs.layout and "target" in task.layout
    if not (have_targets or task.matches(theirs.name, theirs.signature())):
        raise UnfitError(
            f"{name} was made for the task {theirs.name}, and this task, {task.name}, differs "
            "from it: build the agent on the environment that it is to play"
        )


def _task_of(agent: Any) -> TaskDefinition | None:
    """That of one of our agents, or of the environment that an SB3 model still holds."""
    if isinstance(agent, Agent) and hasattr(agent, "task"):
        return agent.task
    if hasattr(agent, "get_vec_normalize_env"):
        # It may have no environment, one that is not ours, or one that has been closed.
        with contextlib.suppress(ValueError, OSError, EOFError):
            return model_of(agent.get_env()).task
    return None


def _check_call(function: Any, usage: str, *arguments: object, **keywords: object) -> None:
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):  # it has no signature to read
        return
    try:
        signature.bind(*arguments, **keywords)
    except TypeError:
        raise ValueError(f"{usage}; this one takes {signature}") from None
