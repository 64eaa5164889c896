"""Iterative LQR with bounds on the controls (Tassa, Mansard and Todorov, 2014).

Minimises Σₜ cost(xₜ₊₁, uₜ, uₜ₋₁) under xₜ₊₁ = step(xₜ, uₜ). A trajectory is an array of
`stage_type`, one longer than the horizon; the last stage holds only its state.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from agents.solvers.quadratic import solve_box_qp
from arm_envs.compiled.jit import Array, Matrix, Real, Record, Vector, compiled, inlined
from arm_envs.compiled.lanes import WIDTH, lane, maximum, minimum, spread, with_lane
from arm_envs.compiled.linalg import substitute
from arm_envs.compiled.small import (
    assign,
    by_lane,
    clip,
    copy,
    get_lane,
    transposed,
    view,
    zero_matrix,
    zeros_like,
)

# Tried all at once, one to a lane. A majorising Hessian gives short steps, so some overshoot.
_STEP_SIZES = (2.0, 1.4, 1.0, 0.65, 0.4, 0.2, 0.08, 0.02)
_LEAST_DAMPING = 1e-4
_MOST_DAMPING = 1e4
_ROUNDING = 1e-14


class Expansion(NamedTuple):
    """A cost's derivatives by the next state x, the control u and the last control p."""

    x: Vector
    xx: Matrix
    u: Vector
    uu: Matrix
    ux: Matrix
    p: Vector
    pp: Matrix
    pu: Matrix
    px: Matrix


class Problem(NamedTuple):
    """Compiled functions whose first argument is `data`. `step` and `cost` run on lanes."""

    step: Callable[..., Vector]  # (data, x, u) -> next x
    linearize: Callable[..., None]  # (data, stages): fill in every A and B
    cost: Callable[..., Real]  # (data, next x, u, p, t)
    expand: Callable[..., bool]  # (the same, and an Expansion to add to) -> has it any ux?
    data: Any
    lower: Vector
    upper: Vector
    usual_gain: float  # a fall in cost that is worth having, if one is known, and else 0
    last_control: Vector | None  # before the first step. None if the cost never depends on p
    last_weight: float  # how many times the last step's cost counts


def stage_type(states: int, controls: int) -> np.dtype[np.void]:
    shapes = {
        "state": (states,),
        "control": (controls,),
        "A": (states, states),
        "B": (states, controls),
        "offset": (controls,),  # the improved control is control + offset + gain·(x - state)
        "gain": (controls, states),
        "last_gain": (controls, controls),  # and + last_gain·(p - the last stage's control)
        "trial_states": (len(_STEP_SIZES) // WIDTH, states, WIDTH),
        "trial_controls": (len(_STEP_SIZES) // WIDTH, controls, WIDTH),
    }
    return np.dtype([(name, float, shape) for name, shape in shapes.items()], align=True)


@compiled
def optimize(
    problem: Problem, stages: Array, iterations: int, tolerance: float
) -> tuple[float, bool]:
    """Improve a feasible trajectory in place. Returns its cost, and whether it converged.

    It has when the next step would gain less than `tolerance` times the cost. A constant can make
    that as large as it likes, so the same must hold of what was gained so far, plus `usual_gain`.
    It has also when even the shortest step is no better, as at the kinks of dry friction.
    """
    first = cost = trajectory_cost(problem, stages)
    damping = 0.0
    moved = True
    for _ in range(iterations):
        if moved:
            problem.linearize(problem.data, stages)
        enough = tolerance * minimum(first - cost + problem.usual_gain, cost) + _ROUNDING * cost
        expected = backward_pass(problem.last_control, problem, stages, damping)
        if 0.0 <= expected <= enough and damping <= 1.0:
            return cost, True
        new_cost = line_search(problem, stages, cost)
        moved = new_cost < cost
        cost = new_cost
        if moved:
            damping = damping / 5.0 if damping > _LEAST_DAMPING else 0.0
        else:
            damping = 10.0 * maximum(damping, _LEAST_DAMPING)
            if damping > _MOST_DAMPING:
                return cost, cost < np.inf
    return cost, False


@inlined
def _weight(problem: Problem, stages: Array, t: int) -> float:
    return problem.last_weight if t == len(stages) - 2 else 1.0


@inlined
def _control_before(last_control: Vector | None, stages: Array, t: int) -> Vector | None:
    if last_control is None:
        return None
    return copy(view(stages[t - 1].control)) if t else copy(last_control)


@inlined
def on_lanes_or(vector: Vector | None, otherwise: Vector) -> Vector:
    return copy(otherwise) if vector is None else spread(vector)


@compiled
def trajectory_cost(problem: Problem, stages: Array) -> float:
    cost = 0.0
    for t in range(len(stages) - 1):
        x = spread(view(stages[t + 1].state))
        u = spread(view(stages[t].control))
        p = on_lanes_or(_control_before(problem.last_control, stages, t), u)
        cost += _weight(problem, stages, t) * lane(problem.cost(problem.data, x, u, p, t), 0)
    return cost if cost < np.inf else np.inf  # NaN too


@compiled
def backward_pass(
    last_control: Vector | None, problem: Problem, stages: Array, damping: float
) -> float:
    """Fill in each stage's offset and gains. Returns the fall in cost that the model expects."""
    x = view(stages[0].state)
    u = view(stages[0].control)
    Vx = zeros_like(x)
    Vxx = zero_matrix(x, x)
    Vp = zeros_like(u)
    Vpp = zero_matrix(u, u)
    Vpx = zero_matrix(u, x)
    expected = 0.0
    for t in range(len(stages) - 2, -1, -1):
        stage = stages[t]
        A = view(stage.A)
        B = view(stage.B)
        u = view(stage.control)
        # What the later steps owe to their p, they owe to this step's u.
        Qu = copy(Vp)
        Quu = copy(Vpp)
        mixed = copy(Vpx)
        by_p = zeros_like(u), zero_matrix(u, u), zero_matrix(u, u), zero_matrix(u, x)
        into = Expansion(Vx, Vxx, Qu, Quu, mixed, *by_p)
        p = _control_before(last_control, stages, t)
        is_mixed = problem.expand(problem.data, view(stages[t + 1].state), u, p, t, into)
        weighted = transposed(B) @ Vxx
        if is_mixed:
            weighted += mixed
            Quu += transposed(mixed @ B)
        Qu += Vx @ B
        Quu += weighted @ B
        Qux = weighted @ A

        damped = copy(Quu)
        for i in range(len(u)):
            damped[i, i] *= 1.0 + damping
        k, free, factors = solve_box_qp(damped, Qu, problem.lower - u, problem.upper - u)
        K = _gain(factors, free, Qux)
        assign(view(stage.offset), k)
        assign(view(stage.gain), K)

        # The last step's weight does not change its own best control, but only its value.
        weight = _weight(problem, stages, t)
        if last_control is not None:
            Qpu = into.pu + into.px @ B
            Kp = _gain(factors, free, transposed(Qpu))
            assign(view(stage.last_gain), Kp)
            by_u = transposed(Kp) @ Quu + Qpu
            Vp = weight * (into.p + Qu @ Kp + by_u @ k)
            Vpp = weight * (into.pp + by_u @ Kp + transposed(Qpu @ Kp))
            Vpx = weight * (into.px @ A + by_u @ K + transposed(Kp) @ Qux)

        expected -= weight * (k @ (Qu + 0.5 * (Quu @ k)))
        Vx = weight * (Vx @ A + (Qu + Quu @ k) @ K + k @ Qux)
        curvature = transposed(A) @ Vxx @ A + transposed(K) @ (Quu @ K + 2.0 * Qux)
        Vxx = 0.5 * weight * (curvature + transposed(curvature))
    return expected


@inlined
def _gain(factors: Matrix, free: Vector, mixed: Matrix) -> Matrix:
    """-Quu⁻¹·mixed. A control at its bound gives no feedback."""
    gain = zeros_like(mixed)
    for i in range(len(free)):
        gain[i] = -free[i] * mixed[i]
    substitute(factors, gain)
    return gain


@inlined
def follow(problem: Problem, stages: Array, start: Vector) -> None:
    """Replace the trajectory by what its own gains make of it, from the state `start`."""
    x = copy(start)
    for t in range(len(stages) - 1):
        u = view(stages[t].control)
        assign(u, clip(u + _feedback(None, stages[t], x, u), problem.lower, problem.upper))
        assign(view(stages[t].state), x)
        get_lane(problem.step(problem.data, spread(x), spread(u)), 0, x)
    assign(view(stages[-1].state), x)


@inlined
def _feedback(planned_p: Vector | None, stage: Record, x: Vector, p: Vector) -> Vector:
    feedback = view(stage.gain) @ (x - view(stage.state))
    return feedback if planned_p is None else feedback + view(stage.last_gain) @ (p - planned_p)


@compiled
def line_search(problem: Problem, stages: Array, cost: float) -> float:
    """Roll out every step size, and adopt the best if it beats `cost`. Returns the cost kept."""
    best = -1
    last = len(stages) - 2
    for first in range(0, len(_STEP_SIZES), WIDTH):
        sizes = spread(0.0)
        costs = spread(0.0)
        x = spread(view(stages[0].state))
        for k in range(WIDTH):
            sizes = with_lane(sizes, k, _STEP_SIZES[first + k])
        p = on_lanes_or(problem.last_control, spread(view(stages[0].control)))
        for t in range(last + 1):
            stage = stages[t]
            planned_p = _control_before(problem.last_control, stages, t)
            feedback = _feedback(planned_p, stage, x, p)
            u = view(stage.control) + sizes * view(stage.offset) + feedback
            u = clip(u, problem.lower, problem.upper)
            x = problem.step(problem.data, x, u)
            costs += _weight(problem, stages, t) * problem.cost(problem.data, x, u, p, t)
            assign(p, u)
            assign(view(stage.trial_controls)[first // WIDTH], by_lane(u))
            assign(view(stages[t + 1].trial_states)[first // WIDTH], by_lane(x))
        for k in range(WIDTH):
            if lane(costs, k) < cost:
                best = first + k
                cost = lane(costs, k)

    group = best // WIDTH
    k = best % WIDTH
    for t in range(last + 1 if best >= 0 else 0):
        assign(view(stages[t].control), transposed(view(stages[t].trial_controls)[group])[k])
        assign(view(stages[t + 1].state), transposed(view(stages[t + 1].trial_states)[group])[k])
    return cost
