"""The one-step map's Jacobians, estimated from simulations or worked out exactly.

Each method writes ∂x'/∂z into row z of `by_input`, for x = (q, q̇) and z in (q, q̇, u).
"""

from agents.model_based.model import Model, Situation, simulate_lanes
from agents.solvers.differences import (
    factor_gram,
    fill_coordinates,
    fill_orthogonal,
    fill_signs,
    project_slopes,
    solve_gram,
)
from arm_envs.compiled.jit import Array, Matrix, Record, Vector, inlined
from arm_envs.compiled.lanes import WIDTH, lanes_for
from arm_envs.compiled.random_streams import seeded
from arm_envs.compiled.small import empty, join, load_rows, store, store_rows, zeros_like
from arm_envs.mechanics.sensitivity import step_derivatives


@inlined
def _analytic(model: Model, options: Record, now: Situation, u: Vector, by_input: Matrix) -> None:
    step_derivatives(model.chain, now.q, now.dq, u, model.dt, model.substeps, by_input)


@inlined
def _fdsa(model: Model, options: Record, now: Situation, u: Vector, by_input: Matrix) -> None:
    directions = empty((len(by_input), len(by_input)))
    fill_coordinates(directions)
    _keep(model, _slopes(model, options, now, u, directions), by_input)


@inlined
def _orthogonal(model: Model, options: Record, now: Situation, u: Vector, by_input: Matrix) -> None:
    directions = empty((len(by_input), len(by_input)))
    fill_orthogonal(directions, seeded(now.key, options.seed), 0)
    _keep(model, _slopes(model, options, now, u, directions), by_input)


@inlined
def _spsa(model: Model, options: Record, now: Situation, u: Vector, by_input: Matrix) -> None:
    size = len(by_input)
    stream = seeded(now.key, options.seed)
    draw = 0
    directions = empty((options.samples, size))
    gram = empty((size, size))
    fill_signs(directions, stream, draw)
    # ±1 rows can miss a dimension by chance. Draw again, before paying for any simulation.
    while not factor_gram(directions, options.ridge, gram):
        draw += 1
        fill_signs(directions, stream, draw)
    jacobian = _slopes(model, options, now, u, directions)
    solve_gram(gram, jacobian)
    _keep(model, jacobian, by_input)


METHODS = {"fdsa": _fdsa, "spsa": _spsa, "orthogonal": _orthogonal, "analytic": _analytic}


@inlined
def _slopes(model: Model, options: Record, now: Situation, u: Vector, directions: Array) -> Array:
    """Torques are perturbed as shares of `max_torque`, so one step size suits every arm."""
    count = len(directions)
    size = 3 * len(u)
    outputs = 2 * len(u)
    x = empty((size,))
    jacobian = empty((outputs, size))
    store(x, 0, join(now.q, now.dq, u / model.max_torque))
    points = empty((2 * count, size))
    values = empty((2 * count, outputs))
    project_slopes(_step_all, model, x, directions, options.perturbation, points, values, jacobian)
    return jacobian


@inlined
def _keep(model: Model, jacobian: Array, by_input: Matrix) -> None:
    ones = zeros_like(model.max_torque) + 1.0
    units = join(ones, ones, model.max_torque)
    for z in range(len(by_input)):
        for i in range(len(jacobian)):
            by_input[z, i] = jacobian[i, z] / units[z]


@inlined
def _step_all(model: Model, points: Array, values: Array) -> None:
    limit = model.max_torque
    n = len(model.max_torque)
    for first in range(0, len(points), WIDTH):
        count = lanes_for(len(points) - first)
        q = load_rows(points, first, count, 0, limit)
        dq = load_rows(points, first, count, n, limit)
        next_q, next_dq = simulate_lanes(
            model, q, dq, load_rows(points, first, count, 2 * n, limit) * limit
        )
        store_rows(values, first, count, 0, next_q)
        store_rows(values, first, count, n, next_dq)
