"""The base of the controllers that minimise a cost: iLQR, MPPI, SPSA and FDSA."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from agents.base import State
from agents.controllers.base import Controller
from agents.controllers.options import Options, option, weight
from agents.model_based.model import stride_fields
from agents.model_based.scales import scales_of
from agents.planning import residuals
from agents.planning.motions import motion_fields
from agents.planning.objective import penalty_fields
from agents.planning.timing import limit_fields
from arm_envs.compiled.jit import Array
from arm_envs.mechanics.stiffness import damping_rate
from arm_envs.task import user_function

_SMALL_TURN = 0.11  # rad
_frozen_cost = functools.partial(user_function.frozen, arguments="q, dq, u, hand, target")


@dataclasses.dataclass(frozen=True, kw_only=True)
class PlannerOptions(Options):
    cost: Callable[..., Any] | None = option(  # noqa: RUF009
        None,
        _frozen_cost,
        doc="f(q, dq, u, hand, target) -> residuals, in place of the planner's own cost.",
    )
    margin: float | None = weight(None, 1.0, doc="The arm lengths to keep from obstacles.")

    def kernel_fields(self) -> dict[str, Any]:
        return super().kernel_fields() | {"cost": 0}

    def stock_weights(self) -> list[str]:
        """The options that were given, and that only the built-in cost reads."""
        return [
            field.name
            for field in dataclasses.fields(self)
            if field.name.endswith(("_weight", "smoothing", "_radius"))
            and getattr(self, field.name) != field.default
        ]


class Planner(Controller):
    _needs_target = False
    _user_cost: user_function.UserFunction | None  # the task's, or the option's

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
        if self._user_cost and (idle := ", ".join(options.stock_weights())):
            return [f"A cost of your own replaces {idle}: put such terms in its residuals"]
        return []

    @property
    def _plans(self) -> bool:
        return True

    @property
    def _shows_plans(self) -> bool:
        return self._user_cost is not None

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
    def _strides(self) -> dict[str, Any]:
        if self._counts_steps:
            return {"stride": self.dt, "substeps": self._substeps}
        return stride_fields(self.arm, self.dt, self._model_substeps(self._shows_plans))

    def _model_substeps(self, shows_plans: bool) -> int:
        """Within its speed limits a robot turns so little in a step that one RK4 step will do."""
        is_slow = self.arm.speed_limit.max() * self.dt < _SMALL_TURN
        is_gentle = (
            scales_of(self.arm, self.dt).buckling < 0.5 and damping_rate(self.arm) * self.dt < 1
        )
        return 1 if is_slow and is_gentle and not shows_plans else self._substeps

    @property
    def _stride(self) -> float:
        return float(self._strides["stride"])

    def _extra_fields(self) -> dict[str, Any]:
        limit = self.arm.max_torque
        fields = self._strides | penalty_fields(self._steerable, self._stride)
        if self._user_cost:
            steps = self.task.steps if self._counts_steps else 1
            fields["residuals"] = residuals.fields(self._user_cost, self.task, steps)
        return fields | {
            "per_torque": 1 / np.where(limit > 0, limit, np.inf),
            "pace": self._stride / self.dt,  # steps of the environment in one of the plan
        }

    def _detour_fields(self) -> dict[str, Any]:
        """For an initial guess that the motors can follow with some ease."""
        limits = limit_fields(self.arm, self.dt, 0.7 if self.options.adaptive else 0.95, 0.7)
        margin = 1.5 * self.options.margin * self.arm.reach
        motion = motion_fields(limits, margin, tries=200, rounds=3, shortcuts=30)
        return {"motion": motion, "has_obstacles": self.task.has_obstacles}

    def _planned_steps(self, state: State) -> int:
        """How many steps of the plan in a single observation's `state` lie within the episode."""
        if not self._counts_steps:
            return int(self.options.horizon)
        step = state[0][0, self._settings[0]["world"]["episode"]["start"]] - 1
        return int(np.clip(self.task.steps - step, 0, self.options.horizon))

    def _users_fault(self, settings: Array, observations: Array) -> Exception:
        layout = self.task.layout
        fault = settings[0]["options"]["residuals"]["fault"]
        goals = observations[:, layout["goal"]] if "goal" in layout else None
        return residuals.explain(self._user_cost, fault.copy(), goals)  # type: ignore[arg-type]
