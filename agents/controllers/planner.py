"""What the controllers that minimise a cost share: iLQR, MPPI, SPSA and FDSA."""

import dataclasses
from collections.abc import Callable
from typing import Any

from agents.controllers.base import Controller
from agents.controllers.options import Options, option, weight
from agents.model_based.model import stride_fields
from agents.model_based.scales import scales_of
from agents.planning import cost_function, costs
from arm_envs.mechanics.arm import Arm


@dataclasses.dataclass(frozen=True, kw_only=True)
class PlannerOptions(Options):
    # f(q, dq, u, hand, target) -> residuals, in place of the planner's own cost
    cost: Callable[..., Any] | None = option(None, cost_function.check)  # noqa: RUF009
    margin: float | None = weight(None, 1.0)  # reaches to keep from the circles

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.cost and self.sampled:
            raise ValueError("A cost would not see the true torques under sampled=True: drop that")

    def warnings_for(self, arm: Arm) -> list[str]:
        idle = [
            field.name
            for field in dataclasses.fields(self)
            if field.name.endswith(("_weight", "smoothing", "_radius"))
            and getattr(self, field.name) != field.default
        ]
        message = f"A cost of your own replaces {', '.join(idle)}: put such terms in its residuals"
        return [message] * bool(self.cost and idle)

    def kernel_fields(self) -> dict[str, Any]:
        return super().kernel_fields() | {"cost": 0}


class Planner(Controller):
    @property
    def _plans(self) -> bool:
        return True

    @property
    def _strides(self) -> dict[str, Any]:
        return stride_fields(self.arm, self.dt, self._substeps)

    @property
    def _stride(self) -> float:
        return float(self._strides["stride"])

    def _extra_fields(self) -> dict[str, Any]:
        fields = self._strides | {"way_time": 1 / scales_of(self.arm, self.dt).pace}
        return fields | costs.fields(self.arm, self.dt, self._stride, self.options)

    def _users_fault(self) -> Exception:
        return cost_function.explained(self.options.cost, self._settings[0]["options"]["own"])
