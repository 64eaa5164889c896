"""SPSA and FDSA on a user's cost, of whose scale and shape nothing is known beforehand.

θ is each link's acceleration for `horizon` steps, on top of braking. Then the arm only brakes, for
`coast` seconds, and those steps count too. Each call first measures how the cost curves along each
entry of θ, and descends from the best of those probes, in units in which it curves alike.
"""

import math
from typing import NamedTuple

from agents.model_based import feedforward
from agents.model_based.model import Model, Situation, overcoming, stride
from agents.planning import costs
from agents.solvers.descent import Schedule, descend
from arm_envs.compiled.jit import Array, Record, Vector, compiled, inlined
from arm_envs.compiled.lanes import WIDTH, lanes_for, maximum, spread
from arm_envs.compiled.random_streams import seeded
from arm_envs.compiled.small import (
    assign,
    clip,
    copy,
    empty,
    join,
    load,
    load_rows,
    store,
    store_rows,
    zero_matrix,
)
from arm_envs.mechanics import dynamics, kinematics

_LEAP = 0.25  # of `max_acceleration`: probes that get out of a saddle, or free of dry friction
_FLATTEST = 0.01  # of the greatest curvature


class Choice(NamedTuple):
    aim: costs.Aim
    carry: Array  # for each step, what a target that moves adds to q̈
    units: Array  # rad/s² for a unit of each entry of θ


@compiled
def _costs(choice: Choice, thetas: Array, values: Array) -> None:
    aim, carry, units = choice
    (model, options, now, _, _), n = aim, len(aim.now.q)
    chain = dynamics.on_lanes(model.chain)
    for first in range(0, len(thetas), WIDTH):
        count, cost = lanes_for(len(thetas) - first), spread(0.0)
        q, dq = spread(now.q), spread(now.dq)
        mass = zero_matrix(q, q)
        for t in range(len(carry) // n):
            ddq = load(carry, t * n, now.q) - options.braking * dq
            if t < options.horizon:
                theta = load_rows(thetas, first, count, t * n, now.q)
                ddq += kinematics.to_joints(theta * load(units, t * n, now.q))
            bias = dynamics.mass_and_bias(chain, q, dq, mass)
            bias += overcoming(model.resistance, dq, dq + options.stride * ddq)
            torque = clip(bias + mass @ ddq, now.lower, now.upper)
            q, dq = stride(model, options, q, dq, torque)
            cost += costs.own_step_cost(aim, q, dq, torque, t, count)
        store_rows(values, first, count, 0, join(cost))


@compiled
def torque(model: Model, options: Record, now: Situation) -> Vector:
    size, most, c = options.horizon * len(now.q), options.max_acceleration, options.c
    theta, units, bounds = empty((size,)), empty((size,)), empty((2, size))
    points, values = empty((4 * size + 1, size)), empty((4 * size + 1, 1))
    for j in range(size):
        theta[j], units[j] = 0.0, 1.0
        for row in range(len(points)):
            points[row, j] = 0.0
        for row, change in enumerate((c, -c, _LEAP * most, -_LEAP * most)):
            points[4 * j + row, j] = change
    carry, steepest = _carry(model, options, now), 1e-300
    choice = Choice(costs.Aim(model, options, now, now.target, None), carry, units)
    _costs(choice, points, values)
    for j in range(size):  # a slope counts as the curvature that ends it within the bounds
        up, down = values[4 * j, 0] - values[-1, 0], values[4 * j + 1, 0] - values[-1, 0]
        units[j] = maximum(abs(up + down) / (c * c), abs(up - down) / (2.0 * c * most))
        steepest = maximum(units[j], steepest)
    best = len(points) - 1
    for row in range(best):
        best = row if values[row, 0] < values[best, 0] else best
    for j in range(size):
        units[j] = 1.0 / math.sqrt(maximum(units[j] / steepest, _FLATTEST))
        theta[j] = points[best, j] / units[j]
        bounds[0, j], bounds[1, j] = -most / units[j], most / units[j]

    gain, iterations = options.a / (size * steepest), options.iterations
    schedule = Schedule(
        gain, options.A, c, iterations, options.tolerance, options.simultaneous, True
    )
    descend(_costs, choice, theta, bounds, schedule, seeded(now.key, options.seed), bounds[:0])
    first = kinematics.to_joints(load(theta, 0, now.q) * load(units, 0, now.q))
    ddq = load(carry, 0, now.q) - options.braking * now.dq + first
    bias = now.bias + overcoming(model.resistance, now.dq, now.dq + options.stride * ddq)
    return clip(bias + now.mass @ ddq, now.lower, now.upper)


@inlined
def _carry(model: Model, options: Record, now: Situation) -> Array:
    """So that the arm brakes to the speed that keeps up with the target, and not to rest."""
    q, speeds = copy(now.q), feedforward.joint_speeds(now.path, model, now.q, 0.0)
    carry = empty((len(q) * (options.horizon + int(options.coast / options.stride + 0.5)),))
    for t in range(len(carry) // len(q)):
        q += options.stride * speeds
        after = feedforward.joint_speeds(now.path, model, q, (t + 1) * options.pace)
        store(carry, t * len(q), options.braking * speeds + (after - speeds) / options.stride)
        assign(speeds, after)
    return carry
