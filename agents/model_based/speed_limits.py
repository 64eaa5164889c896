"""Keeping to the joints' speed limits.

A limit is a bound on the next step's acceleration: |q̇ + q̈·time| ≤ top. A law plans within it as
well as it can, and `governed` then corrects the torque of any law.
"""

from typing import Any

from agents.model_based.adaptation.friction import step_inertia
from agents.model_based.model import Model, Situation, SpeedLimit, simulate
from agents.model_based.saturation import saturate
from agents.solvers.box_qp import solve_box_qp
from arm_envs.compiled.jit import Vector, compiled, inlined, record
from arm_envs.compiled.lanes import maximum
from arm_envs.compiled.linalg import solve
from arm_envs.compiled.small import assign, clip, copy, largest, zeros_like
from arm_envs.mechanics.serial_arm import SerialArm

# On an arm that is still being learned, a joint keeps a margin and approaches its limit gently.
_ADAPTIVE_SHARE, _ADAPTIVE_TIME = 0.85, 0.12  # of the limit, and s
_FAR_BELOW = 0.6  # of the limit: a rough prediction that is below this needs no simulation
_CLOSE = 0.01  # of the limit
_ROUNDS = 4


def fields(arm: SerialArm, dt: float, adaptive: bool) -> dict[str, Any]:
    """The world's field `speed_limit`, for an arm that has one."""
    if not arm._has_speed_limit:
        return {}
    share, time = (_ADAPTIVE_SHARE, max(_ADAPTIVE_TIME, dt)) if adaptive else (1.0, dt)
    return {"speed_limit": record(top=share * arm.speed_limit, time=time)[0]}


@inlined
def share_of(limit: SpeedLimit | None, dq: Vector) -> float:
    """The largest share of its limit that any joint's speed is."""
    return 0.0 if limit is None else largest(dq / limit.top)  # type: ignore[no-any-return]


@inlined
def bounded(limit: SpeedLimit | None, dq: Vector, ddq: Vector, stride: float) -> Vector:
    """The nearest acceleration that is allowed for a step of `stride` s."""
    if limit is None:
        return ddq
    time = maximum(limit.time, stride)
    return clip(ddq, (-limit.top - dq) / time, (limit.top - dq) / time)


@inlined
def governed(limit: SpeedLimit | None, model: Model, now: Situation, torque: Vector) -> Vector:
    """`torque`, with a brake on each joint that would get too fast."""
    return torque if limit is None else _governed(limit, model, now, torque)


@compiled
def _governed(limit: SpeedLimit, model: Model, now: Situation, wanted: Vector) -> Vector:
    dt, torque, inertia = model.dt, clip(wanted, now.lower, now.upper), copy(now.mass)
    ddq = solve(step_inertia(now.mass, model.chain.damping, dt), torque - now.bias)
    if share_of(limit, abs(now.dq) + limit.time * abs(ddq)) < _FAR_BELOW:
        return copy(wanted)
    for i in range(len(torque)):
        inertia[i, i] += 0.6 * dt * model.chain.damping[i]
    factors, free, none = copy(inertia), copy(torque), zeros_like(torque)
    for _ in range(_ROUNDS):
        ddq = (simulate(model, now.q, now.dq, torque)[1] - now.dq) / dt
        if not share_of(limit, now.dq + limit.time * ddq) > 1.0 + _CLOSE:
            break
        least, most = (-limit.top - now.dq) / limit.time, (limit.top - now.dq) / limit.time
        change = solve_box_qp(inertia, none, least - ddq, most - ddq, factors, free)
        assign(torque, saturate(now.mass, torque + inertia @ change, now.lower, now.upper))
    return torque
