"""The one-step map's Jacobians, estimated from simulations or worked out exactly."""

import numpy as np

from agents.controllers.model import Model, simulate
from agents.solvers.directions import COORDINATE, ORTHOGONAL, SIGN, fill_directions
from agents.solvers.estimation import factor_gram, project_slopes, solve_gram
from arm_envs.compiled.draws import seeded
from arm_envs.compiled.jit import Array, Matrix, Record, Vector, compiled
from arm_envs.compiled.lanes import WIDTH, spread
from arm_envs.compiled.small import (
    assign,
    by_lane,
    join,
    load,
    set_lane,
    store,
    transposed,
    zero_matrix,
    zeros_like,
)
from arm_envs.mechanics.sensitivity import split_derivatives, step_derivatives

METHODS = ("fdsa", "spsa", "orthogonal", "analytic")
_DIRECTIONS = (COORDINATE, SIGN, ORTHOGONAL)
_ANALYTIC = METHODS.index("analytic")


@compiled
def linearize(
    model: Model, options: Record, q: Vector, dq: Vector, u: Vector, key: int, A: Matrix, B: Matrix
) -> None:
    """Write A = ∂x'/∂x, (2n, 2n), and B = ∂x'/∂u, (2n, n), for x = (q, q̇)."""
    by_input = zero_matrix(join(q, dq, u), join(q, dq))
    if options.linearization == _ANALYTIC:
        step_derivatives(model.chain, q, dq, u, model.dt, model.substeps, by_input)
    else:
        _estimate(model, options, join(q, dq, u / model.max_torque), key, by_input)
    split_derivatives(by_input, A, B)


@compiled
def _estimate(model: Model, options: Record, point: Vector, key: int, by_input: Matrix) -> None:
    """Torques are perturbed as shares of `max_torque`, so one step size suits every arm."""
    size, n = len(point), len(model.max_torque)
    kind = _DIRECTIONS[options.linearization]
    count = options.samples if kind == SIGN else size
    directions, gram = np.empty((count, size)), np.empty((size, size))
    stream, draw = seeded(key, options.seed), 0
    fill_directions(directions, kind, stream, draw)
    # ±1 rows can miss a dimension by chance. Draw again, before paying for any simulation.
    while kind == SIGN and not factor_gram(directions, options.ridge, gram):
        draw += 1
        fill_directions(directions, kind, stream, draw)

    x, jacobian = np.empty(size), np.empty((2 * n, size))
    store(x, 0, point)
    points, values = np.empty((2 * count, size)), np.empty((2 * count, 2 * n))
    project_slopes(_step_all, model, x, directions, options.perturbation, points, values, jacobian)
    if kind == SIGN:
        solve_gram(gram, jacobian)
    by_output, ones = transposed(by_input), zeros_like(model.max_torque) + 1.0
    for i in range(2 * n):
        by_output[i] = load(jacobian[i], 0, point) / join(ones, ones, model.max_torque)
    assign(by_input, transposed(by_output))


@compiled
def _step_all(model: Model, points: Array, values: Array) -> None:
    like, n = model.max_torque, len(model.max_torque)
    for first in range(0, len(points), WIDTH):
        count = min(WIDTH, len(points) - first)
        q = spread(0.0) * like
        dq, action = zeros_like(q), zeros_like(q)
        for k in range(count):
            set_lane(q, k, load(points[first + k], 0, like))
            set_lane(dq, k, load(points[first + k], n, like))
            set_lane(action, k, load(points[first + k], 2 * n, like))
        next_q, next_dq = simulate(model, q, dq, action * model.max_torque)
        state = by_lane(join(next_q, next_dq))
        for k in range(count):
            for i in range(2 * n):
                values[first + k, i] = state[i, k]
