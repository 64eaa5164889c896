"""From what a user writes after `--agents`, or gives to `evaluate`, to a `NamedAgent`."""

import dataclasses
import functools
import os
import re
import sys
import tomllib
import warnings
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

import agents
from agents import loading
from agents.learned.policy import Policy
from agents.learned.policy_file import ARRAYS, DESCRIPTION, PolicyFile, read_policy
from arm_envs import checks
from arm_envs.files import without_folders
from arm_envs.mechanics.serial_arm import SerialArm
from arm_envs.task.user_task import TaskError
from benchmarks.common.agent_loading import sb3_model, user_code
from benchmarks.common.agent_loading.baselines import AMPLITUDES, Baseline
from benchmarks.common.agent_loading.gain_file import Purpose, read_gains, read_purpose
from benchmarks.common.agent_loading.inverse_kinematics import SendPose
from benchmarks.common.agent_loading.named_agent import Entry, NamedAgent
from benchmarks.common.agent_loading.policy_task import require_task
from benchmarks.common.tasks import TaskSetup

_MODEL = re.compile(r"(?P<path>.+?\.zip)(:(?P<key>[^=]*)=?(?P<value>.*))?", re.IGNORECASE)
_SHIELDED = re.compile(r"(?P<inner>.+?)(?P<mark>[:,]) *shield *(= *(?i:true) *)?(,(?P<rest>.+))?")
_MOST_FOLDERS = 100
_FACTORY = re.compile(r"([A-Za-z_][\w.]*):([A-Za-z_][\w.]*)")


def default_controllers(task: TaskSetup) -> list[str]:
    """The controllers that accept this arm and task. A warning names the others."""
    env, refusals = task.make(), {}
    if not task.arm.max_torque.any():
        raise ValueError("This arm has no motor at all: every max_torque is 0")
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


def resolve_all(specs: Any) -> list[NamedAgent]:
    """`specs` is one agent, a list of them, or a dict of them by name."""
    imported = set(sys.modules)
    if isinstance(specs, Mapping):
        return [_resolve(spec, str(name), imported) for name, spec in specs.items()]
    listed = specs if isinstance(specs, list | tuple) else [specs]
    named_agents = [_resolve(spec, None, imported) for spec in listed]
    for kept in range(_MOST_FOLDERS):  # as few as tell the agents' files apart
        names = [without_folders(named.name, kept) for named in named_agents]
        if not (repeated := [name for name in names if names.count(name) > 1]):
            pairs = zip(named_agents, names, strict=True)
            return [dataclasses.replace(named, name=name) for named, name in pairs]
    raise ValueError(f"Two agents are named {repeated[0]!r}: give each once, or a dict by name")


def resolve(spec: Any) -> NamedAgent:
    return _resolve(spec, None, sys.modules)


def _resolve(spec: Any, name: str | None, imported: Collection[str]) -> NamedAgent:
    """`imported` are the modules that the calling program has imported itself."""
    if isinstance(spec, str | os.PathLike):
        return _from_text(os.fspath(spec), name or os.fspath(spec), imported)
    return user_code.from_object(spec, name)


def _from_text(text: str, name: str, imported: Collection[str]) -> NamedAgent:
    if match := _SHIELDED.fullmatch(text):
        rest = match["rest"] and match["mark"] + match["rest"]
        return _shielded(_from_text(match["inner"] + (rest or ""), name, imported))
    head, _, settings = text.partition(":")
    path = Path(text)
    if head in loading.NAMED:
        return _controller(name, head, parse_options(settings))
    if text in AMPLITUDES:
        return NamedAgent(
            name, lambda _: [Entry(functools.partial(Baseline, text))], is_baseline=True
        )
    if text == "ik":
        return NamedAgent(name, _inverse_kinematics)
    if text in loading.shipped_names() or path.is_dir():
        return _policies(name, text)
    if path.name in (DESCRIPTION, ARRAYS):
        return _policies(name, str(path.parent.absolute()))
    if path.suffix.lower() == ".toml":
        purpose = read_purpose(path)
        tuned = _controller(name, *read_gains(path), purpose)
        return _shielded(tuned) if purpose.shield else tuned
    if match := _MODEL.fullmatch(text):
        if match["key"] is not None and (match["key"] != "statistics" or not match["value"]):
            raise ValueError(f"{text}: a model's one option is statistics=FILE.pkl, or =none")
        return sb3_model.from_zip(name, Path(match["path"]), match["value"])
    if match := _FACTORY.fullmatch(text):
        # A program may have changed a module that it imported, which a child would not see.
        return user_code.from_module(match[1], match[2], name, isolated=match[1] not in imported)
    names = [*loading.NAMED, *loading.shipped_names(), "ik", *AMPLITUDES]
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


def _controller(
    name: str,
    controller: str,
    options: dict[str, Any],
    tuned_on: SerialArm | None = None,
    purpose: Purpose | None = None,
) -> NamedAgent:
    build = functools.partial(loading.controller_class(controller), **options)

    def entries(task: TaskSetup) -> list[Entry]:
        build(task.make())  # so that a bad option stops the run before it starts
        others = ["arm"] if tuned_on and not tuned_on.moves_like(task.arm) else []
        # A hand-written file that names neither an arm nor a task is meant for any.
        if purpose and (tuned_on or purpose.task != Purpose().task):
            others += [] if purpose.is_for(task.definition) else ["task"]
            others += ["kind of action"] * (purpose.action != task.action)
        return [Entry(build, note=f"tuned on another {' and '.join(others)}" if others else "")]

    return NamedAgent(name, entries)


def _inverse_kinematics(task: TaskSetup) -> list[Entry]:
    SendPose(task.make())  # so that an unfit task stops the run before it starts
    return [Entry(SendPose)]


def _shielded(inner: NamedAgent) -> NamedAgent:
    def entries(task: TaskSetup) -> list[Entry]:
        return [
            each._replace(build=functools.partial(_shield, each.build), as_trained=False)
            for each in inner.entries(task)
        ]

    return dataclasses.replace(inner, entries=entries, is_baseline=False)


def _shield(build: Callable[[Any], Any], env: Any) -> Any:
    return agents.Shield(build(env), env)


def _policies(name: str, source: str) -> NamedAgent:
    def entries(task: TaskSetup) -> list[Entry]:
        try:
            files = loading.find_policies(source, task.definition, task.dt)
        except loading.UnfitError:
            require_task(name, [read_policy(path.parent) for path in _descriptions(source)], task)
            raise
        return [_policy_entry(file, task) for file in files.values()]

    return NamedAgent(name, entries)


def _descriptions(source: str) -> list[Path]:
    return [] if source in loading.shipped_names() else sorted(Path(source).rglob(DESCRIPTION))


def _policy_entry(file: PolicyFile, task: TaskSetup) -> Entry:
    notes, own_task = [], file.is_for(task.definition)
    if file.training.get("model_based"):
        notes.append("model-based: trained through the arm's equations")
    if not own_task:
        notes.append("trained to reach, and shown only the target")
    return Entry(functools.partial(_policy, file), file.training, "; ".join(notes), own_task)


def _policy(file: PolicyFile, env: Any) -> Policy:
    return Policy(file, env.unwrapped.definition)
