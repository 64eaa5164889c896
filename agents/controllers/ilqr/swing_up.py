"""Starts for an arm with a passive joint, which no PD can lead along a way or keep near a plan.

Left to itself over a long horizon, such an arm tumbles, and the optimiser only polishes the tumble.
So a start is a short, gentle rocking, optimised and then lengthened bit by bit. Meanwhile its last
step's cost stands in for all the steps to come, or no swing would be worth its effort so soon.
"""

import math

import numpy as np

from agents.controllers.ilqr.problem import cost, expand, linearize, step
from agents.model_based.model import Situation, simulate
from agents.model_based.scales import steps_in_a_swing
from agents.solvers.ilqr import Problem, backward_pass, optimize
from arm_envs.compiled.angles import wrap
from arm_envs.compiled.jit import Array, Record, compiled, inlined, record
from arm_envs.compiled.small import assign, clip, copy, halves, join, view
from arm_envs.mechanics.serial_arm import SerialArm

_PIECES = 8  # in a period: over one, even an arm that is balanced falls only a little
_ROCKING = 0.3  # rad
_ENOUGH = 0.75  # periods: a shorter start would only whirl, if all hung on its last step


def fields(arm: SerialArm, dt: float) -> dict[str, Record]:
    """The options' field `swing`, for an arm that has a passive joint."""
    if arm.max_torque.all():
        return {}
    steps, inertias = steps_in_a_swing(arm, dt), arm.swing_inertias
    torque = _ROCKING * np.minimum(inertias * (math.tau / steps / dt) ** 2, arm.max_torque)
    return {"swing": record(steps=steps, piece=math.ceil(steps / _PIECES), torque=torque)[0]}


@compiled
def grow(swing: Record, problem: Problem, now: Situation, stages: Array, start: int) -> None:
    """Later starts rock for longer. Bit 0 turns the rocking round, and bit 1 doubles its rate."""
    options, horizon = problem.data.options, len(stages) - 1
    length = min(swing.piece * (1 + 3 * start // 2), horizon)
    rate = math.tau / swing.steps * (2.0 if start & 2 else 1.0)
    assign(view(stages[0].state), join(now.q, now.dq))
    assign(view(stages[-1].control), 0.0)
    for t in range(length):
        torque = view(swing.torque) * math.cos(rate * t + math.pi * start)
        assign(view(stages[t].control), clip(torque, now.lower, now.upper))
        _advance(problem, stages, t)

    iterations = 6 * options.start_iterations
    for t in range(length, horizon):
        if (t - length) % swing.piece == 0:
            weight = (horizon - t + 1.0) ** min(t / (_ENOUGH * swing.steps), 1.0) ** 2
            part = Problem(
                step,
                linearize,
                cost,
                expand,
                problem.data,
                now.lower,
                now.upper,
                weight,
                problem.usual_gain,
                problem.last_control,
            )
            optimize(part, stages[: t + 1], iterations, options.tolerance)
            iterations = 2 * options.start_iterations
        assign(view(stages[t].control), view(stages[t - 1].control))
        _advance(problem, stages, t)


@compiled
def rejoin(problem: Problem, now: Situation, stages: Array) -> None:
    """Move the last step's plan on by a step, and follow it from `now` with its own gains."""
    last = len(stages) - 2
    for t in range(last + 1):
        assign(view(stages[t].state), view(stages[t + 1].state))
        assign(view(stages[t].control), view(stages[min(t + 1, last)].control))
    _advance(problem, stages, last)
    problem.linearize(problem.data, stages)
    backward_pass(problem, stages, 0.0)

    planned = copy(view(stages[0].state))
    lead = now.q - halves(planned)[0]  # observed angles are wrapped, and the plan's are not
    turns = join(lead - wrap(lead), 0.0 * lead)
    assign(view(stages[0].state), join(now.q, now.dq))
    for t in range(last + 1):
        u, error = view(stages[t].control), view(stages[t].state) - turns - planned
        assign(u, clip(u + view(stages[t].gain) @ error, now.lower, now.upper))
        assign(planned, view(stages[t + 1].state))
        _advance(problem, stages, t)


@inlined
def _advance(problem: Problem, stages: Array, t: int) -> None:
    q, dq = halves(view(stages[t].state))
    next_q, next_dq = simulate(problem.data.model, q, dq, view(stages[t].control))
    assign(view(stages[t + 1].state), join(next_q, next_dq))
