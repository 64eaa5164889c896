"""The base of the controllers that minimise a cost: iLQR, MPPI, SPSA and FDSA."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from agents.base import State
from agents.controllers.base import Controller
from agents.controllers.options import Options, option, weight
from agents.model_based.model import Fields, stride_fields
from agents.planning import residuals
from agents.planning.timing import limit_fields
from arm_envs.compiled.jit import Array, record
from arm_envs.mechanics.stiffness import damping_rate
from arm_envs.task import user_function
from arm_envs.task.start_poses import working_range

BUILT_IN_COST = ("_weight", "smoothing", "_radius")  # the ends of the options that only it reads
_SMALL_TURN = 0.11  # rad
_CHECK_TIME = 0.01  # s between collision checks, or a link could jump across a circle
_frozen_cost = functools.partial(user_function.frozen, arguments="q, dq, u, hand, target")


@dataclasses.dataclass(frozen=True, kw_only=True)
class PlannerOptions(Options):
    cost: Callable[..., Any] | None = option(  # noqa: RUF009
        None,
        _frozen_cost,
        doc="f(q, dq, u, hand, target) -> residuals, in place of the planner's own cost.",
    )
    margin: float | None = weight(None, 1.0, doc="The arm lengths to keep from obstacles.")


class Planner(Controller):
    _needs_target = False
    _plans = True
    _takes_strides = True  # whether a step of its plan may last for several short ones

    def _check(self, options: Any) -> list[str]:
        if "goal" in self.task.layout and not self.task.cost:
            raise ValueError(
                f"A planner needs a cost, and the task {self.task.name} has only a reward. Give "
                "the Task a cost, or train a policy by RL"
            )
        if options.cost and self.task.cost:
            raise ValueError("A Task has its own cost, so a planner takes no cost= beside it")
        self._user_cost = self.task.cost
        if options.cost:
            self._user_cost = residuals.from_option(options.cost, self.task)
        if self._user_cost and options.sampled:
            raise ValueError("A cost would not see the true torques under sampled=True: drop that")
        idle = ", ".join(name for name in options.given() if name.endswith(BUILT_IN_COST))
        if self._user_cost and idle:
            return [f"A cost of your own replaces {idle}: put such terms in its residuals"]
        return []

    @property
    def _keeps_posture(self) -> bool:
        """A plan needs all its freedom among obstacles, to swing up, or for a user's cost."""
        is_plain = not self.task.has_obstacles and not self._user_cost
        return super()._keeps_posture and is_plain and bool(self.arm.max_torque.all())

    @property
    def _counts_steps(self) -> bool:
        """Whether the cost depends on the step, and ends with the episode."""
        return "time" in self.task.layout

    @property
    def _strides(self) -> Fields:
        if self._counts_steps or not self._takes_strides:
            return {"stride": self.dt, "substeps": self._substeps}
        return stride_fields(self.arm, self.dt, self._model_substeps(bool(self._user_cost)))

    def _model_substeps(self, shows_plans: bool) -> int:
        """Within its speed limits a robot turns so little in a step that one RK4 step will do."""
        is_slow = self.arm.speed_limit.max() * self.dt < _SMALL_TURN
        is_gentle = self._scales.buckling < 0.5 and damping_rate(self.arm) * self.dt < 1
        return 1 if is_slow and is_gentle and not shows_plans else self._substeps

    @property
    def _stride(self) -> float:
        return self._strides["stride"]

    def _extra_fields(self) -> Fields:
        arm = self.arm
        lower, upper = working_range(self._steerable)
        checks = 1 if arm.has_speed_limit else min(math.ceil(self._stride / _CHECK_TIME - 1e-6), 5)
        fields = self._strides | {
            "cost": 0,
            "first_weight": 1.0,  # of a plan's first step
            "step_weight": 1.0,  # of each later one, as a share of the last one's
            "lower_stops": lower,
            "upper_stops": upper,
            "collision_checks": checks if self.task.can_touch else 0,
            "per_torque": 1 / np.where(arm.max_torque > 0, arm.max_torque, np.inf),
            "pace": self._stride / self.dt,  # steps of the environment in one of the plan
        }
        if self._user_cost:
            steps = self.task.steps if self._counts_steps else 1
            fields["residuals"] = residuals.fields(self._user_cost, self.task, steps)
        return fields

    def _detour_fields(self) -> Fields:
        """For an initial guess that the motors can follow with some ease."""
        limits = limit_fields(self.arm, self.dt, 0.7 if self.options.adaptive else 0.95, 0.7)
        margin = 1.5 * self.options.margin * self.arm.reach
        motion = record(limits=limits, margin=margin, tries=200, rounds=3, shortcuts=30)
        return {"motion": motion[0], "has_obstacles": self.task.has_obstacles}

    def _planned_steps(self, state: State) -> int:
        """How many steps of the plan in a single observation's `state` lie within the episode."""
        if not self._counts_steps:
            return self.options.horizon
        step = state[0][0, self._settings[0]["world"]["episode"]["start"]] - 1
        return int(np.clip(self.task.steps - step, 0, self.options.horizon))

    def _users_fault(self, settings: Array, observations: Array) -> Exception:
        """Under a `Task` the cost failed at one of the observed goals, and else at the target."""
        cost: Any = self._user_cost
        fault = settings[0]["options"]["residuals"]["fault"].copy()
        for goal in observations[:, self.task.layout["goal"]] if self._counts_steps else ():
            try:
                cost(fault := np.r_[fault[: cost.state_size], goal])
            except ValueError as error:
                return error
        return cost.explain(fault)
