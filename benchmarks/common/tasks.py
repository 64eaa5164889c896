"""What is to be played: which task, on which arm, in which scenario."""

import contextlib
import dataclasses
import functools
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from arm_envs import Disturbances, checks
from arm_envs.loading import ArmSource, load_arm
from arm_envs.mechanics.scene import SceneSource, load_scene
from arm_envs.mechanics.serial_arm import SerialArm
from arm_envs.registration import ACTIONS, DT, ENVIRONMENTS, TASKS, TOLERANCE, USER_TASK_ENV
from arm_envs.task.catalogue import definition_of
from arm_envs.task.definition import TaskDefinition
from arm_envs.task.disturbances import as_disturbances
from arm_envs.task.user_task import Task, load_task
from benchmarks.common.scenarios import SCENARIOS, Scenario, UnsuitedError

STOCK_ENVS = ("Arm2Link-v0", "Arm3Link-v0")
# The id on which each task takes --arm: the one with no arm, or else the task's only one.
OWN_ARM_ENVS = {
    task: env
    for task, listing in TASKS.items()
    for env, arm in listing.arms.items()
    if arm is None or len(listing.arms) == 1
}

# An episode has the seed that `reset` takes, and a command's seed names a block of episodes.
# Whatever chooses a model or a gain adds one of the offsets below. Each lands past the first
# million of a block, which are all that a run can score.
EPISODES_PER_SEED = 10**7
VALIDATION_SEED = 2**40
TUNING_SEED = 2**41
TRAINING_SEED = 2**42


@dataclasses.dataclass(frozen=True, eq=False)
class TaskSetup:
    env: str
    arm: SerialArm
    scenario_name: str = "nominal"
    scenario: Scenario = SCENARIOS["nominal"]
    user_task: Task | None = None  # for USER_TASK_ENV
    action: str = "torque"
    # The keywords of `gym.make` that the user has changed, as the plain data that files store.
    # Of the disturbances, they hold the fields that replace each scenario's.
    conditions: dict[str, Any] = dataclasses.field(default_factory=dict)

    @property
    def name(self) -> str:
        """Of the task: such as reach, or throw:THROW."""
        return self.definition.name

    @property
    def label(self) -> str:
        """Users' tasks share one id, so they go by their names."""
        return self.name if self.user_task else self.env

    @property
    def variant(self) -> list[str]:
        """A word for each way in which it is not the usual environment, its scenario aside."""
        return self._changes if self.action == "torque" else [self.action, *self._changes]

    @property
    def _changes(self) -> list[str]:
        return [
            name if name == "scene" else f"{name}={value:g}"
            for name, value in self.conditions.items()
            if name != "disturbances"
        ]

    @property
    def title(self) -> str:
        """It leaves out the kind of action, in which the agents of one table may differ."""
        return f"{self.label} ({', '.join(self._changes)})" if self._changes else self.label

    @property
    def file_stem(self) -> str:
        """The label, without folders or any character that a file's name may not have."""
        return re.sub(r"[^\w-]+", "-", Path(self.label).name.replace(".py:", ":")).strip("-")

    @property
    def steps(self) -> int:
        return self.definition.steps

    @property
    def dt(self) -> float:
        return float(self.conditions.get("dt", self.user_task.dt if self.user_task else DT))

    @property
    def tolerance(self) -> float | None:
        return self.conditions.get("tolerance", TOLERANCE) if self.has_target else None

    @property
    def has_target(self) -> bool:
        """Whether the hand has a target, and so a distance from it."""
        return "target" in self.definition.layout

    @functools.cached_property
    def definition(self) -> TaskDefinition:
        task = self.user_task or ENVIRONMENTS[self.env].task
        return definition_of(task, self.arm, self.action, self.conditions.get("scene"))

    def describe(self) -> dict[str, Any]:
        """What a file stores of it, besides its arm and its scenario."""
        plain = {"task": self.name, "action": self.action, "conditions": self.conditions}
        signature = self.definition.signature()
        return plain | ({"task_signature": signature} if signature else {})

    def differences(self, stored: Mapping[str, Any]) -> list[str]:
        """In what it is not the task that a file holds: as `describe` gave it, and with its arm."""
        conditions = stored.get("conditions", {})
        same = {
            "task": self.definition.matches(stored["task"], stored.get("task_signature")),
            "arm": load_arm(stored["arm"]).moves_like(self.arm),
            "action": stored["action"] == self.action,
        }
        for name in self.conditions | conditions:
            same[name.removesuffix("s")] = self.conditions.get(name) == conditions.get(name)
        return [name for name in same if not same[name]]

    def on(self, arm: SerialArm) -> "TaskSetup":
        """With no scene of the user's, which was laid out around their own arm."""
        env = self.env if self.user_task else OWN_ARM_ENVS[self.name]
        conditions = {name: value for name, value in self.conditions.items() if name != "scene"}
        return dataclasses.replace(self, env=env, arm=arm, conditions=conditions)

    def with_conditions(
        self,
        dt: float | None = None,
        tolerance: float | None = None,
        disturbances: Disturbances | Mapping[str, Any] | None = None,
        scene: SceneSource | None = None,
    ) -> "TaskSetup":
        """In the scenario `nominal`. A value that it has anyway counts as no change."""
        conditions: dict[str, Any] = {}
        for name, value, usual in ("dt", dt, self.dt), ("tolerance", tolerance, self.tolerance):
            if value is not None and checks.number(name, value, 0, above=True) != usual:
                conditions[name] = float(value)
        fields = changed_fields(as_disturbances(disturbances))
        if isinstance(disturbances, Mapping):  # which may also turn a scenario's disturbance off
            fields = {name: np.array(disturbances[name]).tolist() for name in sorted(disturbances)}
        if fields:
            conditions["disturbances"] = fields
        if scene is not None and (given := load_scene(scene)) != self.definition.scene:
            conditions["scene"] = given.to_dict()
        changed = dataclasses.replace(self, conditions=conditions).under("nominal")
        if conditions:
            changed.reset(changed.make(), 0)  # so that a refusal stops a command before any work
        return changed

    def under(self, name: str) -> "TaskSetup":
        """With the user's disturbances, a scenario gets a name such as "hardware payload=0.5"."""
        scenario = SCENARIOS[checks.choice("scenario", name, SCENARIOS)]
        if scenario.starts:
            if self.definition.options.keys() != {"target"}:
                raise UnsuitedError(f"The scenario {name} is for reaching, not for {self.title}")
            scenario.starts(self.arm, np.array(0))
        if fields := self.conditions.get("disturbances"):
            words = " ".join(
                f"{field}={':'.join(f'{end:g}' for end in np.ravel(value))}"
                for field, value in fields.items()
            )
            if name == "nominal":
                name = words
                description = f"The disturbances are {words}"
            else:
                name += f" {words}"
                description = f"{scenario.description}, but with {words}"
            given = dataclasses.replace(scenario.disturbances, **fields)
            scenario = dataclasses.replace(scenario, description=description, disturbances=given)
        time = scenario.disturbances.push_time
        if scenario.disturbances.push and round(time / self.dt) >= self.steps:
            raise UnsuitedError(
                f"The scenario {name} pushes at {time:g} s, when an episode of {self.title} is over"
            )
        return dataclasses.replace(self, scenario_name=name, scenario=scenario)

    def under_each(self, names: Sequence[str]) -> list["TaskSetup"]:
        """One task for each scenario named, where "all" names every one that suits."""
        if not names:
            raise ValueError("Give at least one scenario")
        tasks = [self.under(name) for name in dict.fromkeys(names) if name != "all"]
        if "all" in names:
            tasks = []
            for name in SCENARIOS:
                with contextlib.suppress(UnsuitedError):
                    tasks.append(self.under(name))
        return tasks

    @property
    def options(self) -> dict[str, Any]:
        """Keywords for `gym.make`."""
        options = self.conditions | {"arm": self.arm, "disturbances": self.scenario.disturbances}
        if self.user_task:
            options["task"] = self.user_task
        return options | {"action": self.action}

    def make(self, **options: Any) -> Any:
        return gym.make(self.env, **self.options | options)

    def make_vec(self, rows: int) -> Any:
        return gym.make_vec(self.env, rows, num_threads=1, **self.options)

    def reset(self, env: Any, seed: int) -> Any:
        """Start the episode `seed`, or in a vector environment those from `seed` on."""
        rows = getattr(env, "num_envs", None)
        starts = self.scenario.starts
        seeds = np.array(seed) if rows is None else seed + np.arange(rows)
        return env.reset(seed=seed, options=starts and starts(self.arm, seeds))


def first_episode(seed: int) -> int:
    """The seed of the first episode of a command's seed."""
    return checks.integer("seed", seed, 0, 2**39) * EPISODES_PER_SEED


def changed_fields(disturbances: Disturbances) -> dict[str, Any]:
    """Those that are not at their defaults, as plain data."""
    usual = vars(Disturbances())
    fields = sorted(vars(disturbances).items())
    return {name: np.array(value).tolist() for name, value in fields if value != usual[name]}


def choose_task(
    env: str | None,
    arm: ArmSource | None,
    task: Task | str | None = None,
    action: str | None = None,
    **conditions: Any,
) -> TaskSetup:
    """What `--env`, `--arm`, `--task` and `--action` name, `with_conditions`."""
    if not isinstance(env, str | None):
        raise ValueError(f'Give environments by id, such as "Arm3Link-v0"; got {env!r}')
    if env is None:
        env = "Arm3Link-v0" if arm is None else OWN_ARM_ENVS["reach"]
        env = env if task is None else USER_TASK_ENV
    env = checks.choice(
        "environment", env.removeprefix("arm_envs:"), [*ENVIRONMENTS, USER_TASK_ENV]
    )
    if action is not None:
        checks.choice("action", action, ACTIONS)
    if task is None:
        setup = TaskSetup(env, _arm_on(env, arm), action=action or "torque")
    elif env == USER_TASK_ENV:
        task = load_task(task)
        given = load_arm(task.arm if arm is None else arm)
        setup = TaskSetup(env, given, user_task=task, action=action or task.action)
    else:
        raise ValueError(f"{env} has a task of its own: give --env or --task, not both")
    return setup.with_conditions(**conditions)


def choose_tasks(
    envs: Sequence[str], arm: ArmSource | None, task: Task | str | None = None, **options: Any
) -> list[TaskSetup]:
    """As `choose_task`, for each environment. By default both stock arms reach."""
    default = STOCK_ENVS if arm is None and task is None else [None]
    return [choose_task(env, arm, task, **options) for env in envs or default]


def _arm_on(env: str, given: ArmSource | None) -> SerialArm:
    if env == USER_TASK_ENV:
        raise ValueError(f"{env} needs a task: --task my_module:MY_TASK")
    task, _, options = ENVIRONMENTS[env]
    if given is None and "arm" not in options:
        raise ValueError(f"{env} needs an arm: --arm my_arm.toml, or one such as --arm panda")
    if given is not None and env != OWN_ARM_ENVS[task]:
        raise ValueError(
            f"{env} has an arm of its own: leave it out, or give your arm to {OWN_ARM_ENVS[task]}"
        )
    return load_arm(options["arm"] if given is None else given)
