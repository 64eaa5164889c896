"""Smooth closed paths that an arm can follow: each is the hand of a motion of the joints,

    q(φ) = loop₀ + Σₖ loop₂ₖ₋₁·cos(k·s) + loop₂ₖ·sin(k·s),    s = φ³ / (φ² + ramp²)

where the phase φ grows evenly with time, and s makes it start at rest.
"""

import math

from arm_envs.compiled.angles import cos_sin
from arm_envs.compiled.jit import Array, Integer, Matrix, Real, Record, Vector, compiled, inlined
from arm_envs.compiled.lanes import (
    WIDTH,
    counting,
    least_lane,
    maximum,
    minimum,
    select,
    spread,
    sqrt,
    sum_lanes,
)
from arm_envs.compiled.random_streams import subkey, uniform
from arm_envs.compiled.small import (
    assign,
    clip,
    copy,
    join,
    largest,
    optional,
    smallest,
    transposed,
    view,
    zero_matrix,
    zeros_like,
)
from arm_envs.mechanics import chain as chains
from arm_envs.mechanics import dynamics
from arm_envs.task.reach import outside_ring
from arm_envs.task.start_poses import draw_pose

SPEED = 0.6  # arm lengths per second, as the mean over a loop
TERMS = 7
_LENGTH = 2.4  # arm lengths, more or less: one loop in an episode
_TOP_SPEED = 2.3  # the top speed, as a multiple of the mean
_SIDEWAYS, _BEND = 0.45, 0.38  # arm lengths and rad: the swing of the base, and of the other joints
_WOBBLES = (0.3, 0.4, 0.2)  # the most that is added at random in each harmonic, as a share
_RAMP = 0.5  # rad of phase
_INSIDE = 0.1  # arm lengths: from nearer to a rim, few loops stay within the ring
_LEAST_LEVER = 0.06  # arm lengths that the hand moves for a radian, in its worst direction
_EFFORT = 0.7  # the share of the motors, beyond what holds the arm, that a loop may take
_SPEED_SHARE = 0.5  # of the speed that fails an episode: the most that a loop asks of a joint
_SAMPLES, _TRIES = 24, 100
_SPACING = math.tau / (_SAMPLES - 1)
_NUDGE = 1e-3  # rad of phase, for differences


@inlined
def _pose(loop: Matrix, phase: Real) -> Vector:
    cos, sin = cos_sin(phase * phase * phase / (phase * phase + _RAMP * _RAMP))
    q, now_cos, now_sin = loop[0] + cos * loop[1] + sin * loop[2], cos, sin
    for k in range(3, TERMS, 2):
        now_cos, now_sin = now_cos * cos - now_sin * sin, now_sin * cos + now_cos * sin
        q += now_cos * loop[k] + now_sin * loop[k + 1]
    return q


@inlined
def point(arm: Record, loop: Matrix, phase: Real) -> Vector:
    return chains.hand(arm, _pose(loop, phase))


@compiled
def draw(task: Record, key: Integer, q: Vector, loop: Matrix, may_move: bool) -> float:
    """Write a loop that starts at `q`, which is drawn too if it `may_move`. Returns φ's rate."""
    least, trial, start, length = math.inf, copy(loop), copy(q), 0.0
    for attempt in range(_TRIES):
        if attempt and may_move:
            assign(start, draw_pose(task, subkey(key, -attempt)))
        choosy = may_move and attempt < _TRIES // 2
        if choosy and _awkwardness(optional(task.rules, "ring"), task, start) > -_INSIDE:
            continue
        _draw_swings(task, subkey(key, attempt), start, trial)
        flaw, trial_length = _measure(task, trial)
        if flaw < least:
            least, length = flaw, trial_length
            assign(q, start)
            assign(loop, trial)
        if not flaw:
            break
    wanted = math.tau * SPEED / maximum(length, 0.2 * _LENGTH)
    return minimum(_fastest_rate(task, loop), wanted)  # type: ignore[no-any-return]


@inlined
def _awkwardness(ring: Record | None, task: Record, q: Vector) -> Real:
    """Positive outside the ring of targets, or with no ring too near to a singular pose."""
    if ring is not None:
        return outside_ring(task, chains.hand(task.arm, q))
    inverted = join(chains.manipulability(task.arm, q)[2])
    return 4.0 * (_LEAST_LEVER - 1.0 / sqrt(inverted @ inverted))


@inlined
def _draw_swings(task: Record, key: Integer, q: Vector, loop: Matrix) -> None:
    """The base swings the hand sideways, and the other joints a quarter period later in and out."""
    lever = transposed(chains.hand_and_jacobian(task.arm, q)[1])[0]
    sizes = zeros_like(q) + _BEND * minimum(3.0 / len(q), 1.0)
    sizes[0] = minimum(_SIDEWAYS * task.rules.reach / sqrt(lever @ lever), 1.5)
    assign(loop, 0.0)
    cos, sin = cos_sin(uniform(key, 0, -math.pi, math.pi))
    for i in range(len(q)):
        draws = subkey(key, 1 + i)
        way = math.copysign(sizes[i], uniform(draws, 0, -1.0, 1.0))
        loop[1, i], loop[2, i] = way * (sin if i else cos), way * (-cos if i else sin)
        for k in range(1, TERMS):
            loop[k, i] += sizes[i] * _WOBBLES[(k - 1) // 2] * uniform(draws, k, -1.0, 1.0)
            loop[0, i] -= loop[k, i] * (k % 2)
    _shrink_to(optional(task.rules, "stops"), q, loop)
    loop[0] += q


@inlined
def _shrink_to(stops: Record | None, q: Vector, swings: Matrix) -> None:
    if stops is not None:
        below, above = spread(zeros_like(q)) + 0.05, spread(zeros_like(q)) + 0.05
        for first in range(0, _SAMPLES, WIDTH):
            swing = _pose(swings, _SPACING * counting(first))
            below, above = maximum(-swing, below), maximum(swing, above)
        fits = minimum((q - view(stops.lower)) / below, (view(stops.upper) - q) / above)
        for i in range(len(q)):
            for k in range(TERMS):
                swings[k, i] *= clip(0.9 * least_lane(fits[i]), 0.0, 1.0)


@inlined
def _measure(task: Record, loop: Matrix) -> tuple[float, float]:
    """By how much a loop leaves the ring, is too heavy or is uneven; and its arm lengths."""
    limit = view(task.arm.max_torque)
    chain, flaw = dynamics.on_lanes(dynamics.nominal_chain(task.arm)), spread(0.0)
    length, longest = spread(0.0), spread(0.0)
    for first in range(0, _SAMPLES, WIDTH):
        phase = _SPACING * counting(first)
        q = _pose(loop, phase)
        hand = chains.hand(task.arm, q)
        move = (point(task.arm, loop, phase + _SPACING) - hand) / task.rules.reach
        weight = largest(select(limit, dynamics.gravity_torque(chain, q) / limit, 0.0))
        awkward = _awkwardness(optional(task.rules, "ring"), task, q)
        flaw = maximum(maximum(awkward, weight - 0.9), flaw)
        length, longest = length + sqrt(move @ move), maximum(sqrt(move @ move), longest)
    whole = sum_lanes(length)
    too_fast = -least_lane(-longest) * _SAMPLES / maximum(whole, 1e-9) - _TOP_SPEED
    uneven = maximum(maximum(too_fast, abs(whole / _LENGTH - 1.0) - 0.4), 0.0)
    return 0.03 * uneven - least_lane(-flaw), whole


@inlined
def _fastest_rate(task: Record, loop: Matrix) -> float:
    """The torque that moves the arm is linear·rate + quadratic·rate², and has to fit in `spare`."""
    arm = task.arm
    chain, limit = dynamics.on_lanes(dynamics.nominal_chain(arm)), view(arm.max_torque)
    fastest = spread(math.inf)
    for first in range(0, _SAMPLES, WIDTH):
        phase = _SPACING * counting(first)
        before, q, after = (
            _pose(loop, phase - _NUDGE),
            _pose(loop, phase),
            _pose(loop, phase + _NUDGE),
        )
        dq, ddq = (after - before) / (2.0 * _NUDGE), (after - 2.0 * q + before) / _NUDGE**2
        hold, linear, mass = (
            dynamics.gravity_torque(chain, q),
            chain.damping * dq,
            zero_matrix(q, q),
        )
        bias = dynamics.mass_and_bias(chain, q, dq, mass)
        quadratic = abs(bias + mass @ ddq - hold - linear)
        spare = _EFFORT * maximum(limit - view(arm.friction) - abs(hold), 0.05 * limit)
        rates = 2.0 * spare / (abs(linear) + sqrt(linear * linear + 4.0 * quadratic * spare))
        fastest = minimum(smallest(select(limit, rates, math.inf)), fastest)
        fastest = minimum(_within_speed(optional(task, "top_speed"), dq), fastest)
    return least_lane(fastest)


@inlined
def _within_speed(top_speed: Array | None, dq: Vector) -> Real:
    return math.inf if top_speed is None else _SPEED_SHARE / largest(dq / view(top_speed))
