"""`sampled`: for arms on which gravity or damping acts within one step.

A torque is held for a whole step. Within one, a short chain can buckle under its own weight, and
strong damping can undo a push. So the law gets an arm with neither, and the torque that has the
real arm do the same is found on the simulated step, by Gauss-Newton.
"""

import math

from agents.model_based.model import Model, Situation, changed, simulate_lanes
from agents.solvers.box_qp import solve_box_qp
from arm_envs.compiled.jit import Matrix, Vector, compiled, inlined
from arm_envs.compiled.lanes import WIDTH, lanes_for, spread
from arm_envs.compiled.linalg import inverse
from arm_envs.compiled.small import (
    assign,
    copy,
    get_lane,
    join,
    largest,
    set_lane,
    transposed,
    zero_matrix,
    zeros_like,
)
from arm_envs.mechanics import dynamics

_PROBE = 1e-3  # rad/s²
_ROUNDS = 8
_CLOSE = 0.02  # of the acceleration wanted
# A mode that swings through a whole period within a step cannot be steered. This keeps the torque
# near the continuous-time one there.
_CAUTION = 0.01


@inlined
def without_gravity_and_damping(
    sampled: bool | None, model: Model, now: Situation
) -> tuple[Model, Situation]:
    """The arm without gravity and damping, and with the torque that those leave."""
    if sampled is None:
        return model, now
    real, chain = model.chain, dynamics.without_gravity_and_damping(model.chain)
    spent = dynamics.gravity_torque(real, now.q) + real.damping * now.dq
    return (
        Model(
            chain,
            model.max_torque,
            model.reach,
            model.dt,
            model.substeps,
            model.stops,
            model.speed_limit,
            None,
        ),
        changed(now, now.q, now.dq, now.target, spent, now.mass, now.bias - spent),
    )


@inlined
def discretized(
    sampled: bool | None, model: Model, now: Situation, ideal: Situation, torque: Vector
) -> Vector:
    """The torque that does in the real step what `torque` does to the weightless arm."""
    if sampled is None:
        return torque
    push = torque - ideal.bias
    return shoot(model, now, inverse(now.mass) @ push, now.bias, now.bias + push)


@compiled
def shoot(model: Model, now: Situation, wanted: Vector, start: Vector, guess: Vector) -> Vector:
    """From `start`, the torque that achieves the acceleration `wanted`, and is near `guess`."""
    mobility, best, change, least = inverse(now.mass), copy(start), zeros_like(start), math.inf
    factors, free, caution = copy(mobility), copy(start), _caution(model, now.mass, mobility)
    for _ in range(_ROUNDS):
        torque = best + change
        achieved, by_probe = _respond(model, now, torque)
        error, pull = achieved - wanted, caution @ (torque - guess)
        misfit = error @ (now.mass @ error) + pull @ (torque - guess)
        if not misfit < least:  # a collapsing chain is far from linear, so never overshoot
            change *= 0.3
            continue
        assign(best, torque)
        least, response = misfit, mobility @ by_probe
        weighted = response @ now.mass
        curvature = weighted @ transposed(response) + caution
        lower, upper = now.lower - best, now.upper - best
        assign(
            change, solve_box_qp(curvature, weighted @ error + pull, lower, upper, factors, free)
        )
        if not largest(change @ response) > _CLOSE * largest(wanted):
            return best + change
    return best


@inlined
def _caution(model: Model, mass: Matrix, mobility: Matrix) -> Matrix:
    """The weight on a change of torque. A joint that its damping holds back needs a large one."""
    slowed = copy(mass)
    for i in range(len(mass)):
        slowed[i, i] += max(0.6 * model.dt * model.chain.damping[i] - 3.0 / mobility[i, i], 0.0)
    response = inverse(slowed)
    return _CAUTION * (response @ mass @ response)


@inlined
def achieved_by(q: Vector, dq: Vector, next_q: Vector, next_dq: Vector, dt: float) -> Vector:
    """The constant acceleration that would put the arm where it is heading after this step."""
    return (next_q + dt * next_dq - q - 2.0 * dt * dq) / (1.5 * dt * dt)


@inlined
def _respond(model: Model, now: Situation, torque: Vector) -> tuple[Vector, Matrix]:
    """The acceleration that a torque achieves, and in row j its change with M's row j added."""
    n, dt, q, dq = len(now.q), model.dt, spread(now.q), spread(now.dq)
    achieved = zero_matrix(join(now.q, 0.0), now.q)  # under each probe, and last under none
    for first in range(0, n + 1, WIDTH):
        torques = spread(torque)
        for k in range(lanes_for(n - first)):
            set_lane(torques, k, torque + _PROBE * now.mass[first + k])
        next_q, next_dq = simulate_lanes(model, q, dq, torques)
        ddq = achieved_by(q, dq, next_q, next_dq, dt)
        for k in range(lanes_for(n + 1 - first)):
            get_lane(ddq, k, achieved[first + k])
    changes = zero_matrix(now.q, now.q)
    for j in range(n):
        changes[j] = (achieved[j] - achieved[n]) / _PROBE
    return achieved[n], changes
