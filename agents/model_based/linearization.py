"""The one-step map's Jacobians, estimated from simulations or worked out exactly."""

from agents.model_based.model import Model, Situation, simulate_lanes
from agents.solvers.differences import SIGN, factor_gram, fill_directions, project_slopes
from arm_envs.compiled.jit import Array, Matrix, Record, Vector, inlined
from arm_envs.compiled.lanes import WIDTH, lanes_for
from arm_envs.compiled.linalg import substitute
from arm_envs.compiled.random_streams import seeded
from arm_envs.compiled.small import (
    empty,
    halves,
    join,
    load_rows,
    optional,
    store,
    store_rows,
    zero_matrix,
    zeros_like,
)
from arm_envs.mechanics.sensitivity import split_derivatives, step_derivatives

METHODS = ("fdsa", "spsa", "orthogonal", "analytic")  # the first three in the order of `KINDS`


@inlined
def linearize(model: Model, options: Record, now: Situation, u: Vector) -> tuple[Matrix, Matrix]:
    """A = ∂x'/∂x and B = ∂x'/∂u, for x = (q, q̇)."""
    x = join(now.q, now.dq)
    by_input = zero_matrix(join(x, u), x)
    A = zero_matrix(x, x)
    B = zero_matrix(x, u)
    _derivatives(optional(options, "analytic"), model, options, now, u, by_input)
    split_derivatives(by_input, A, B)
    return A, B


@inlined
def _derivatives(
    analytic: bool | None,
    model: Model,
    options: Record,
    now: Situation,
    u: Vector,
    by_input: Matrix,
) -> None:
    """Write ∂x'/∂z into row z of `by_input`, for z in (q, q̇, u).

    Torques are perturbed as shares of `max_torque`, so one step size suits every arm.
    """
    if analytic is not None:
        step_derivatives(model.chain, now.q, now.dq, u, model.dt, model.substeps, by_input)
        return
    size = len(by_input)
    needs_fit = options.linearization == SIGN  # the other directions are orthonormal
    directions = empty((options.samples if needs_fit else size, size))
    gram = empty((size, size))
    draw = 0
    while True:  # ±1 rows can miss a dimension by chance, and are then drawn again
        fill_directions(directions, options.linearization, seeded(now.key, options.seed), draw)
        if not needs_fit or factor_gram(directions, options.ridge, gram):
            break
        draw += 1

    ones = zeros_like(u) + 1.0
    units = join(ones, ones, model.max_torque)
    z = empty((size,))
    store(z, 0, join(now.q, now.dq, u) / units)
    jacobian = empty((2 * len(u), size))
    points = empty((2 * len(directions), size))
    values = empty((len(points), len(jacobian)))
    project_slopes(_step_all, model, z, directions, options.perturbation, points, values, jacobian)
    for i in range(len(jacobian)):
        if needs_fit:
            substitute(gram, jacobian[i])
        for j in range(size):
            by_input[j, i] = jacobian[i, j] / units[j]


@inlined
def _step_all(model: Model, points: Array, values: Array) -> None:
    limit = model.max_torque
    for first in range(0, len(points), WIDTH):
        count = lanes_for(len(points) - first)
        q, dq = halves(load_rows(points, first, count, 0, join(limit, limit)))
        u = load_rows(points, first, count, 2 * len(limit), limit) * limit
        store_rows(values, first, count, 0, join(*simulate_lanes(model, q, dq, u)))
