"""An extended Kalman filter that estimates the arm's parameters from its response to commands.

It simulates the last step with its estimates, and corrects them by the error in speed. So on the
nominal arm there is no error, and nothing changes.

The functions from `trust_in` on say when it must not learn, and when its estimates make no sense.
"""

import math

from agents.model_based import last_step
from agents.model_based.belief import (
    AFTER_GAP,
    AFTER_GUESS,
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
    Unknowns,
    command_at,
    direction,
    split,
    step_inertia,
)
from agents.model_based.last_step import Step
from arm_envs.compiled.angles import wrap
from arm_envs.compiled.jit import Array, Matrix, Record, Vector, compiled, inlined
from arm_envs.compiled.lanes import less, maximum, minimum, select
from arm_envs.compiled.linalg import add_to_diagonal, factor, solve, substitute
from arm_envs.compiled.small import (
    assign,
    clip,
    copy,
    join,
    largest,
    optional,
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

_STILL = 4.0  # times the speeds' noise
_LONGEST_STEP = 2.5  # steps: the queue of commands says nothing of a longer one
_HELD_TIME = 0.1  # s
_HELD_TORQUE = 0.5  # of max_torque
_SATURATED = 0.98  # of max_torque
_DOUBT_TIME = 0.3  # s of senseless estimates, after which the user is told
_SENSELESS_NOISE = 200.0  # times the variance that sensors are expected to have


@compiled
def learn(world: Record, memory: Array, q: Vector, dq: Vector) -> Unknowns:
    """Update the estimates with one observation. One that is a guess gives way to the forecast."""
    prior = world.learning
    start = world.queue.end
    taps = view(world.queue.pending)
    last_q = window(memory, start, q)
    travel = window(memory, start + len(q), q)
    mean = window(memory, start + 2 * len(q), view(prior.mean))
    covariance = window(memory, start + 2 * len(q) + len(mean), view(prior.covariance))
    if memory[STEPS]:
        known = split(mean, q, taps)
        moved = wrap(q - last_q)
        steps = 1.0 + memory[LATENESS]
        sliding = direction(known.dq, dq, world.creep)
        step = last_step.Step(q - moved, known.dq, q, dq, sliding, steps)
        belief = believed(world, known)
        trust = trust_in(world, memory, belief, step)
        assign(travel, math.exp(-world.dt / _RECENT) * travel + moved)
        if trust == SOUND:
            moving = maximum(
                less(_MOVING, largest(travel)), less(memory[STEPS] * world.dt, _RECENT)
            )
            active = _update(world, memory, belief, step, moving, mean, covariance)
            _project_onto_bounds(prior, active, mean, covariance, window(mean, len(q), taps))
            _forget(prior, active, covariance)
            load = window(mean, len(mean) - len(q), q)
            load *= select(moving, view(prior.keep)[len(mean) - 1], 1.0)  # so parameters take over
        else:
            if trust == GUESS:
                guess = last_step.forecast(world, memory, belief, step)
                assign(q, guess[0])
                assign(dq, guess[1])
            _take_speed(prior, dq, mean, covariance)
        memory[LATENESS] = 0.0
        memory[TRUST] = AFTER_GUESS if trust == GUESS else SOUND
    if not memory[STEPS] or must_restart(world, memory, split(mean, q, taps), q, dq):
        assign(mean, view(prior.mean))
        assign(covariance, view(prior.covariance))
        assign(window(mean, 0, q), dq)
        memory[NOISE] = 1.0
        memory[MISFIT] = _FIRST_MISFIT
    assign(last_q, q)
    return split(mean, q, taps)


@inlined
def _take_speed(prior: Record, dq: Vector, mean: Vector, covariance: Matrix) -> None:
    """Start again from this speed, with the other estimates as they are."""
    assign(window(mean, 0, dq), dq)
    for i in range(len(dq)):
        for j in range(len(mean)):
            covariance[i, j] = covariance[j, i] = view(prior.covariance)[i, j]


@inlined
def believed(world: Record, known: Unknowns) -> Belief:
    arm = world.arm
    ones = zeros_like(known.dq) + 1.0
    no_force = zeros_like(chains.origin(arm))
    chain = dynamics.loaded_chain(arm, ones + known.masses, ones, known.payload[0], no_force)
    assign(chain.damping, chain.damping + known.damping)
    friction = view(arm.friction) + known.friction
    return Belief(chain, friction, known.load, known.pending, _substeps(world, known))


@inlined
def _substeps(world: Record, known: Unknowns) -> int:
    """A light wrist may be estimated to be too stiff for the nominal arm's substeps."""
    added = largest(maximum(known.damping, 0.0) / view(world.learning.least_inertias))
    rate = (world.learning.damping_rate + added) / (1.0 - largest(minimum(known.masses, 0.0)))
    return int(clip(world.dt * rate / RK4_LIMIT + 1.0, world.substeps, 8.0 * world.substeps))


@inlined
def _update(
    world: Record,
    memory: Array,
    belief: Belief,
    step: last_step.Step,
    moving: float,
    mean: Vector,
    covariance: Matrix,
) -> Vector:
    """One predict and update cycle. Returns a flag for each unknown that was allowed to change."""
    prior = world.learning
    q = step.end_q
    n = len(step.end_q)
    expected = last_step.forecast(world, memory, belief, step)[1]
    effort = last_step.effort_in(world, memory, belief, step, moving)
    all_effects, process_noise = _speed_jacobian_and_noise(
        world, memory, belief, step, effort, covariance
    )
    error = step.end_dq - expected
    noise = prior.speed_noise * prior.speed_noise * memory[NOISE]
    for attempt in range(2):
        active = _active_unknowns(world, memory, belief, step, moving)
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
        doubt(world, memory)
        if not is_in_doubt(memory) and _is_outlier(world, belief, step, error):
            noise += error @ error
            continue
        memory[LAST_JUMP] = memory[STEPS]
        _expect_a_jump(
            prior, belief, q, minimum(normalized_error / _JUMP_THRESHOLD, 10.0), covariance
        )
    rate = maximum(minimum(world.dt / _NOISE_TIME, 0.1), 3.0 / (memory[STEPS] + 4.0))
    memory[NOISE] = clip(
        memory[NOISE] * (1.0 + rate * (minimum(normalized_error, 3.0) - 1.0)), 1.0, 1e3
    )

    # The new speed takes the last one's place among the unknowns.
    assign(window(mean, 0, q), expected)
    for i in range(n):
        assign(window(cross_covariance[i], 0, q), own[i])
        for j in range(len(mean)):
            covariance[i, j] = covariance[j, i] = cross_covariance[i, j]
    gains = copy(cross_covariance)
    substitute(factors, gains)
    mean += active * (error @ gains)
    learned = transposed(cross_covariance) @ gains
    for i in range(len(mean)):
        covariance[i] -= maximum(active, active[i]) * learned[i]
    return active


@inlined
def _active_unknowns(
    world: Record, memory: Array, belief: Belief, step: last_step.Step, moving: float
) -> Vector:
    """Flag the unknowns to update. At rest noise would move the parameters, so only the load is."""
    change = last_step.change(world, memory, 0, step) / view(world.learning.usual_change)
    excited = less(_EXCITATION, largest(change))
    jumped = less((memory[STEPS] - memory[LAST_JUMP]) * world.dt, _JUMP_TIME)
    always = zeros_like(change) + 1.0
    motion = zeros_like(change) + moving
    taps = zeros_like(belief.pending) + maximum(moving, excited)
    payload = maximum(moving, jumped)
    return join(always, taps, payload, motion, motion, motion, always)


@inlined
def _speed_jacobian_and_noise(
    world: Record,
    memory: Array,
    belief: Belief,
    step: last_step.Step,
    effort: Vector,
    covariance: Matrix,
) -> tuple[Matrix, Matrix]:
    """How the step's last speed depends on the unknowns, and its covariance apart from them."""
    mass = zero_matrix(step.end_q, step.end_q)
    dt = step.steps * world.dt
    dynamics.mass_matrix(belief.chain, 0.5 * (step.start_q + step.end_q), mass)
    inertia = step_inertia(
        mass, last_step.drag(optional(world, "servo"), world, memory, belief, step), dt
    )
    effects = dt * last_step.regressor(world, memory, belief, step)
    substitute(inertia, effects)
    add_to_diagonal(effects, 1.0)
    process_noise = (
        dt * dt * last_step.process_noise(world, memory, belief, step, effort, covariance)
    )
    for _ in range(2):
        substitute(inertia, process_noise)
        process_noise = transposed(process_noise)
    return effects, process_noise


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
def _is_outlier(world: Record, belief: Belief, step: last_step.Step, error: Vector) -> bool:
    """Whether no load could cause this error in speed, as when a rotor crosses a gear's play."""
    mass = zero_matrix(error, error)
    dynamics.mass_matrix(belief.chain, step.end_q, mass)
    torque = mass @ error / (step.steps * world.dt)
    return largest(torque / view(world.learning.strength)) > _LARGEST_JUMP  # type: ignore[no-any-return]


@inlined
def _expect_a_jump(
    prior: Record, belief: Belief, q: Vector, size: float, covariance: Matrix
) -> None:
    """Raise the variance of the payload and the load, so that they explain a sudden error."""
    payload = len(q) + len(belief.pending)
    first = len(covariance) - len(q)
    covariance[payload, payload] += 0.3 * size * view(prior.covariance)[payload, payload]
    pushed = prior.push * chains.hand_and_jacobian(belief.chain, q)[1]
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
def trust_in(world: Record, memory: Array, belief: Belief, step: Step) -> float:
    """An arm that has a speed and yet exactly the same angles has sent its last reading again."""
    # A joint may have turned back within the step, or been stopped by a brake.
    speed = min(largest(step.start_dq + step.end_dq) / 2.0, largest(step.end_dq))
    if memory[TRUST] != SOUND:
        return memory[TRUST]  # type: ignore[no-any-return]
    if not largest(step.end_q - step.start_q) and speed > _STILL * world.learning.speed_noise:
        return GUESS
    return AFTER_GAP if step.steps > _LONGEST_STEP else SOUND


@inlined
def must_restart(world: Record, memory: Array, known: Unknowns, q: Vector, dq: Vector) -> bool:
    """Whether the arm stands still against far more torque than friction explains, as under brakes.

    The filter would take that for a huge load and mass. This also keeps count of its doubt.
    """
    prior = world.learning
    is_held = False
    memory[STILL] = (memory[STILL] + world.dt) * (largest(dq) < _STILL * prior.speed_noise)
    if memory[STILL] > _HELD_TIME:
        ones = zeros_like(q) + 1.0
        no_force = zeros_like(chains.origin(world.arm))
        chain = dynamics.loaded_chain(world.arm, ones, ones, known.payload[0], no_force)
        torque = servo.torque_of(optional(world, "servo"), command_at(memory, 1, q), q, dq)
        explained = _HELD_TORQUE * view(prior.strength) + 2.0 * view(world.arm.friction)
        is_held = largest((torque - dynamics.gravity_torque(chain, q)) / explained) > 1.0
        # The payload may have taken the blame already. Then the motors can do no more.
        is_held |= largest(torque / view(prior.strength)) > _SATURATED
    memory[DOUBT] = max(memory[DOUBT] - 0.5 * world.dt, 0.0)
    if (
        is_held
        or memory[NOISE] > _SENSELESS_NOISE
        or largest(known.load / view(prior.strength)) > 1.0
    ):
        doubt(world, memory)
    return is_held  # type: ignore[no-any-return]


@inlined
def doubt(world: Record, memory: Array) -> None:
    """Note a step that the estimates do not explain. Two that they do make up for it."""
    memory[DOUBT] += 1.5 * world.dt


@inlined
def is_in_doubt(memory: Array) -> bool:
    """Whether errors have lasted, so that they cannot be put down to the sensors."""
    return memory[DOUBT] > 0.4 * _DOUBT_TIME  # type: ignore[no-any-return]


def take_doubt(memory: Array) -> bool:
    """Whether a row's doubt has lasted long enough to tell the user. It then starts anew."""
    if (memory.item(DOUBT) if len(memory) == 1 else memory[:, DOUBT].max()) <= _DOUBT_TIME:
        return False
    memory[:, DOUBT] = memory[:, DOUBT].clip(max=0.5 * _DOUBT_TIME)
    return True
