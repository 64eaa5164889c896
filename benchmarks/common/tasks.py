"""What is to be played: which task, on which arm, in which scenario."""

import dataclasses
import functools
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from arm_envs import checks
from arm_envs.loading import ArmSource, load_arm
from arm_envs.mechanics.serial_arm import SerialArm
from arm_envs.mechanics.stiffness import ample_substeps, servo_substeps
from arm_envs.registration import ACTIONS, DT, ENVIRONMENTS, TASKS, USER_TASK_ENV
from arm_envs.task.catalogue import definition_of
from arm_envs.task.definition import TaskDefinition
from arm_envs.task.user_task import Task, load_task
from benchmarks.common.scenarios import SCENARIOS, NoRoomError, Scenario

STOCK_ENVS = ("Arm2Link-v0", "Arm3Link-v0")
# The id on which each task takes --arm: the one with no arm, or else the task's only one.
OWN_ARM_ENVS = {
    task: env
    for task, listing in TASKS.items()
    for env, arm in listing.arms.items()
    if arm is None or len(listing.arms) == 1
}
DEFAULT_OWN_ARM_ENV = OWN_ARM_ENVS["reach"]  # what --arm plays with no --env

# An episode has the seed that `reset` takes, and a command's seed names a block of episodes.
# Whatever chooses a model or a gain adds one of the offsets below. Each lands past the first
# million of a block, which are all that a run can score.
EPISODES_PER_SEED = 10**7
VALIDATION_SEED = 2**40
TUNING_SEED = 2**41
TRAINING_SEED = 2**42


@dataclasses.dataclass(frozen=True)
class TaskSetup:
    env: str
    arm: SerialArm
    scenario_name: str = "nominal"
    scenario: Scenario = SCENARIOS["nominal"]
    user_task: Task | None = None  # for USER_TASK_ENV
    action: str = "torque"

    @property
    def name(self) -> str:
        """Of the task: such as reach, or throw:THROW."""
        return self.definition.name

    @property
    def title(self) -> str:
        return title_of(self.env, self.name, self.action)

    @property
    def file_stem(self) -> str:
        """The title, without folders or any character that a file's name may not have."""
        return re.sub(r"[^\w-]+", "-", Path(self.title).name.replace(".py:", ":")).strip("-")

    @property
    def steps(self) -> int:
        return self.definition.steps

    @property
    def dt(self) -> float:
        return self.user_task.dt if self.user_task else DT

    @property
    def has_target(self) -> bool:
        """Whether the hand has a target, and so a distance from it."""
        return "distance" in self.definition.info

    @functools.cached_property
    def definition(self) -> TaskDefinition:
        return definition_of(self.user_task or ENVIRONMENTS[self.env].task, self.arm, self.action)

    def on(self, arm: SerialArm) -> "TaskSetup":
        env = self.env if self.user_task else OWN_ARM_ENVS[self.name]
        return dataclasses.replace(self, env=env, arm=arm)

    def under(self, name: str) -> "TaskSetup":
        scenario = SCENARIOS[checks.choice("scenario", name, SCENARIOS)]
        if reason := self._why_unsuited(scenario):
            raise ValueError(f"The scenario {name} {reason}")
        return dataclasses.replace(self, scenario_name=name, scenario=scenario)

    def under_each(self, names: Sequence[str]) -> list["TaskSetup"]:
        """One task for each scenario named, where "all" names every one."""
        if not names:
            raise ValueError("Give at least one scenario")
        tasks = [self.under(name) for name in dict.fromkeys(names) if name != "all"]
        suited = [name for name, each in SCENARIOS.items() if not self._why_unsuited(each)]
        return [*map(self.under, suited)] if "all" in names else tasks

    def _why_unsuited(self, scenario: Scenario) -> str | None:
        if scenario.starts and self.definition.options.keys() != {"target"}:
            return f"is for reaching, not for {self.title}"
        try:
            if scenario.starts:
                scenario.starts(self.arm, np.array(0))
        except NoRoomError as error:
            return str(error)
        given = scenario.disturbances
        if given.push and round(given.push_time / self.dt) >= self.steps:
            return f"pushes at {given.push_time:g} s, when an episode of {self.title} is over"
        return None

    @functools.cached_property
    def options(self) -> dict[str, Any]:
        """Keywords for `gym.make`. A stiff arm gets the substeps that it needs."""
        disturbances = self.scenario.disturbances
        dt = self.dt
        substeps = ample_substeps(self.arm, dt, disturbances.mismatch)
        options = {"arm": self.arm, "substeps": substeps, "disturbances": disturbances}
        if self.action == "position":
            substeps = servo_substeps(self.arm, dt, substeps, disturbances.lightest)
            options |= {"action": self.action, "substeps": substeps}
        return options | ({"task": self.user_task, "action": self.action} if self.user_task else {})

    def make(self, **options: Any) -> Any:
        return gym.make(self.env, **self.options | options)

    def make_vec(self, rows: int) -> Any:
        return gym.make_vec(self.env, rows, num_threads=1, **self.options)

    def reset(self, env: Any, seed: int) -> Any:
        """Start the episode `seed`, or in a vector environment those from `seed` on."""
        rows = getattr(env, "num_envs", None)
        starts = self.scenario.starts
        seeds = np.array(seed) if rows is None else seed + np.arange(rows)
        return env.reset(seed=seed, options=starts and starts(self.arm, seeds))[0]


def first_episode(seed: int) -> int:
    """The seed of the first episode of a command's seed."""
    return checks.integer("seed", seed, 0, 2**39) * EPISODES_PER_SEED


def title_of(env: str, task: str, action: str = "torque") -> str:
    """What tables call a task on an arm. Users' tasks share one id, so they go by their names."""
    title = task if env == USER_TASK_ENV else env
    return title if action == "torque" else f"{title} ({action})"


def choose_tasks(
    envs: Sequence[str],
    arm: ArmSource | None,
    default: Sequence[str] = STOCK_ENVS,
    task: Task | str | None = None,
    action: str | None = None,
) -> list[TaskSetup]:
    """The nominal tasks that `--env`, `--arm`, `--task` and `--action` name."""
    if not all(isinstance(env, str) for env in envs):
        raise ValueError(f'Give environments by id, such as "Arm3Link-v0"; got {envs[0]!r}')
    ids = [env.removeprefix("arm_envs:") for env in envs]
    if action is not None:
        checks.choice("action", action, ACTIONS)
    if task is not None:
        if others := [env for env in ids if env != USER_TASK_ENV]:
            raise ValueError(f"{others[0]} has a task of its own: give --env or --task, not both")
        task = load_task(task)
        given = load_arm(task.arm if arm is None else arm)
        return [TaskSetup(USER_TASK_ENV, given, user_task=task, action=action or task.action)]
    if USER_TASK_ENV in ids:
        raise ValueError(f"{USER_TASK_ENV} needs a task: --task my_module:MY_TASK")
    checks.known("environment", ids, ENVIRONMENTS)
    unique = dict.fromkeys(ids or (default if arm is None else [DEFAULT_OWN_ARM_ENV]))
    return [TaskSetup(env, _arm_on(env, arm), action=action or "torque") for env in unique]


def _arm_on(env: str, given: ArmSource | None) -> SerialArm:
    task, _, options = ENVIRONMENTS[env]
    if given is None and "arm" not in options:
        raise ValueError(f"{env} needs an arm: --arm my_arm.toml, or one such as --arm panda")
    if given is not None and env != OWN_ARM_ENVS[task]:
        raise ValueError(
            f"{env} has an arm of its own: leave it out, or give your arm to {OWN_ARM_ENVS[task]}"
        )
    return load_arm(options["arm"] if given is None else given)


def choose_task(
    env: str | None,
    arm: ArmSource | None,
    task: str | None = None,
    action: str | None = None,
) -> TaskSetup:
    return choose_tasks([env] if env else [], arm, ["Arm3Link-v0"], task, action)[0]
