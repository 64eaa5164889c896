"""From what `agents.load`, `--agents` or `evaluate` is given to an agent."""

import inspect
import operator
import os
import pickle
import re
import sys
import tomllib
import warnings
from collections.abc import Callable, Collection, Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import agents
from agents import loading, sb3_model
from agents.base import Agent
from agents.environment import (
    UnfitError,
    model_of,
    observation_space_of,
    require_action,
    require_fit,
)
from agents.gain_file import Gains, read_gains
from agents.learned.policy import Policy
from agents.learned.policy_file import ARRAYS, DESCRIPTION, PolicyFile
from arm_envs import checks
from arm_envs.files import without_folders
from arm_envs.mechanics.serial_arm import SerialArm
from arm_envs.registration import ACTIONS
from arm_envs.user_code import module_of, try_pickle

# A file, a factory or a folder, and then perhaps options.
_SPEC = re.compile(
    r"""(?P<source> .+?\.(?i:zip|toml)
                  | (?P<module> [A-Za-z_][\w.]* | .+\.py) : (?!shield\b) [A-Za-z_][\w.]*
                  | .*? )
        ( (?(module)[:,]|:) (?P<options> \s* [A-Za-z_]\w* \s* ([=,].*)? ) )?""",
    re.VERBOSE | re.DOTALL,
)
# Before the next option's name, and so not within a list or a file's name.
_SEPARATOR = re.compile(r",(?=\s*\w*\s*(?:[=,]|$))(?![^\[]*\])")
_BASELINES = ("ik", "zero", "random")
_FOR_ANY = ("shield", "action")  # the options that every agent takes
_MOST_FOLDERS = 100

Options = dict[str, Any]


class Entry(NamedTuple):
    """One agent for one task. `build` pickles with all that it needs, so any worker can run it."""

    build: Callable[..., Any]  # from the environment to something with `predict`
    training: dict[str, Any] | None = None  # a policy's seed, steps, seconds and curve
    note: str = ""
    as_trained: bool = True  # whether it plays its own task unshielded, as in its learning curve


class NamedAgent(NamedTuple):
    """An agent before it is built."""

    name: str
    find: Callable[[object], list[Entry]]  # for an environment: one for each training seed
    controller: Any = None  # its class, if it is one of ours, whose `build` takes further options
    is_baseline: bool = False
    is_ours: bool = True  # so it runs none of the user's code, and can be compiled ahead
    isolated: bool = False  # it plays in a child process, where a crash cannot end the command
    shield: bool = False  # whether it goes in one
    action: str | None = None  # the kind that it is to play under, if the user has said so

    def entries(self, env: object) -> list[Entry]:
        """What `find` gives. It raises an UnfitError if the agent is for another environment."""
        task = model_of(env).task
        require_action(self.name, self.action, task)
        entries = self.find(env)
        if not self.shield:
            return entries
        if task.takes_velocities and not self.controller:
            require_action("A shield", "position", task)
        return [
            each._replace(build=partial(_shield, each.build), as_trained=False) for each in entries
        ]

    def entry(self, env: object, training_seed: int | None = None) -> Entry:
        """That of one of a policy's training seeds, by default the first."""
        entries = self.entries(env)
        if training_seed is None:
            return entries[0]
        runs = {each.training["seed"]: each for each in entries if each.training}
        if not runs:
            raise ValueError(f"{self.name} has no training seeds: leave out --training-seed")
        return runs[checks.choice(f"seed of {self.name}", training_seed, runs)]


def load(name: object, env: Any, seed: int | None = None, **options: Any) -> Any:
    """Make an agent for an environment or an arm, from anything that `--agents` takes.

    Args:
        name: a controller ("pd", "osc:adaptive,kp=100"), a gain file, a shipped policy ("apg",
            "ppo", "sac", "td3", "ppo-robust", "ppo-hardware"), a folder that `arm-bench train`
            wrote, an SB3 zip or a folder of them, "module:factory", "ik", "zero" or "random". Any
            of them goes in a shield as in "ppo:shield". Loading a zip or a module runs its code.
            A factory is called, and an object with `predict` is checked against `env`.
        env: an environment or an arm. A policy is refused on other links, at another dt or with
            another range of actions, and warns on an arm that only moves differently. One that
            only reaches plays the other tasks blind to the path ahead and to the circles. A gain
            file warns if it was tuned on another arm or task.
        seed: which training run of a policy to take, by default the first; or the
            seed of a controller that perturbs at random.
        options: those of a controller or a factory, which override any in its name or its file.
    """
    named = resolve(name, options)
    entry = named.entry(env)
    if entry.training and seed is not None:
        entry = named.entry(env, seed)
    if named.controller and entry.note:
        warnings.warn(f"{name} was {entry.note}", stacklevel=2)
    if named.controller and seed is not None and hasattr(named.controller.Options, "seed"):
        return entry.build(env, seed=seed)
    return entry.build(env)


def resolve_all(specs: object) -> list[NamedAgent]:
    """`specs` is one agent, a list of them, or a dict of them by name."""
    resolved = partial(resolve, imported=set(sys.modules))
    if isinstance(specs, Mapping):
        return [_renamed(resolved(spec), str(name)) for name, spec in specs.items()]
    named_agents = list(map(resolved, specs if isinstance(specs, list | tuple) else [specs]))
    for kept in range(_MOST_FOLDERS):  # as few as tell the agents' files apart
        names = [without_folders(named.name, kept) for named in named_agents]
        if not (repeated := [name for name in names if names.count(name) > 1]):
            return list(map(_renamed, named_agents, names))
    raise ValueError(f"Two agents are named {repeated[0]!r}: give each once, or a dict by name")


def _renamed(named: NamedAgent, name: str) -> NamedAgent:
    return named._replace(name=name or named.name)


def resolve(
    spec: object, overrides: Options | None = None, imported: Collection[str] = sys.modules
) -> NamedAgent:
    """`imported` are the modules that the calling program has imported itself."""
    if not isinstance(spec, str | os.PathLike):
        maker = type(spec) if _is_agent(spec) else spec
        is_ours = isinstance(maker, type) and maker.__module__.startswith("agents.")
        name = getattr(maker, "__name__", "agent")
        return NamedAgent(name, _UsersAgent(name, spec, overrides or {}).find, is_ours=is_ours)
    text = os.fspath(spec)
    source, module, settings = _parts(text)
    options = parse_options(settings or "") | (overrides or {})
    shield = checks.flag("shield", options.pop("shield", False))
    action = checks.choice("action", options.pop("action", None), [*ACTIONS, None])
    if module:
        # A program may have changed a module that it imported, which a child would not see.
        isolated = module not in imported
        find = _ImportedAgent(source, options).find
        named = NamedAgent(text, find, is_ours=False, isolated=isolated)
    else:
        named = _by_name_or_path(text, source, options)
    if shield:
        named = named._replace(shield=True, is_baseline=False)
    return named._replace(action=action)


def _names() -> list[str]:
    return [*loading.NAMED, *loading.shipped_names(), *_BASELINES]


def _parts(text: str) -> tuple[Any, ...]:
    """Which agent it is, a factory's module, and the options."""
    source, _, options = text.partition(":")
    if source in _names():
        return source, None, options
    if os.path.lexists(text):
        return text, None, None
    return _SPEC.fullmatch(text).group("source", "module", "options")  # type: ignore[union-attr]


def _by_name_or_path(name: str, source: str, options: Options) -> NamedAgent:
    path = Path(source)
    is_name = source in _names()
    if source in loading.NAMED or path.suffix.lower() == ".toml":
        gains = Gains(source, {}) if is_name else read_gains(path)
        controller = loading.controller_class(gains.controller)
        find = partial(_controller, partial(controller, **gains.options | options), gains)
        return NamedAgent(name, find, controller, shield=gains.shield)
    if not is_name and (files := sb3_model.files_of(path)):
        checks.known("SB3 model's option", options, ["statistics", *_FOR_ANY])
        models = sb3_model.seeds_of(files, str(options.get("statistics", "")))
        return NamedAgent(name, partial(_saved, models), is_ours=False, isolated=True)
    if path.name in (DESCRIPTION, ARRAYS):
        source = str(path.parent.absolute())
    elif not (is_name or path.is_dir()):
        others = ["GAINS.toml", "MODEL.zip", "a folder of policies or models", "module:factory"]
        raise checks.unknown("agent", source, _names() + others)
    checks.known("policy option", options, _FOR_ANY)
    if source in _BASELINES:
        return NamedAgent(name, partial(_baseline, source), is_baseline=source != "ik")
    return NamedAgent(name, partial(_policies, source))


def parse_options(text: str) -> Options:
    """`adaptive,kp=100,linearization=spsa`: a bare name is true, and a bare word is text."""
    options: Options = {}
    for item in filter(None, _SEPARATOR.split(text)):
        key, equals, value = (part.strip() for part in item.partition("="))
        written = value if re.search("[\"']", value) else value.lower()  # for True and Inf
        try:
            options[key] = tomllib.loads(f"value = {written}")["value"] if equals else True
        except tomllib.TOMLDecodeError:
            options[key] = value
    return options


def _controller(build: Callable[..., Agent], gains: Gains, env: object) -> list[Entry]:
    _, dt, _, task = model_of(env)
    others = " and ".join(gains.differences(task, dt))
    return [Entry(build, note=f"tuned on another {others}" if others else "")]


def _shield(build: Callable[..., Any], env: object, **options: Any) -> Agent:
    return agents.Shield(build(env, **options), env)


def _baseline(name: str, env: object) -> list[Entry]:
    from agents.baselines import Baseline, SendPose  # loading a policy does not wait for these

    build = SendPose if name == "ik" else partial(Baseline, name)
    build(env)  # `ik` refuses an unfit task
    return [Entry(build)]


def _policies(source: str, env: object) -> list[Entry]:
    _, dt, _, task = model_of(env)
    entries = []
    for file in loading.find_policies(source, task, dt).values():
        notes = file.differences(task)
        if file.training.get("model_based"):
            notes.append("model-based: trained through the arm's equations")
        if not (own_task := file.is_for(task)):
            notes.append("trained to reach, and shown only the target")
        build = partial(_policy, file)
        entries.append(Entry(build, file.training, "; ".join(notes), own_task))
    return entries


def _policy(file: PolicyFile, env: object) -> Policy:
    return Policy(file, model_of(env).task)


def _saved(models: Mapping[int, sb3_model.SavedModel], env: object) -> list[Entry]:
    entries = []
    for seed, model in models.items():
        build, note = model.builder_for(env)
        training = {"seed": seed, "steps": model.steps, "seconds": None, "curve": []}
        entries.append(Entry(build, training, note))
    return entries


class _UsersAgent:
    """An object with `predict`, or a factory of them with its options."""

    def __init__(self, name: str, thing: Any, options: Options) -> None:
        if _is_agent(thing):
            checks.known(f"option of {name}", options, _FOR_ANY)
        elif callable(thing):
            usage = f"{name} is called as factory({', '.join(['env', *options])})"
            _check_call(thing, usage, None, **options)
        else:
            raise ValueError(
                f"An agent is a name, a path, a factory or has `predict`; got {thing!r:.200}"
            )
        self._name = name
        self._thing = thing
        self._options = options

    def find(self, env: object) -> list[Entry]:
        if isinstance(self._thing, Agent):
            require_fit(self._name, self._thing, model_of(env))
        elif _is_agent(self._thing):
            if not _fits(self._thing, env):
                raise UnfitError(f"{self._name} was made for another arm or dt")
            require_fit(self._name, self._thing, model_of(env), strictly=False)
        return [Entry(self)]

    def __call__(self, env: object) -> object:
        agent = self._thing
        setting = model_of(env)
        if not _is_agent(agent):
            agent = agent(env, **self._options)
            if not _is_agent(agent):
                raise ValueError(f"A factory must return an object with `predict`; got {agent!r}")
            require_fit("The factory's agent", agent, setting, strictly=False)
        usage = "predict is called as predict(observation, state=, episode_start=, deterministic=)"
        _check_call(agent.predict, usage, None, state=None, episode_start=None, deterministic=True)
        return sb3_model.prepared(agent, setting.task)


class _ImportedAgent(_UsersAgent):
    """`module:attribute`. It is pickled by value if possible, or else by its name."""

    def __init__(self, reference: str, options: Options) -> None:
        if reference.startswith("agents:") and Path("agents.py").exists():
            raise ValueError("arm-envs has a package called `agents`: give agents.py:NAME")
        try:
            thing = operator.attrgetter(reference.rpartition(":")[2])(module_of(reference))
        except AttributeError as error:
            raise ValueError(f"Cannot load {reference}: {error}") from None
        super().__init__(reference, thing, options)

    def __reduce__(self) -> tuple[object, ...]:
        if pickled := try_pickle(_UsersAgent(self._name, self._thing, self._options)):
            return pickle.loads, (pickled,)
        return _ImportedAgent, (self._name, self._options)


def _is_agent(thing: object) -> bool:
    return hasattr(thing, "predict") and not isinstance(thing, type)


def _fits(agent: object, env: object) -> bool:
    """As far as an agent of the user's own shows it."""
    arm, dt, _, _ = model_of(env)
    if isinstance(theirs := getattr(agent, "arm", None), SerialArm):
        return arm.moves_like(theirs) and getattr(agent, "dt", dt) == dt
    space = getattr(agent, "observation_space", None)
    return space is None or space.shape == observation_space_of(env).shape


def _check_call(function: Any, usage: str, /, *arguments: object, **keywords: object) -> None:
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):  # it has no signature to read
        return
    try:
        signature.bind(*arguments, **keywords)
    except TypeError:
        raise ValueError(f"{usage}; this one takes {signature}") from None
