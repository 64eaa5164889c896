"""Control barrier functions that respect the torque limits, by using a backup controller.

There is a barrier h for each obstacle and for each joint's limits. Let a torque act for one step,
and let the arm then brake as hard as it can: h is the smallest clearance on that path, minus the
margin. If h ≥ 0, braking keeps it so, which means that a safe action always exists.
"""

import math

from agents.model_based.model import Model, Situation, SpeedLimit
from agents.model_based.saturation import saturate_by_scaling
from arm_envs.compiled.jit import Matrix, Record, Vector, compiled, inlined
from arm_envs.compiled.lanes import any_lane, less, maximum, minimum, select, spread
from arm_envs.compiled.small import assign, join, largest, zero_matrix, zeros_like
from arm_envs.mechanics import chain as chains
from arm_envs.mechanics import dynamics
from arm_envs.mechanics.inverse_kinematics import Stops
from arm_envs.task import circles

_BRAKING = 0.8  # the share of the speed that braking removes in one step
_MAX_BRAKING_STEPS = 1000  # the stock arms need about 10
_TOP_SPEED = 1.05  # of the limit. The filter stays 0.025 inside a barrier that braking clears
_AT_REST = 1e-3  # rad in a step


@inlined
def braking(options: Record, now: Situation, mass: Matrix, bias: Vector, dq: Vector) -> Vector:
    """The backup controller: all joints slow down alike, as fast as the weakest motor allows."""
    return saturate_by_scaling(bias, mass @ dq * (-_BRAKING / options.stride), now.lower, now.upper)


@compiled
def barriers(model: Model, options: Record, now: Situation, torques: Vector) -> Vector:
    """For each SIMD lane's torque: each joint's h in rad, then each obstacle's in arm lengths.

    Those of any speed limits come last, as shares of the limits.
    """
    chain, stride, substeps = dynamics.on_lanes(model.chain), options.stride, options.substeps
    q, dq, torque = spread(now.q), spread(now.dq), 1.0 * torques
    clearance, mass = _clearance(model, now, q), zero_matrix(q, q)
    least = clearance + math.inf
    # An arm inside the margin cannot regain clearance in one substep, so it has until it stops.
    allowance = options.shrinking * maximum(options.margin - clearance, 0.0)
    speeds = zeros_like(dq)  # after the first step, since braking only lowers them
    for step in range(_MAX_BRAKING_STEPS):
        for _ in range(substeps):
            q, dq = dynamics.step(chain, q, dq, torque, stride / substeps, 1)
            assign(clearance, _clearance(model, now, q))
            least = minimum(clearance, least)
        if not step:
            assign(speeds, dq)
        if not any_lane(less(_AT_REST, stride * largest(chains.link_motion(model.chain, dq)))):
            break
        bias = dynamics.mass_and_bias(chain, q, dq, mass)
        torque = braking(options, now, mass, bias, dq)
    found = minimum(least + allowance, clearance) - options.margin
    return select(less(largest(dq), math.inf), _with_speeds(model.speed_limit, speeds, found), -1.0)


@inlined
def _with_speeds(limit: SpeedLimit | None, dq: Vector, found: Vector) -> Vector:
    return found if limit is None else join(found, _TOP_SPEED - abs(dq) / limit.top)


@inlined
def _clearance(model: Model, now: Situation, q: Vector) -> Vector:
    return _with_circles(now.circles, model, q, _from_stops(model.stops, q))


@inlined
def _from_stops(stops: Stops | None, q: Vector) -> Vector:
    return (
        zeros_like(q) + 1.0
        if stops is None
        else minimum(minimum(q - stops.lower, stops.upper - q), 1.0)
    )


@inlined
def _with_circles(found: Matrix | None, model: Model, q: Vector, clearance: Vector) -> Vector:
    if found is None:
        return clearance
    links, gaps = circles.links_of(model.chain, q), zero_matrix(found, join(q[0]))
    for i in range(len(found)):
        gaps[i, 0] = circles.clearance_from(links, found[i]) / model.reach
    return join(clearance, gaps)
