"""Operational-space control (Khatib, 1987).

    u = Jᵀ·Λ·(kp·(x* - x) - kv·ẋ - J̇·q̇) + Nᵀ·M·q̈₀ + C + g + b·q̇

Λ = (J·M⁻¹·Jᵀ + λ·I)⁻¹ is the hand's inertia, which λ bounds near singular poses.
Nᵀ = I - Jᵀ·Λ·J·M⁻¹ removes from the posture term q̈₀ whatever would move the hand. q̈₀ pulls toward
the inverse kinematics' pose, which also leads the arm out of singular ones.
"""

import dataclasses
import math

from agents.controllers.base import (
    FeedbackController,
    FeedbackOptions,
    constructor,
    control_loop,
    with_integral,
)
from agents.controllers.options import positive, weight
from agents.model_based.goal import goal_error_and_jacobian
from agents.model_based.limits import limit_error
from agents.model_based.model import Fields, Model, Situation
from agents.model_based.posture import goal_pose
from arm_envs.compiled.jit import Array, Record, Vector, compiled, inlined
from arm_envs.compiled.linalg import add_to_diagonal, solved
from arm_envs.compiled.small import largest, transposed
from arm_envs.mechanics import goals
from arm_envs.mechanics.inverse_kinematics import Stops

_STRAIGHT = 1.0  # rad of any joint


@dataclasses.dataclass(frozen=True, kw_only=True)
class OSCOptions(FeedbackOptions):
    kp: float | None = positive(tune=True, doc="The position gain on the hand, in 1/s².")
    kv: float | None = weight(tune=True, doc="The velocity gain on the hand, in 1/s.")
    posture_kp: float | None = weight(tune=True, doc="The position gain on the joints, in 1/s².")
    posture_kv: float | None = weight(tune=True, doc="The velocity gain on the joints, in 1/s.")
    max_speed: float | None = positive(
        tune=True, doc="The rough limit on each link's speed, in rad/s."
    )
    singular_damping: float = positive(1.8, tune=True, doc="λ, times the arm's whole mass.")


@compiled
def osc_law(model: Model, options: Record, now: Situation, memory: Array) -> Vector:
    q = now.q
    dq = now.dq
    error = limit_error(
        model, now, goal_pose(model, now) - q, options.max_speed, math.sqrt(options.kp)
    )
    posture = options.posture_kp * error - options.posture_kv * dq

    share = _straight_share(model.stops, error)
    goal = goals.met_by(now.target, model.chain, q + share * error)  # the target, if it is near
    gap, jacobian = goal_error_and_jacobian(model, goal, q)
    wanted = options.kp / share * -gap - options.kv * (jacobian @ dq)

    response = solved(now.mass, transposed(jacobian))  # M⁻¹·Jᵀ
    mobility = jacobian @ response
    add_to_diagonal(mobility, options.singular_damping / options.total_mass)
    force = solved(mobility, wanted - goals.drift(goal, model.chain, q, dq) - jacobian @ posture)
    push = now.mass @ (response @ force + posture)
    return with_integral(model, options, now, memory, now.bias, push)


@inlined
def _straight_share(stops: Stops | None, error: Vector) -> float:
    """A joint limit may leave only a far pose, to which the hand's straight way does not lead."""
    return 1.0 if stops is None else _STRAIGHT / max(largest(error), _STRAIGHT)


class OSC(FeedbackController):
    """Operational-space control, which applies PD to the hand, and keeps a posture beside that."""

    Options = OSCOptions
    __init__ = constructor(OSCOptions)
    _kernel = control_loop(osc_law)

    def _complete(self, options: OSCOptions) -> OSCOptions:
        kp = options.kp or (5.85 * self._scales.pace) ** 2
        rate = math.sqrt(kp)
        return options.completed(
            kp=kp,
            kv=1.62 * rate,
            posture_kp=0.62 * kp,
            posture_kv=1.1 * rate,
            max_speed=1.35 * self._scales.link_speed,
            sampled=self._scales.stiff,
        )

    def _extra_fields(self) -> Fields:
        arm = self.arm
        return {"total_mass": arm.masses.sum() + (arm.armature / arm.reach**2).sum()}
