"""The environments of `ArmTask-v0`, which play a user's `Task`. See docs/tasks.md."""

from typing import Any

from gymnasium.envs.registration import EnvSpec

from arm_envs.envs.common import ArmEnvBase, StateProperty
from arm_envs.envs.single import ReachEnv
from arm_envs.envs.vector import ReachVectorEnv
from arm_envs.task import batch
from arm_envs.task.user_task import Task, load_task


def _absent(name: str) -> Any:
    def refuse(env: Any, *_: Any) -> None:
        raise AttributeError(f"The environment of a Task has a goal, and no {name}")

    return property(refuse, refuse)


class _UserTask(ArmEnvBase):
    goal = StateProperty(
        "goal",
        "The episode's goal.",
        lambda simulation, row: simulation.definition.goal(simulation, row),
    )
    target = _absent("target")
    tolerance = _absent("tolerance")

    def __init__(self, *arguments: Any, task: Task | str | None = None, **options: Any) -> None:
        if task is None:
            raise ValueError("ArmTask-v0 needs a task: give it task=arm_envs.Task(...)")
        for name in {"reward", "tolerance"} & options.keys():
            raise ValueError(f"{name}= is for the built-in tasks. A Task has its own functions")
        self._task = load_task(task)
        super().__init__(*arguments, **options)

    def _set_up(self, arm: Any, render_mode: Any, options: dict[str, Any], *batch: Any) -> Any:
        options = {"dt": self.task.dt, "action": self.task.action} | options
        return super()._set_up(self.task.arm if arm is None else arm, render_mode, options, *batch)

    @property
    def task(self) -> Task:
        """The task that this environment plays."""
        return self._task  # type: ignore[no-any-return]

    def _adopt_spec(self, spec: EnvSpec) -> None:
        """The id has no time limit, since the task does."""
        spec.max_episode_steps = spec.max_episode_steps or self.task.steps
        super()._adopt_spec(spec)


class TaskEnv(_UserTask, ReachEnv):
    """One arm on a user's `Task`."""

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        action = self._checked_actions(action)
        self.simulation.step(action, self._observation, self._scores, self._flags)
        if self._camera:
            self._camera.follow(action)
        flags = self._flags[:, 0].tolist()
        ends = flags[batch.TERMINATED], flags[batch.TRUNCATED]
        info = {key: self._scores.item(row) for row, key in self._info_rows}
        info["is_success"] = flags[batch.SUCCESS]
        return self._observation.copy(), self._scores.item(0), *ends, info


class TaskVectorEnv(_UserTask, ReachVectorEnv):
    """Many of `TaskEnv`."""
