"""Computed-torque PD control in joint space: the arm's inertia and weight are compensated.

    u = M(q)·(kp·wrap(q* - q) - kv·q̇) + g(q) + b·q̇

q* is a pose that puts the hand on the target, which `posture` chooses.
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
from agents.controllers.options import count, per_joint, positive, switch, weight
from agents.model_based.limits import limit_error
from agents.model_based.model import Fields, Model, Situation
from agents.model_based.posture import goal_pose
from arm_envs import checks
from arm_envs.compiled.jit import Array, Record, Vector, compiled
from arm_envs.compiled.small import view
from arm_envs.mechanics import dynamics
from arm_envs.mechanics.inverse_kinematics import shortest_turn
from arm_envs.task.disturbances import MAX_DELAY
from arm_envs.task.start_poses import warn_outside_working_range

_GUESSED_DELAY = 0.02  # s, of `PID`


@dataclasses.dataclass(frozen=True, kw_only=True)
class PDOptions(FeedbackOptions):
    kp: float | None = positive(tune=True, doc="The position gain, in 1/s².")
    kv: float | None = weight(tune=True, doc="The velocity gain, in 1/s.")
    max_speed: float | None = positive(
        tune=True, doc="The rough limit on each link's speed, in rad/s."
    )
    coriolis: bool = switch(False, doc="Add the Coriolis torque C(q, q̇).")
    mass_compensation: bool = switch(
        True, doc="If off, a constant inertia for each joint replaces M."
    )
    gravity_compensation: bool = switch(True, doc="Add g(q).")
    goal_angles: tuple[float, ...] | None = per_joint(doc="q* in rad, in place of the target.")


@compiled
def pd_law(model: Model, options: Record, now: Situation, memory: Array) -> Vector:
    if options.has_goal:
        error = view(options.goal_angles) - now.q
        if options.wraps:
            error = shortest_turn(now.q, view(options.goal_angles), model.stops)
    else:
        error = goal_pose(model, now) - now.q
    wanted = options.kp * limit_error(model, now, error, options.max_speed, math.sqrt(options.kp))
    wanted -= options.kv * now.dq

    gravity = dynamics.gravity_torque(model.chain, now.q)
    torque = now.bias
    if not (options.coriolis or options.sampled):
        torque = gravity + model.chain.damping * now.dq
    if not options.gravity_compensation:
        torque = torque - gravity
    push = now.mass @ wanted if options.mass_compensation else view(options.joint_inertia) * wanted
    return with_integral(model, options, now, memory, torque, push)


class PD(FeedbackController):
    """Computed-torque PD control, which pulls the joints toward a pose that meets the target."""

    Options = PDOptions
    __init__ = constructor(PDOptions)
    _kernel = control_loop(pd_law)

    def _complete(self, options: PDOptions) -> PDOptions:
        kp = options.kp or (5.55 * self._scales.pace) ** 2
        if not options.gravity_compensation:  # sampling would compensate after all
            options = dataclasses.replace(options, sampled=False)
        return options.completed(
            kp=kp,
            kv=1.74 * math.sqrt(kp),
            max_speed=1.35 * self._scales.link_speed,
            sampled=self._scales.stiff,
        )

    def _extra_fields(self) -> Fields:
        goal = self.options.goal_angles
        angles = self.arm.home
        if goal is not None:
            angles = checks.vectors("goal_angles", goal, self._n)
            warn_outside_working_range(self.arm, "goal_angles", angles)
        return {
            "has_goal": goal is not None,
            "wraps": "q" not in self.task.layout,  # the observation does not tell the turn
            "goal_angles": angles,
            # The inertia that a joint feels with the others loose. A larger one would chatter.
            "joint_inertia": self.arm.least_inertias,
        }


@dataclasses.dataclass(frozen=True, kw_only=True)
class PIDOptions(PDOptions):
    delay: int = count(
        None, 0, MAX_DELAY, doc="The steps by which commands act late. If adaptive, a hint."
    )
    ki: float = weight(
        None, tune=True, doc="The integral gain in 1/s, or 1 / the integral time. 0 is off."
    )


class PID(PD):
    """`PD` with integral action and a guessed delay: the baseline for a real arm.

    The defaults come from a search under the scenario `hardware`, and are the same multiples of an
    arm's own scales on every arm.
    """

    Options = PIDOptions
    __init__ = constructor(PIDOptions)

    def _complete(self, options: PDOptions) -> PDOptions:
        kp = options.kp or (3.65 * self._scales.pace) ** 2
        options = options.completed(
            kp=kp,
            kv=2.48 * math.sqrt(kp),
            ki=0.49 * math.sqrt(kp),
            max_speed=0.93 * self._scales.link_speed,
            delay=min(round(_GUESSED_DELAY / self.dt), MAX_DELAY),
        )
        return super()._complete(options)
