"""The joints' own velocity loops, behind `action="velocity"` and `action="hand"`.

At each substep they hold the torque

    u = clip(W·a + C + g + b·q̇ + friction + load, ±max_torque),    a = rate·(wanted q̇ - q̇)

from the nominal arm's equations, where W is its `damped_inertia`. A large `a` is scaled down as a
whole, so each speed goes straight to the wanted one and never overshoots it. `load` estimates the
torque that those equations leave out, as for a payload or a push: it is the loop's integral. A
motor that saturates lets only its own joint fall behind, since the other loops make up for it.
"""

import numpy as np

from arm_envs.compiled.jit import Floats, Matrix, Record, Vector, compiled, inlined, record
from arm_envs.compiled.lanes import any_lane, less, maximum, select, spread, sqrt
from arm_envs.compiled.linalg import damped_inverse
from arm_envs.compiled.small import assign, clip, copy, empty_matrix, largest, view, zeros_like
from arm_envs.mechanics import chain, dynamics, goals
from arm_envs.mechanics.friction_and_limits import sign, solve_complementarity
from arm_envs.mechanics.serial_arm import SerialArm

USUAL_SPEED = 4.0  # rad/s: it stands in for the limit of a joint that has none
HAND_SPEEDS = np.repeat([1.0, 2.0], 3)  # for an action of 1: m/s along each axis, and then rad/s
_RESPONSE = 0.02  # s, the loop's time constant, unless the substeps are too long for it
_EFFORT = 0.8  # of the spare torque: the most that goes into following a command
_BRAKING = 0.25  # of `max_torque`, to stop the outstretched arm before a joint limit
_EASING = 0.1  # s, the time constant of the last approach to that limit
_MARGIN = 0.01  # rad from it
_PULL = 8.0  # the share of the way to `home`, for each arm length that the hand moves
_DAMPING = 0.05  # arm lengths, of the Jacobian's inverse


def top_speeds(arm: SerialArm) -> Floats:
    """rad/s, for an action of 1."""
    return np.where(np.isfinite(arm.speed_limit), arm.speed_limit, USUAL_SPEED)


def loop_record(arm: SerialArm, h: float, lightest: float = 1.0, hand_size: int = 0) -> Record:
    """For substeps of h, and masses that may be scaled down as far as to `lightest`.

    `hand_size` is that of an action which gives the hand's velocity: 2, 3, or 6 with a rotation.
    """
    for joint in np.flatnonzero(arm.max_torque == 0):
        raise ValueError(f"Velocities as actions need every joint's motor, and {joint} has none")
    hand = {}
    if hand_size:
        arcs = np.repeat([1.0, goals.ARC_RADIUS * arm.reach], 3)
        goal = np.eye(goals.POSE)[3] if hand_size == 6 else np.zeros(hand_size)
        scale = (arcs * HAND_SPEEDS)[:hand_size]
        pull = _PULL / arm.reach if arm.works_near_home else 0.0
        hand["hand"] = record(scale=scale, like=goal, home=arm.home, pull=pull)[0]
    rate = min(1.5 * lightest, 1.0) / max(_RESPONSE, 2 * h)  # stable on an arm of half the mass
    return record(
        substep=h,
        top=top_speeds(arm),
        rate=rate,
        load_rate=1.5 * rate,
        braking=_BRAKING * arm.max_torque / np.maximum(abs(arm.swing_inertias), arm.least_inertias),
        **hand,
    )[0]


@inlined
def wanted_speeds(
    hand: Record | None, loop: Record, arm: Record, action: Vector, q: Vector
) -> Vector:
    """The joints' speeds that an action stands for. `hand` is the loop's field of that name."""
    if hand is None:
        return action * view(loop.top)
    jacobian = goals.error_and_jacobian(spread(view(hand.like)), arm, q)[1]
    velocity = action * view(hand.scale)
    # Spare joints turn toward `home` as the hand moves. Otherwise a wrist folds onto its forearm.
    speeds = hand.pull * sqrt(velocity @ velocity) * (view(hand.home) - q)
    free = copy(jacobian)
    # The second round makes up for the damping, and for the joints that their limits hold back.
    for _ in range(2):
        inverted = damped_inverse(free, _DAMPING * chain.reach(arm))
        speeds += (velocity - jacobian @ speeds) @ inverted
        share = 1.0 / maximum(largest(speeds / view(loop.top)), 1.0)
        velocity *= share
        allowed = _stoppable(loop, arm, q, share * speeds)
        for i in range(len(free)):
            free[i] *= less(abs(allowed - share * speeds), 1e-9)
        assign(speeds, allowed)
    return speeds


@inlined
def _stoppable(loop: Record, arm: Record, q: Vector, speeds: Vector) -> Vector:
    """The nearest speeds from which each joint can stop before its limits."""
    down = stopping_speed(q - view(arm.min_angle) - _MARGIN, view(loop.braking), _EASING)
    up = stopping_speed(view(arm.max_angle) - _MARGIN - q, view(loop.braking), _EASING)
    return clip(speeds, -down, up)


@inlined
def stopping_speed(distance: Vector, braking: Vector, easing: float) -> Vector:
    """The v with distance = v·easing + v²/(2·braking), so that a joint comes in softly."""
    step = easing * braking
    return sqrt(step * step + 2.0 * braking * clip(distance, 0.0, 1e9)) - step


@compiled
def loop_torque(
    loop: Record, arm: Record, wanted: Vector, q: Vector, dq: Vector, load: Vector
) -> tuple[Vector, Vector, Matrix]:
    """u, the part of it that should accelerate the arm, and W."""
    nominal = dynamics.nominal_chain(arm)
    limit = view(arm.max_torque) + zeros_like(q)
    mass = empty_matrix(q, q)
    speeds = _stoppable(loop, arm, q, wanted)
    coasting = dynamics.mass_and_bias(nominal, q, dq, mass) + load
    coasting += view(arm.friction) * clip(100.0 * speeds, -1.0, 1.0)
    inertia = dynamics.damped_inertia(mass, view(arm.damping), loop.substep)
    safe = _stoppable(loop, arm, q, dq)  # braking for a limit is never scaled down
    push = loop.rate * (inertia @ (speeds - safe))
    spare = maximum(limit - sign(push) * coasting, _BRAKING * limit)
    push *= 1.0 / maximum(largest(push / (_EFFORT * spare)), 1.0)
    torque = coasting + push + loop.rate * (inertia @ (safe - dq))
    is_saturated = less(1.0, largest(torque / limit))
    if any_lane(is_saturated):
        shortfall = solve_complementarity(inertia, -torque, -limit, limit)[0]
        torque += select(is_saturated, inertia @ shortfall, 0.0)
    return torque, torque - coasting, inertia
