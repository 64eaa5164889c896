"""From what a user writes after `--agents`, or gives to `evaluate`, to a contender."""

import dataclasses
import functools
import os
import re
import tomllib
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import agents
from agents import loading
from agents.learned.policy import Policy
from agents.learned.policy_file import ARRAYS, DESCRIPTION, PolicyFile
from arm_envs import Arm, checks
from arm_envs.registration import DT
from benchmarks.common.agent_loading import sb3_model, user_code
from benchmarks.common.agent_loading.baselines import AMPLITUDES, Baseline
from benchmarks.common.agent_loading.contender import Contender, Entry
from benchmarks.common.agent_loading.gain_file import read_gains, read_use
from benchmarks.common.tasks.task import TaskSetup

_MODEL = re.compile(r"(?P<path>.+?\.zip)(:(?P<key>[^=]*)=?(?P<value>.*))?", re.IGNORECASE)
_SHIELDED = re.compile(r"(?P<inner>.+?)(?P<mark>[:,]) *shield *(= *(?i:true) *)?(,(?P<rest>.+))?")
_FACTORY = re.compile(r"([A-Za-z_][\w.]*):([A-Za-z_][\w.]*)")


def default_controllers(arm: Arm) -> list[str]:
    """The controllers that take this arm. A warning names the others."""
    refusals = {}
    for name in loading.CONTROLLERS:
        try:
            with warnings.catch_warnings(action="ignore"):
                loading.controller_class(name)(arm)
        except ValueError as error:
            refusals[name] = error
    if refusals:
        first = next(iter(refusals.values()))
        if len(refusals) == len(loading.CONTROLLERS):
            raise first
        warnings.warn(f"Left out {', '.join(refusals)}: {first}", stacklevel=1)
    return [name for name in loading.CONTROLLERS if name not in refusals]


def resolve_all(specs: Any) -> list[Contender]:
    """`specs` is one agent, a list of them, or a dict of them by name."""
    if isinstance(specs, Mapping):
        return [resolve(spec, str(name)) for name, spec in specs.items()]
    contenders = [resolve(spec) for spec in (specs if isinstance(specs, list | tuple) else [specs])]
    names = [contender.name for contender in contenders]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"Two agents are named {repeated[0]!r}: give each once, or a dict by name")
    return contenders


def resolve(spec: Any, name: str | None = None) -> Contender:
    if isinstance(spec, str | os.PathLike):
        return _from_text(os.fspath(spec), name or os.fspath(spec))
    return user_code.from_object(spec, name)


def _from_text(text: str, name: str) -> Contender:
    if match := _SHIELDED.fullmatch(text):
        rest = match["rest"] and match["mark"] + match["rest"]
        return _shielded(_from_text(match["inner"] + (rest or ""), name))
    head, _, settings = text.partition(":")
    path = Path(text)
    if head in loading.NAMED:
        return _controller(name, head, parse_options(settings), None)
    if text in AMPLITUDES:
        return Contender(
            name, lambda _: [Entry(functools.partial(Baseline, text))], is_baseline=True
        )
    if text in loading.shipped_names() or path.is_dir():
        return _policies(name, text)
    if path.name in (DESCRIPTION, ARRAYS):
        return _policies(name, str(path.parent.absolute()))
    if path.suffix.lower() == ".toml":
        task, shield = read_use(path)
        tuned = _controller(name, *read_gains(path), task)
        return _shielded(tuned) if shield else tuned
    if match := _MODEL.fullmatch(text):
        if match["key"] is not None and (match["key"] != "statistics" or not match["value"]):
            raise ValueError(f"{text}: a model's one option is statistics=FILE.pkl, or =none")
        return sb3_model.from_zip(name, Path(match["path"]), match["value"])
    if match := _FACTORY.fullmatch(text):
        return user_code.from_module(match[1], match[2], name)
    names = [*loading.NAMED, *loading.shipped_names(), *AMPLITUDES]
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
    name: str, kind: str, options: dict[str, Any], tuned_on: Arm | None, tuned_for: str = "reach"
) -> Contender:
    build = functools.partial(loading.controller_class(kind), **options)

    def entries(task: TaskSetup) -> list[Entry]:
        build(task.make())  # so that a bad option stops the run before it starts
        others = ["arm"] * (tuned_on != task.arm) + ["task"] * (tuned_for != task.kind)
        note = f"tuned on another {' and '.join(others)}" if tuned_on and others else ""
        return [Entry(build, note=note)]

    return Contender(name, entries)


def _shielded(inner: Contender) -> Contender:
    def entries(task: TaskSetup) -> list[Entry]:
        own = inner.entries(task)
        return [each._replace(build=functools.partial(_shield, each.build)) for each in own]

    return dataclasses.replace(inner, entries=entries, is_baseline=False)


def _shield(build: Callable[[Any], Any], env: Any) -> Any:
    return agents.Shield(build(env), env)


def _policies(name: str, source: str) -> Contender:
    def entries(task: TaskSetup) -> list[Entry]:
        files = loading.find_policies(source, task.definition, DT)
        return [
            Entry(
                functools.partial(_policy, file),
                file.training,
                _note(file, task),
            )
            for file in files.values()
        ]

    return Contender(name, entries)


def _note(file: PolicyFile, task: TaskSetup) -> str:
    notes = ["model-based: trained through the arm's equations"] * file.training.get(
        "model_based", 0
    )
    return "; ".join(
        notes + ["trained to reach, and shown only the target"] * (file.task != task.kind)
    )


def _policy(file: PolicyFile, env: Any) -> Policy:
    return Policy(file, env.unwrapped._definition)
