"""Integral action for the feedback laws, in the series form that servo drives use:

    u = feedforward + feedback + ki·∫ feedback dt

The feedback speeds the arm up as much as it later slows it down, so a long move leaves little in
the integral. A steady load keeps it growing until the error is gone.

The integral is cancelled around the law as a load, so that the prediction for a `delay` knows of
that load too. Without that, the prediction would be biased, and an error would remain.
"""

import dataclasses

from agents.controllers.base import Controller
from agents.controllers.options import Options, weight
from agents.model_based.model import Model, Situation
from agents.model_based.saturation import saturate
from arm_envs.compiled.jit import Array, Record, Vector, inlined
from arm_envs.compiled.lanes import maximum
from arm_envs.compiled.small import clip, largest, load, store


@dataclasses.dataclass(frozen=True, kw_only=True)
class FeedbackOptions(Options):
    ki: float = weight(0.0)  # 1/s: 1 / the integral time. 0 is off

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.ki and self.adaptive:
            raise ValueError(
                f"adaptive=True learns the load that ki={self.ki:g} would integrate: give just one"
            )


@inlined
def with_integral(
    model: Model, options: Record, now: Situation, memory: Array, forward: Vector, feedback: Vector
) -> Vector:
    """The law's torque, within the limits. It updates the integral, in N·m, which is `memory`."""
    torque = forward + feedback
    if options.ki:
        integral = load(memory, 0, torque)
        excess, change = (
            torque - clip(torque, now.lower, now.upper),
            options.ki * model.dt * feedback,
        )
        # Anti-windup: while any motor saturates, the integral may only shrink.
        if largest(excess):
            change = clip(change, -maximum(integral, 0.0), maximum(-integral, 0.0))
        store(memory, 0, integral + change)
    return saturate(now.mass, torque, now.lower, now.upper)


class FeedbackController(Controller):
    """A law that ends in `with_integral`."""

    _needs_every_motor = True

    def _own_memory_size(self) -> int:
        return self._n if self.options.ki else 0
