"""Which agents play a task, and under which kind of action."""

import dataclasses
import warnings

from agents.environment import OtherActionError, UnfitError
from agents.loading import CONTROLLERS
from agents.specs import Entry, NamedAgent, resolve
from arm_envs.task.user_task import TaskError
from benchmarks.common.tasks import TaskSetup


def fitted(task: TaskSetup, named: NamedAgent) -> tuple[TaskSetup, list[Entry]]:
    """The task under the agent's own kind of action, and its entries. The episodes are the same."""
    refusals: dict[str, str] = {}
    while task.action not in refusals:
        try:
            entries = named.entries(env := task.make())
            if named.controller:
                entries[0].build(env)  # so that a bad option stops a command before it starts
            return task, entries
        except OtherActionError as error:
            refusals[task.action] = str(error)
            task = dataclasses.replace(task, action=error.action)
    raise UnfitError(f"No kind of action suits {named.name}: {'. '.join(refusals.values())}")


def default_controllers(task: TaskSetup) -> list[str]:
    """The controllers that accept this arm and task. A warning names the others."""
    if not task.arm.max_torque.any():
        raise ValueError("This arm has no motor at all: every max_torque is 0")
    refusals = {}
    for name in CONTROLLERS:
        try:
            with warnings.catch_warnings(action="ignore"):
                fitted(task, resolve(name))
        except TaskError:
            raise
        except ValueError as error:
            refusals[name] = error
    if refusals:
        first = next(iter(refusals.values()))
        warnings.warn(f"Left out {', '.join(refusals)}: {first}", stacklevel=1)
    return [name for name in CONTROLLERS if name not in refusals]


def need_shield(task: TaskSetup) -> tuple[str, ...]:
    """The controllers that would not keep out of the way of this task's obstacles."""
    return ("pd", "pid", "lqr", "osc") if task.definition.has_obstacles else ()
