"""A task as an optimal control problem: the step, the cost of `costs`, and their derivatives."""

from agents.model_based.model import overcoming, simulate_lanes
from agents.planning import costs, own_cost
from agents.planning.costs import Aim
from agents.solvers.ilqr import Expansion, Problem
from arm_envs.compiled.jit import Array, Matrix, Real, Record, Vector, compiled, inlined
from arm_envs.compiled.lanes import WIDTH, lanes_for, spread, sqrt
from arm_envs.compiled.small import (
    assign,
    clip,
    copy,
    empty,
    get_lane,
    halves,
    join,
    largest,
    set_lane,
    transposed,
    view,
    window,
    zero_matrix,
    zeros_like,
)
from arm_envs.mechanics import friction_and_limits, kinematics
from arm_envs.mechanics.dynamics import on_lanes
from arm_envs.mechanics.sensitivity import split_derivatives, step_derivatives
from arm_envs.task import circles

_NUDGE = 1e-6  # rad, rad/s and shares of the strongest motor
_RIDGE = 1e-9  # of an own cost's usual size, so that a torque that it ignores stays small


@inlined
def step(aim: Aim, x: Vector, u: Vector) -> Vector:
    q, dq = halves(x)
    next_q, next_dq = simulate_lanes(aim.model, q, dq, u)
    return join(next_q, next_dq)


@compiled
def replay(arm: Record, problem: Problem, stages: Array) -> None:
    """Follow the plan by its gains on the arm with its stops, and keep what happens instead."""
    model, planned = problem.data.model, copy(view(stages[0].state))
    chain, constraints = on_lanes(model.chain), friction_and_limits.constraints_of(arm, 0.0)
    for t in range(len(stages) - 1):
        x, u, after = view(stages[t].state), view(stages[t].control), view(stages[t + 1].state)
        assign(u, clip(u + view(stages[t].gain) @ (x - planned), problem.lower, problem.upper))
        assign(planned, after)
        q, dq = halves(x)
        next_q, next_dq = friction_and_limits.step(
            chain, constraints, spread(q), spread(dq), spread(u), model.dt, model.substeps
        )
        get_lane(join(next_q, next_dq), 0, after)


@compiled
def linearize(aim: Aim, stages: Array) -> None:
    """Eight stages at a time, one to a lane.

    Dry friction counts as a constant torque. A joint that sticks has no true derivative by its
    torque, and so would never be freed.
    """
    model, like, chain = aim.model, view(stages[0].state), on_lanes(aim.model.chain)
    one = zero_matrix(join(like, model.max_torque), like)
    for first in range(0, len(stages) - 1, WIDTH):
        count = lanes_for(len(stages) - 1 - first)
        x, u = spread(0.0) * view(stages[0].state), spread(0.0) * view(stages[0].control)
        for k in range(count):
            set_lane(x, k, view(stages[first + k].state))
            dq, next_dq = (
                halves(view(stages[first + k].state))[1],
                halves(view(stages[first + k + 1].state))[1],
            )
            set_lane(
                u, k, view(stages[first + k].control) - overcoming(model.resistance, dq, next_dq)
            )
        q, speeds = halves(x)
        by_input = zero_matrix(join(x, u), x)
        step_derivatives(chain, q, speeds, u, model.dt, model.substeps, by_input)
        for k in range(count):
            for z in range(len(by_input)):
                get_lane(by_input[z], k, one[z])
            split_derivatives(one, view(stages[first + k].A), view(stages[first + k].B))


@inlined
def cost(aim: Aim, x: Vector, u: Vector, t: int) -> Real:
    q, dq = halves(x)
    return costs.step_cost(aim, q, dq, u, t)


@inlined
def expand(aim: Aim, x: Vector, u: Vector, t: int, into: Expansion) -> bool:
    """The gradient, and a Gauss-Newton Hessian, which is never indefinite."""
    options, (q, dq) = aim.options, halves(x)
    if options.own.address:
        _expand_own(aim, x, u, t, into)
    else:
        _expand_ours(aim, q, dq, u, t, into)
    stiffness, past = 2.0 * costs.STOP_WEIGHT * options.own.usual, costs.past_stops(options, q)
    for i in range(len(q)):
        into.x[i] += stiffness * past[i]
        into.xx[i, i] += stiffness if past[i] else 0.0
    _expand_obstacle_penalty(aim.now.circles, aim, q, dq, into)
    return options.own.address != 0  # type: ignore[no-any-return]


@inlined
def _expand_ours(aim: Aim, q: Vector, dq: Vector, u: Vector, t: int, into: Expansion) -> None:
    model, options, (lx, lxx, lu, luu, _) = aim.model, aim.options, into
    hand, jacobian = kinematics.hand_and_jacobian(model.chain.lengths, q)
    gap, jacobian = (hand - costs.goal_after(aim, t)) / model.reach, jacobian / model.reach
    squared, radius = gap @ gap, options.arrival_radius**2.0
    stiffness = options.distance_weight / sqrt(squared + options.smoothing**2.0)
    stiffness += 2.0 * options.arrival_weight * radius / (squared + radius) ** 2.0
    speed, whip = 2.0 * costs.speed_weight(options, t), 2.0 * options.spin_weight
    effort = 2.0 * options.effort_weight * view(options.per_torque) * view(options.per_torque)

    spin = kinematics.sum_outward(kinematics.to_links(dq))
    lx += join(stiffness * (gap @ jacobian), speed * dq + whip * spin)
    lu += effort * u
    n, curvature = len(q), stiffness * (transposed(jacobian) @ jacobian)
    for i in range(n):
        for j in range(n):
            lxx[i, j] += curvature[i, j]
            lxx[n + i, n + j] += whip * (n - (i if i > j else j))
        lxx[n + i, n + i] += speed
        luu[i, i] += effort[i]


@inlined
def _expand_obstacle_penalty(
    found: Matrix | None, aim: Aim, q: Vector, dq: Vector, into: Expansion
) -> None:
    if found is None:
        return
    model, options, lx = aim.model, aim.options, into.x
    stiffness = 2.0 * costs.CIRCLE_WEIGHT * options.own.usual / options.glances
    for glance in range(options.glances):
        back = glance * options.stride / options.glances
        links = circles.links_at(model.chain.lengths, q - back * dq)
        for i in range(len(found)):
            inside = costs.intrusions(model, options, links, found[i])
            for link in range(len(q)):
                if inside[link]:
                    by_angle = circles.clearance_slope(links, found[i], link) / model.reach
                    slope = join(by_angle, -back * by_angle)
                    lx += stiffness * inside[link] * slope
                    for j in range(len(slope)):
                        into.xx[j] += stiffness * slope[j] * slope


@compiled
def _expand_own(aim: Aim, x: Vector, u: Vector, t: int, into: Expansion) -> None:
    """From the residuals' Jacobian, by central differences."""
    own, n, z, target = aim.options.own, len(u), join(x, u), costs.target_after(aim, t)
    inputs, residuals = empty((len(z) + 4,)), empty((2 * len(z) + 1, own.size))
    nudges = _NUDGE * join(zeros_like(x) + 1.0, zeros_like(u) + largest(aim.model.max_torque))
    for row in range(len(residuals)):
        point = 1.0 * z
        if row < 2 * len(z):
            point[row // 2] += nudges[row // 2] * (1 - 2 * (row % 2))
        hand = kinematics.hand(aim.model.chain.lengths, window(point, 0, u))
        if not own_cost.evaluate(own, join(point, hand, target), inputs, residuals[row]):
            return
    gradient, hessian, slope = zeros_like(z), zero_matrix(z, z), zeros_like(z)
    for k in range(own.size):
        for i in range(len(z)):
            slope[i] = (residuals[2 * i, k] - residuals[2 * i + 1, k]) / (2.0 * nudges[i])
        gradient += 2.0 * residuals[2 * len(z), k] * slope
        for i in range(len(z)):
            hessian[i] += 2.0 * slope[i] * slope
    for i in range(2 * n):
        into.x[i] += gradient[i]
        into.xx[i] += window(hessian[i], 0, x)
    for i in range(n):
        into.u[i] += gradient[2 * n + i]
        into.uu[i] += window(hessian[2 * n + i], 2 * n, u)
        into.uu[i, i] += _RIDGE * own.usual * view(aim.options.per_torque)[i] ** 2
        into.ux[i] += window(hessian[2 * n + i], 0, x)
