"""An extended Kalman filter that estimates the arm's parameters from its response to commands.

It simulates the last step with its estimates, and corrects them by the error in speed. So on the
nominal arm there is no error, and nothing changes.

The functions from `_forecast` on are its measurement model. A step's torque is linear in the
unknowns:

    u₁ + Σⱼ pendingⱼ·(uⱼ₊₂ - uⱼ₊₁) + load - friction·sign(q̇) - damping·q̇ - Σᵢ massᵢ·Yᵢ(q, q̇, q̈)

where uⱼ is the command j steps ago, and Yᵢ the torque that moves link i, or the payload.

Those from `_trust_in` on say when it must not learn, and when its estimates make no sense.
"""

import math
from typing import NamedTuple

from agents.model_based.belief import (
    AFTER_GAP,
    AFTER_GUESS,
    BRIEF,
    DOUBT,
    GUESS,
    LAST_JUMP,
    LATENESS,
    MISFIT,
    NOISE,
    SOUND,
    STEPS,
    STILL,
    TRUST,
    Belief,
    command_at,
    run,
)
from agents.model_based.model import Resistance, direction
from agents.solvers.differences import on_rows
from arm_envs.compiled.angles import wrap
from arm_envs.compiled.jit import Array, Matrix, Record, Vector, compiled, inlined
from arm_envs.compiled.lanes import less, maximum, minimum, select, spread
from arm_envs.compiled.linalg import add_to_diagonal, factor, outer, solve
from arm_envs.compiled.small import (
    assign,
    clip,
    copy,
    join,
    largest,
    optional,
    total,
    transposed,
    view,
    window,
    zero_matrix,
    zeros_like,
)
from arm_envs.mechanics import chain as chains
from arm_envs.mechanics import dynamics, servo
from arm_envs.mechanics.stiffness import RK4_LIMIT

_JUMP_THRESHOLD = 8.0  # times the expected squared error: more means that the arm has just changed
_JUMP_TIME = 0.5  # s after that, in which a payload is learned even at rest
_LARGEST_JUMP = 0.7  # of max_torque
# The torque that no rigid model explains, as a share of the effort: at first, and its bounds.
_FIRST_MISFIT = 0.07
_LEAST_MISFIT = 0.013
_MOST_MISFIT = 0.22
_USUAL_ERROR = 0.4  # times the expected squared error, since the sensors' noise is overrated
_RECENT = 0.3  # s
_MOVING = 0.1  # rad of recent travel
_EXCITATION = 0.5  # of the usual change of command: enough to estimate the delay
_NOISE_TIME = 0.5  # s in which the sensors' noise is learned

_TORQUE_NOISE = 0.003  # of max_torque: the least unmodelled torque that is assumed
_LAG_ERROR = 0.05  # of a change of command, since a few taps only approximate a lag
_COMMAND_DEADBAND = 0.02  # of the usual change of command
_AT_A_STOP = 0.01  # rad

_STILL = 4.0  # times the speeds' noise
_LONGEST_STEP = 2.5  # steps: the queue of commands says nothing of a longer one
_HELD_TIME = 0.1  # s
_HELD_TORQUE = 0.5  # of max_torque
_SATURATED = 0.98  # of max_torque
_DOUBT_TIME = 0.3  # s of senseless estimates, after which the user is told
_SENSELESS_NOISE = 200.0  # times the variance that sensors are expected to have


class Unknowns(NamedTuple):
    """The parts of one vector. From `payload` on, they are differences from the nominal arm."""

    dq: Vector  # rad/s, free of noise
    pending: Vector
    payload: Vector  # kg, just one
    masses: Vector  # shares of the nominal masses
    damping: Vector  # N·m·s
    friction: Vector  # N·m
    load: Vector  # N·m: whatever else acts


class Step(NamedTuple):
    """The step that the arm has just taken, and what was believed before it."""

    world: Record
    memory: Array
    belief: Belief
    start_q: Vector
    start_dq: Vector
    end_q: Vector
    end_dq: Vector
    q: Vector  # in its middle
    dq: Vector
    sliding: Vector  # the mean of sign(q̇)
    steps: float  # how long it took, which is 1 unless a driver says otherwise


@inlined
def _split(vector: Vector, n: Vector, taps: Vector) -> Unknowns:
    """Split the filter's state into its parts. Only the lengths of `n` and `taps` are used."""
    after = len(n) + len(taps) + 1
    return Unknowns(
        window(vector, 0, n),
        window(vector, len(n), taps),
        window(vector, after - 1, join(0.0)),
        window(vector, after, n),
        window(vector, after + len(n), n),
        window(vector, after + 2 * len(n), n),
        window(vector, after + 3 * len(n), n),
    )


@compiled
def learn(world: Record, memory: Array, q: Vector, dq: Vector) -> Unknowns:
    """Update the estimates with one observation. One that is a guess gives way to the forecast."""
    prior = world.prior
    start = world.queue.end
    taps = view(world.queue.pending)
    last_q = window(memory, start, q)
    travel = window(memory, start + len(q), q)
    mean = window(memory, start + 2 * len(q), view(prior.mean))
    covariance = window(memory, start + 2 * len(q) + len(mean), view(prior.covariance))
    if memory[STEPS]:
        known = _split(mean, q, taps)
        moved = wrap(q - last_q)
        ends = q - moved, known.dq, q, dq
        middle = q - 0.5 * moved, 0.5 * (known.dq + dq)
        sliding = direction(known.dq, dq, world.creep)
        step = Step(
            world, memory, believed(world, known), *ends, *middle, sliding, 1.0 + memory[LATENESS]
        )
        trust = _trust_in(step)
        assign(travel, math.exp(-world.dt / _RECENT) * travel + moved)
        if trust == SOUND:
            moving = maximum(
                less(_MOVING, largest(travel)), less(memory[STEPS] * world.dt, _RECENT)
            )
            active = _update(step, moving, mean, covariance)
            _project_onto_bounds(prior, active, mean, covariance, window(mean, len(q), taps))
            _forget(prior, active, covariance)
            load = window(mean, len(mean) - len(q), q)
            load *= select(moving, view(prior.keep)[len(mean) - 1], 1.0)  # so parameters take over
        else:
            if trust == GUESS:
                guess = _forecast(step)
                assign(q, guess[0])
                assign(dq, guess[1])
            _take_speed(dq, view(prior.covariance), mean, covariance)
        memory[LATENESS] = 0.0
        memory[TRUST] = AFTER_GUESS if trust == GUESS else SOUND
    if not memory[STEPS] or _must_restart(world, memory, _split(mean, q, taps), q, dq):
        assign(mean, view(prior.mean))
        assign(covariance, view(prior.covariance))
        assign(window(mean, 0, q), dq)
        memory[NOISE] = 1.0
        memory[MISFIT] = _FIRST_MISFIT
    assign(last_q, q)
    return _split(mean, q, taps)


@inlined
def _take_speed(dq: Vector, rows: Matrix, mean: Vector, covariance: Matrix) -> None:
    """Put a new speed in the last one's place among the unknowns, with its covariance's `rows`."""
    assign(window(mean, 0, dq), dq)
    for i in range(len(dq)):
        for j in range(len(mean)):
            covariance[i, j] = covariance[j, i] = rows[i, j]


@inlined
def believed(world: Record, known: Unknowns) -> Belief:
    chain = _loaded(world.arm, known.masses, known.payload)
    assign(chain.damping, chain.damping + known.damping)
    resistance = Resistance(view(world.arm.friction) + known.friction, known.load, world.creep)
    return Belief(chain, resistance, known.pending, _substeps(world, known))


@inlined
def _loaded(arm: Record, masses: Vector, payload: Vector) -> dynamics.Chain:
    ones = zeros_like(masses) + 1.0
    return dynamics.loaded_chain(arm, ones + masses, ones, payload[0], 0.0 * chains.origin(arm))


@inlined
def _substeps(world: Record, known: Unknowns) -> int:
    """A light wrist may be estimated to be too stiff for the nominal arm's substeps."""
    added = largest(maximum(known.damping, 0.0) / view(world.prior.least_inertias))
    rate = (world.prior.damping_rate + added) / (1.0 - largest(minimum(known.masses, 0.0)))
    return int(clip(world.dt * rate / RK4_LIMIT + 1.0, world.substeps, 8.0 * world.substeps))


@inlined
def _update(step: Step, moving: float, mean: Vector, covariance: Matrix) -> Vector:
    """One predict and update cycle. Returns a flag for each unknown that was allowed to change."""
    memory = step.memory
    prior = step.world.prior
    n = len(step.q)
    expected = _forecast(step)[1]
    effort = _effort_in(step, moving)
    all_effects, process_noise = _speed_jacobian_and_noise(step, effort, covariance)
    error = step.end_dq - expected
    noise = prior.speed_noise * prior.speed_noise * memory[NOISE]
    for attempt in range(2):
        active = _active_unknowns(step, moving)
        effects = copy(all_effects)
        for i in range(n):
            effects[i] *= active
        cross_covariance = effects @ covariance  # between the new speed and the unknowns
        own = cross_covariance @ transposed(effects) + process_noise
        factors = copy(own)
        add_to_diagonal(factors, noise)
        factor(factors)
        normalized_error = error @ solve(factors, error) / n
        if not attempt:
            _learn_misfit(memory, largest(effort / view(prior.usual_change)), normalized_error)
        if attempt or normalized_error < _JUMP_THRESHOLD:
            break
        _doubt(step.world, memory)
        # Errors that have lasted cannot be put down to the sensors.
        if memory[DOUBT] <= 0.4 * _DOUBT_TIME and _is_outlier(step, error):
            noise += error @ error
            continue
        memory[LAST_JUMP] = memory[STEPS]
        _expect_a_jump(step, minimum(normalized_error / _JUMP_THRESHOLD, 10.0), covariance)
    rate = maximum(minimum(step.world.dt / _NOISE_TIME, 0.1), 3.0 / (memory[STEPS] + 4.0))
    memory[NOISE] = clip(
        memory[NOISE] * (1.0 + rate * (minimum(normalized_error, 3.0) - 1.0)), 1.0, 1e3
    )

    for i in range(n):
        assign(window(cross_covariance[i], 0, error), own[i])
    _take_speed(expected, cross_covariance, mean, covariance)
    gains = solve(factors, cross_covariance)
    mean += active * (error @ gains)
    learned = transposed(cross_covariance) @ gains
    for i in range(len(mean)):
        covariance[i] -= maximum(active, active[i]) * learned[i]
    return active


@inlined
def _active_unknowns(step: Step, moving: float) -> Vector:
    """Flag the unknowns to update. At rest noise would move the parameters, so only the load is."""
    world, memory, belief = step[:3]
    change = _command_change(step, 0) / view(world.prior.usual_change)
    excited = less(_EXCITATION, largest(change))
    jumped = less((memory[STEPS] - memory[LAST_JUMP]) * world.dt, _JUMP_TIME)
    always = zeros_like(change) + 1.0
    motion = zeros_like(change) + moving
    taps = zeros_like(belief.pending) + maximum(moving, excited)
    payload = maximum(moving, jumped)
    return join(always, taps, payload, motion, motion, motion, always)


@inlined
def _speed_jacobian_and_noise(
    step: Step, effort: Vector, covariance: Matrix
) -> tuple[Matrix, Matrix]:
    """How the step's last speed depends on the unknowns, and its covariance apart from them."""
    mass = zero_matrix(step.q, step.q)
    dt = step.steps * step.world.dt
    dynamics.mass_matrix(step.belief.chain, step.q, mass)
    damping = _drag(optional(step.world, "servo"), step)
    inertia = dynamics.damped_inertia(mass, damping, dt)
    factor(inertia)
    effects = solve(inertia, dt * _regressor(step, damping))
    add_to_diagonal(effects, 1.0)
    noise = solve(inertia, dt * dt * _process_noise(step, effort, covariance))
    return effects, solve(inertia, transposed(noise))


@inlined
def _learn_misfit(memory: Array, effort: float, normalized_error: float) -> None:
    """Gears that give, or a sagging supply, make errors that grow with the effort.

    The filter must not fit its parameters to those, yet should learn quickly where there are none.
    """
    change = (
        0.3 * minimum(2.0 * effort, 1.0) * (minimum(normalized_error / _USUAL_ERROR, 4.0) - 1.0)
    )
    memory[MISFIT] = clip(memory[MISFIT] * math.sqrt(1.0 + change), _LEAST_MISFIT, _MOST_MISFIT)


@inlined
def _is_outlier(step: Step, error: Vector) -> bool:
    """Whether no load could cause this error in speed, as when a rotor crosses a gear's play."""
    mass = zero_matrix(error, error)
    dynamics.mass_matrix(step.belief.chain, step.end_q, mass)
    torque = mass @ error / (step.steps * step.world.dt)
    return largest(torque / view(step.world.prior.strength)) > _LARGEST_JUMP


@inlined
def _expect_a_jump(step: Step, size: float, covariance: Matrix) -> None:
    """Raise the variance of the payload and the load, so that they explain a sudden error."""
    prior = step.world.prior
    q = step.end_q
    payload = len(q) + len(step.belief.pending)
    first = len(covariance) - len(q)
    covariance[payload, payload] += 0.3 * size * view(prior.covariance)[payload, payload]
    pushed = prior.push * chains.hand_and_jacobian(step.belief.chain, q)[1]
    loads = transposed(pushed) @ pushed
    for i in range(len(q)):
        loads[i, i] += 0.1 * view(prior.covariance)[first + i, first + i]
        row = window(covariance[first + i], first, q)
        row += size * loads[i]


@inlined
def _project_onto_bounds(
    prior: Record, active: Vector, mean: Vector, covariance: Matrix, pending: Vector
) -> None:
    """Clip each unknown to its bounds, and pass the excess to those that are correlated with it."""
    least = view(prior.least)
    most = view(prior.most)
    for _ in range(2):
        for i in range(len(mean)):
            excess = mean[i] - clip(mean[i], least[i], most[i])
            if excess:
                mean -= active * covariance[i] * (excess / covariance[i, i])
    assign(mean, clip(mean, least, most))
    for tap in range(1, len(pending)):
        pending[tap] = minimum(pending[tap], pending[tap - 1])


@inlined
def _forget(prior: Record, active: Vector, covariance: Matrix) -> None:
    """Relax the covariance toward the prior, so that changes are tracked without windup."""
    keep = select(active, view(prior.keep), 1.0)
    symmetric = 0.5 * (covariance + transposed(covariance))
    for i in range(len(covariance)):
        share = keep[i] * keep
        covariance[i] = share * symmetric[i] + (1.0 - share) * view(prior.covariance)[i]


@inlined
def _forecast(step: Step) -> tuple[Vector, Vector]:
    """The predicted state after the step. Each command acts for its share of it, oldest first."""
    world, memory, belief = step[:3]
    q = copy(step.start_q)
    dq = copy(step.start_dq)
    older = 0.0
    summed = zeros_like(q)
    steps = 0.0
    for tap in range(len(belief.pending), -1, -1):
        share = minimum(belief.pending[tap - 1], step.steps) if tap else step.steps
        summed += (share - older) * command_at(memory, tap * world.queue.stride + 1, q)
        steps += share - older
        older = share
        if steps > (BRIEF if tap else 0.0):
            run(world, belief, q, dq, summed / steps, step.sliding, steps)
            assign(summed, 0.0)
            steps = 0.0
    return q, dq


@inlined
def _regressor(step: Step, damping: Vector) -> Matrix:
    """The torque on each joint for a unit of each unknown, (n, unknowns)."""
    world, memory, belief = step[:3]
    prior = world.prior
    noisiness = math.sqrt(memory[NOISE])
    q = step.q
    ddq = (step.end_dq - step.start_dq) / (step.steps * world.dt)
    clear_ddq = _deadband(noisiness * prior.quiet_acceleration, ddq)
    units = zero_matrix(join(q, 0.0), join(q, 0.0))
    add_to_diagonal(units, 1.0)
    by_mass = on_rows(_moving_torque, units, (step, clear_ddq))
    by_link = window(by_mass, 0, zero_matrix(q, q))
    by_tap = zero_matrix(belief.pending, q)
    for tap in range(len(by_tap)):
        threshold = minimum(noisiness, 3.0) * _COMMAND_DEADBAND * view(prior.usual_change)
        by_tap[tap] = _deadband(threshold, _command_change(step, tap))
    effects = zero_matrix(q, view(prior.mean))
    above_noise = less(4.0 * noisiness * prior.speed_noise, abs(step.dq))
    for i in range(len(q)):
        own = zeros_like(q)
        own[i] = 1.0
        effects[i] = join(
            -damping * own,
            transposed(by_tap)[i],
            -by_mass[len(q), i],
            -transposed(by_link)[i],
            -step.dq * above_noise * own,
            -step.sliding * above_noise * own,
            own,
        )
    return effects


@inlined
def _command_change(step: Step, tap: int) -> Vector:
    stride = step.world.queue.stride
    return _torque(step, (tap + 1) * stride + 1) - _torque(step, tap * stride + 1)


@inlined
def _torque(step: Step, steps_ago: int) -> Vector:
    """What an earlier command would give in the middle of this step."""
    command = command_at(step.memory, steps_ago, step.q)
    return servo.torque_of(optional(step.world, "servo"), command, step.q, step.dq)


@inlined
def _drag(gains: Record | None, step: Step) -> Vector:
    """The damping in this step. A servo adds to it unless it is saturated."""
    world, _, belief = step[:3]
    if gains is None:
        return belief.chain.damping
    acting = _torque(step, 1 + int(total(belief.pending) * world.queue.stride + 0.5))
    own = view(gains.kd) + 0.5 * world.dt * view(gains.kp)
    return belief.chain.damping + own * less(abs(acting), view(gains.limit))


@inlined
def _deadband(threshold: Vector | float, values: Vector) -> Vector:
    """Set small values to zero, because excitation by mere noise would make the estimates drift."""
    return values * less(threshold, abs(values))


@inlined
def _moving_torque(masses: Vector, step: Step, ddq: Vector) -> Vector:
    """The torque that moves these shares of the links' masses, and last these kg at the hand."""
    arm = step.world.arm
    q = spread(step.q)
    no_force = zeros_like(spread(chains.origin(arm)))
    chain = dynamics.loaded_chain(
        arm, window(masses, 0, q), zeros_like(q), masses[len(q)], no_force
    )
    torque = dynamics.inverse_dynamics(chain, q, spread(step.dq), spread(ddq))
    return torque - chain.armature * ddq


@inlined
def _effort_in(step: Step, moving: float) -> Vector:
    """Roughly the torque that acted beyond holding the arm.

    At rest only its change counts. The rest is then a wrong load, which has to be learned.
    """
    weight = dynamics.gravity_torque(step.belief.chain, step.end_q) - step.belief.resistance.load
    return select(moving, _torque(step, 2) - weight, _command_change(step, 1))


@inlined
def _process_noise(step: Step, effort: Vector, covariance: Matrix) -> Matrix:
    """The covariance of the torque that no unknown accounts for."""
    world, memory, belief = step[:3]
    q = step.end_q
    n = len(q)
    stride = world.queue.stride
    result = zero_matrix(q, q)
    # A joint at a stop feels any torque at all, and one at rest any friction up to its limit.
    stopped = _at_stop(world.arm, q) + _at_stop(world.arm, step.start_q)
    unknown = view(world.prior.strength) * (_TORQUE_NOISE + 100.0 * stopped)
    newer = _command_change(step, 0)
    older = _command_change(step, 1)
    push = memory[MISFIT] * effort
    variance = unknown * unknown + push * push
    variance += _LAG_ERROR * _LAG_ERROR * (newer * newer + older * older)
    resting = 1.0 - abs(step.sliding)
    first = len(covariance) - 2 * n
    for i in range(n):
        friction = belief.resistance.friction[i] ** 2.0 + covariance[first + i, first + i]
        result[i, i] = variance[i] + friction * resting[i] ** 2.0
    # Until the first command arrives, the motors may hold the arm or be off.
    tap = int((memory[STEPS] - 1.0) / stride)
    if tap < len(belief.pending):
        holding = _torque(step, len(belief.pending) * stride + 1)
        waiting = belief.pending[tap] ** 2.0 + covariance[n + tap, n + tap]
        result += outer(0.3 * waiting * holding, holding)
    return result


@inlined
def _at_stop(arm: Record, q: Vector) -> Vector:
    return less(minimum(q - view(arm.min_angle), view(arm.max_angle) - q), _AT_A_STOP)


@inlined
def _trust_in(step: Step) -> float:
    """An arm that has a speed and yet exactly the same angles has sent its last reading again."""
    # A joint may have turned back within the step, or been stopped by a brake.
    speed = min(largest(step.dq), largest(step.end_dq))
    if step.memory[TRUST] != SOUND:
        return step.memory[TRUST]
    if not largest(step.end_q - step.start_q) and speed > _STILL * step.world.prior.speed_noise:
        return GUESS
    return AFTER_GAP if step.steps > _LONGEST_STEP else SOUND


@inlined
def _must_restart(world: Record, memory: Array, known: Unknowns, q: Vector, dq: Vector) -> bool:
    """Whether the arm stands still against far more torque than friction explains, as under brakes.

    The filter would take that for a huge load and mass. This also keeps count of its doubt.
    """
    strength = view(world.prior.strength)
    is_held = False
    memory[STILL] = (memory[STILL] + world.dt) * (largest(dq) < _STILL * world.prior.speed_noise)
    if memory[STILL] > _HELD_TIME:
        chain = _loaded(world.arm, zeros_like(q), known.payload)
        torque = servo.torque_of(optional(world, "servo"), command_at(memory, 1, q), q, dq)
        explained = _HELD_TORQUE * strength + 2.0 * view(world.arm.friction)
        is_held = largest((torque - dynamics.gravity_torque(chain, q)) / explained) > 1.0
        # The payload may have taken the blame already. Then the motors can do no more.
        is_held |= largest(torque / strength) > _SATURATED
    memory[DOUBT] = max(memory[DOUBT] - 0.5 * world.dt, 0.0)
    if is_held or memory[NOISE] > _SENSELESS_NOISE or largest(known.load / strength) > 1.0:
        _doubt(world, memory)
    return is_held


@inlined
def _doubt(world: Record, memory: Array) -> None:
    """Note a step that the estimates do not explain. Two that they do make up for it."""
    memory[DOUBT] += 1.5 * world.dt


def take_doubt(memory: Array) -> bool:
    """Whether a row's doubt has lasted long enough to tell the user. It then starts anew."""
    if (memory.item(DOUBT) if len(memory) == 1 else memory[:, DOUBT].max()) <= _DOUBT_TIME:
        return False
    memory[:, DOUBT] = memory[:, DOUBT].clip(max=0.5 * _DOUBT_TIME)
    return True
