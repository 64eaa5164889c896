"""The baseline for a real arm: what a control engineer tries before anything that learns.

It is `PD` with integral action and a guessed delay. The defaults come from a search under the
scenario `hardware`, and are the same multiples of an arm's own scales on every arm.
"""

import dataclasses
import math

from agents.controllers.options import count, weight
from agents.controllers.pd import PD, PDOptions
from agents.model_based.scales import Scales
from arm_envs.task.disturbances import MAX_DELAY

_GUESSED_DELAY = 0.02  # s


@dataclasses.dataclass(frozen=True, kw_only=True)
class PIDOptions(PDOptions):
    delay: int = count(None, 0, MAX_DELAY)
    ki: float = weight(None, tune=True)


class PID(PD):
    """Joint-space PID with gravity compensation and a guessed delay. It has `PD`'s options."""

    Options = PIDOptions

    def _complete(self, options: PDOptions, scales: Scales) -> PDOptions:
        kp = options.kp or (3.65 * scales.pace) ** 2
        options = options.completed(
            kp=kp,
            kv=2.48 * math.sqrt(kp),
            ki=0.49 * math.sqrt(kp),
            max_speed=0.93 * scales.link_speed,
            delay=min(round(_GUESSED_DELAY / self.dt), MAX_DELAY),
        )
        return super()._complete(options, scales)
