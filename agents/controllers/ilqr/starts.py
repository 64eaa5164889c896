"""First guesses for the optimiser, and the contest between them.

A saved plan is a flat array: each stage's state, then its torque.
"""

import math

import numpy as np

from agents.controllers.ilqr.problem import step
from agents.controllers.model import Situation
from agents.controllers.saturation import within_limits
from agents.solvers.ilqr import Problem, optimize
from arm_envs.compiled.angles import wrap
from arm_envs.compiled.jit import Array, Vector, compiled, inlined
from arm_envs.compiled.small import assign, halves, join, load, store, view, zero_matrix
from arm_envs.mechanics import dynamics
from arm_envs.mechanics.inverse_kinematics import mirrored, nearest_solution

MAX_STARTS = 8


@compiled
def save(stages: Array, plan: Array) -> None:
    for t in range(len(stages)):
        both = join(view(stages[t].state), view(stages[t].control))
        store(plan, t * len(both), both)


@inlined
def _saved(plan: Array, t: int, stages: Array) -> tuple[Vector, Vector]:
    x, u = view(stages[0].state), view(stages[0].control)
    start = t * (len(x) + len(u))
    return load(plan, start, x), load(plan, start + len(x), u)


@compiled
def _restore(plan: Array, stages: Array) -> None:
    for t in range(len(stages)):
        x, u = _saved(plan, t, stages)
        assign(view(stages[t].state), x)
        assign(view(stages[t].control), u)


@compiled
def roll_out(problem: Problem, now: Situation, stages: Array, plan: Array, pose: Vector) -> None:
    """Follow what is left of the last step's `plan`, which may be empty, and then go to `pose`.

    Feedback keeps the rollout near that plan even where the arm is unstable or was disturbed.
    """
    model, rate = problem.data.model, problem.data.options.guess_rate
    assign(view(stages[0].state), join(now.q, now.dq))
    turns = 0.0 * now.q  # the observation's angles are wrapped, and the plan's are not
    if len(plan):
        lead = now.q - halves(_saved(plan, 1, stages)[0])[0]
        assign(turns, lead - wrap(lead))
    mass = zero_matrix(now.q, now.q)
    for t in range(len(stages) - 1):
        x, u = view(stages[t].state), view(stages[t].control)
        q, dq = halves(x)
        if len(plan) and t < len(stages) - 2:
            planned, torque = _saved(plan, t + 1, stages)
            planned_q, planned_dq = halves(planned)
            dynamics.mass_matrix(model.chain, q, mass)
            correction = rate * rate * (planned_q + turns - q) + 2.0 * rate * (planned_dq - dq)
            assign(u, torque + mass @ correction)
        else:
            pull = 0.0 * q if len(plan) else rate * rate * (pose - q)
            assign(u, dynamics.inverse_dynamics(model.chain, q, dq, pull - 2.0 * rate * dq))
        assign(u, within_limits(model, q, u, now.lower, now.upper))
        assign(view(stages[t + 1].state), step(problem.data, x, u))


@inlined
def _start_pose(problem: Problem, q: Vector, nearest: Vector, start: int) -> Vector:
    """Bit 0 flips the elbow. Bits 1 and 2 take joints 0 and 1 the long way round."""
    pose = 1.0 * nearest
    if start & 1:
        goal, lengths = problem.data.goal, problem.data.model.chain.lengths
        assign(pose, q + wrap(nearest_solution(lengths, goal, q, mirrored(nearest, goal)) - q))
    for joint in range(2):
        if start & (2 << joint):
            pose[joint] -= math.copysign(math.tau, pose[joint] - q[joint])
    return pose


@compiled
def best_start(
    problem: Problem, now: Situation, stages: Array, nearest: Vector, rival: float
) -> float:
    """Leave the best of several starts in `stages`, and return its cost.

    `stages` comes in as one more contestant, if its cost `rival` is finite. Each round drops the
    worse half and gives the rest twice the iterations.
    """
    options = problem.data.options
    costs = np.empty(options.starts + 1)
    plans = np.empty((len(costs), len(stages) * 3 * len(nearest)))
    costs.fill(0.0)
    costs[-1] = rival
    save(stages, plans[-1])
    for start in range(options.starts):
        roll_out(problem, now, stages, costs[:0], _start_pose(problem, now.q, nearest, start))
        save(stages, plans[start])

    remaining, iterations = options.starts, options.start_iterations
    while remaining:
        for start in range(len(costs)):
            if costs[start] < np.inf:
                _restore(plans[start], stages)
                costs[start] = optimize(problem, stages, iterations, options.tolerance)[0]
                save(stages, plans[start])
        remaining, iterations = remaining // 2, 2 * iterations
        best = _keep_best(costs, max(remaining, 1))
    _restore(plans[best], stages)
    return costs[best]


@inlined
def _keep_best(costs: Array, count: int) -> int:
    """Raise all but the `count` least costs to infinity. Returns where the very least is."""
    best = 0
    for i in range(len(costs)):
        better = 0
        for j in range(len(costs)):
            better += costs[j] < costs[i] or (costs[j] == costs[i] and j < i)
        if better >= count:
            costs[i] = np.inf
        if costs[i] < costs[best]:
            best = i
    return best
