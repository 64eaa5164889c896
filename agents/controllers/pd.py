"""Computed-torque PD control in joint space: the arm's inertia and weight are compensated.

    u = M(q)·(kp·wrap(q* - q) - kv·q̇) + g(q) + b·q̇

q* is a pose that puts the hand on the target, which `posture` chooses.
"""

import dataclasses
import math
from typing import Any

import numpy as np

from agents.controllers.base import control_loop
from agents.controllers.integral import FeedbackController, FeedbackOptions, with_integral
from agents.controllers.options import per_joint, positive, switch, weight
from agents.model_based.goal import limit_error
from agents.model_based.model import Model, Situation
from agents.model_based.posture import goal_pose
from agents.model_based.scales import Scales
from arm_envs import checks
from arm_envs.compiled.jit import Array, Record, Vector, compiled
from arm_envs.compiled.small import view
from arm_envs.mechanics import dynamics
from arm_envs.mechanics.inverse_kinematics import shortest_turn
from arm_envs.task.start_poses import warn_outside_working_range


@dataclasses.dataclass(frozen=True, kw_only=True)
class PDOptions(FeedbackOptions):
    kp: float | None = positive(None, tune=True)  # 1/s²
    kv: float | None = weight(None, tune=True)  # 1/s
    max_speed: float | None = positive(None, tune=True)  # rad/s, roughly, of any link
    coriolis: bool = switch(False)  # add C(q, q̇)
    mass_compensation: bool = switch(True)  # if off, a constant inertia for each joint stands in
    gravity_compensation: bool = switch(True)
    goal_angles: tuple[float, ...] | None = per_joint()  # rad: q*, given directly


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

    gravity, torque = dynamics.gravity_torque(model.chain, now.q), now.bias
    if not (options.coriolis or options.sampled):
        torque = gravity + model.chain.damping * now.dq
    if not options.gravity_compensation:
        torque = torque - gravity
    push = now.mass @ wanted if options.mass_compensation else view(options.joint_inertia) * wanted
    return with_integral(model, options, now, memory, torque, push)


class PD(FeedbackController):
    """Joint-space PD toward the inverse kinematics' pose. `PDOptions` lists the options."""

    Options = PDOptions
    _kernel = control_loop(pd_law)

    def _complete(self, options: PDOptions, scales: Scales) -> PDOptions:
        kp = options.kp or (5.55 * scales.pace) ** 2
        if not options.gravity_compensation:  # sampling would compensate after all
            options = dataclasses.replace(options, sampled=False)
        return options.completed(
            kp=kp,
            kv=1.74 * math.sqrt(kp),
            max_speed=1.35 * scales.link_speed,
            sampled=scales.stiff,
        )

    def _extra_fields(self) -> dict[str, Any]:
        goal = self.options.goal_angles
        angles = checks.vectors("goal_angles", np.zeros(self._n) if goal is None else goal, self._n)
        if goal is not None:
            warn_outside_working_range(self.arm, "goal_angles", angles)
        return {
            "has_goal": goal is not None,
            "wraps": "q" not in self._task.layout,  # the observation does not tell the turn
            "goal_angles": angles,
            # The inertia that a joint feels with the others loose. A larger one would chatter.
            "joint_inertia": self.arm.least_inertias,
        }
