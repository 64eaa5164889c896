"""Whether the arm follows its commands, and what to tell the user if it does not.

The motion shows a torque, by the inverse dynamics. What none of the recent commands explains of it,
whatever the latency, is the *load*. Friction and a payload make a small one.
"""

import math

from arm_envs.compiled.jit import Array, Record, Vector, inlined
from arm_envs.compiled.lanes import less, maximum, minimum, select
from arm_envs.compiled.small import assign, clip, copy, largest, smallest, view, zeros_like
from arm_envs.mechanics import dynamics
from arm_envs.mechanics.chain import origin

# What may be wrong with a joint's reading, and then the other faults.
GOOD, MISSING, UNSTAMPED, OUTSIDE, JUMPED, STUCK = map(float, range(6))
FROZEN, RESISTED, OVERSPEED, RUNAWAY, REVERSED = map(float, range(6, 11))
SENTENCES = {
    MISSING: "The reading of {joint} is not finite.",
    UNSTAMPED: "The readings' time stamps have stopped, or run backwards.",
    OUTSIDE: "The angle of {joint} lies outside its limits. Is it in rad, from the model's zero?",
    JUMPED: "The angle of {joint} jumped further than the joint can have moved.",
    STUCK: "The angle of {joint} does not change although it is driven: its encoder is stuck, "
    "or the joint is blocked.",
    FROZEN: "No angle changes although the arm is driven: the readings are frozen, or the arm is "
    "blocked. Give enabled=False while brakes are on.",
    RESISTED: "The arm does not follow its commands at {joint}. It may be blocked, overloaded or "
    "unlike its model.",
    OVERSPEED: "Overspeed: {joint} moved faster than its speed limit.",
    RUNAWAY: "Overspeed: {joint} moved faster than its speed limit. Its motor acts backwards, or "
    "something else drives it.",
    REVERSED: "The motor of {joint} acts backwards: its sign is reversed, or its encoder's is.",
}

PATIENCE = 0.09  # s for which trouble is ridden out, and at least for one step
_FRICTION = 0.2  # of a joint's strength: the most that friction may take
_LOAD_TIME = 0.08  # s in which a load is learned
_YIELDING_TIME = 0.3  # s in which it is given up after a fault
_LATENCY_TIME = 1.0  # s for which evidence counts
_RESISTED_TIME = 0.2  # likewise
_LEAST_LEVER = 0.1  # of the strength: a payload that weighs on no joint by this much is not seen
_STALL = 0.1  # of the strength: friction's swing at a standstill
_GEAR_LOSS = 0.3  # of the torque, likewise
STILL_TIME = 0.05  # s: an angle may be the same for less as its joint turns back
_STALL_TIME = 0.13  # s: longer than any latency
_UNSEEN = 2.0  # rad/s: a torque that can drive a damped joint no faster is let pass
_CLEAR = 0.1  # of a joint's strength: so much beyond the usual loads is full evidence
_DROOP_SPEED = 3.0  # rad/s at which a motor may have lost all its strength
_MISFIT_TIME = 1.0  # s
_REVERSAL = 0.03  # s at the full torque
_BETTER = 1.5  # times by which the opposite commands must fit better
_MOVING = 0.3  # rad/s. A joint that stands still against its motor may just be held


@inlined
def declare(memory: Record, fault: float, joint: int) -> None:
    if not memory.fault:
        is_frozen = smallest(view(memory.still)) > 0
        memory.fault = FROZEN if is_frozen and fault in (STUCK, RESISTED) else fault
        memory.joint = joint


@inlined
def _torque(world: Record, memory: Record, row: Record, q: Vector, dq: Vector) -> Vector:
    """What an earlier command gives in this state."""
    torque = copy(view(row.command))
    strength = view(world.strength)
    if world.has_servo:
        assign(torque, view(world.kp) * (torque - q) - view(world.kd) * dq)
    return clip(torque + view(memory.carried), -strength, strength)


@inlined
def torque_range(
    world: Record, memory: Record, recent: Array, q: Vector, dq: Vector
) -> tuple[Vector, Vector]:
    """The least and the most that the recent commands give in this state."""
    least = zeros_like(q) + math.inf
    most = zeros_like(q) - math.inf
    for age in range(len(recent)):
        torque = _torque(world, memory, recent[age], q, dq)
        assign(least, minimum(torque, least))
        assign(most, maximum(torque, most))
    return least, most


@inlined
def judge(world: Record, memory: Record, recent: Array, next_q: Vector, next_dq: Vector) -> None:
    """Learn the load from the step that ends in this state, and declare any fault."""
    time = memory.elapsed
    flaw = view(memory.flaw)
    q = 0.5 * (next_q + view(memory.q))
    dq = 0.5 * (next_dq + view(memory.dq))
    ddq = (next_dq - view(memory.dq)) / time
    chain = dynamics.nominal_chain(world.arm)
    shown = dynamics.inverse_dynamics(chain, q, dq, ddq)
    is_read = 1.0 - less(0.0, flaw + view(memory.unread))
    _learn_load(world, memory, recent, shown, is_read, q, dq)

    least, most = torque_range(world, memory, recent, q, dq)
    unexplained = _beyond_usual(world, chain, shown - clip(shown, least, most), q, dq, ddq)
    resisted = view(memory.resisted)
    speeding = view(memory.speeding)
    resisted *= math.exp(-time / _RESISTED_TIME)
    resisted += is_read * time * clip(unexplained / (_CLEAR * view(world.strength)), -1.0, 1.0)
    assign(speeding, less(view(world.overspeed), abs(next_dq)) * (speeding + is_read))
    if not world.has_servo and smallest(is_read):
        _check_motors(world, memory, recent, shown, less(_MOVING, abs(dq)))
    is_stalled = _stalled(world, memory, recent, chain, q)
    for joint in range(len(q)):
        if flaw[joint] and view(memory.unread)[joint] + min(time, world.dt) > world.patience:
            declare(memory, flaw[joint], joint)
            if world.has_servo and flaw[joint] == STUCK:  # it may be blocked
                memory.is_yielding = 1.0
        if is_stalled[joint]:
            declare(memory, STUCK, joint)
            memory.is_yielding = 1.0
        if speeding[joint] > 1:
            declare(memory, OVERSPEED, joint)
        if abs(resisted[joint]) > world.patience:
            declare(memory, RESISTED, joint)
            memory.is_yielding = 1.0


@inlined
def _learn_load(
    world: Record,
    memory: Record,
    recent: Array,
    shown: Vector,
    is_read: Vector,
    q: Vector,
    dq: Vector,
) -> None:
    """Each latency has a load of its own, and the one that has lately fitted best counts.

    A part of the load is put down to a payload, and changes with the pose as its weight does.
    """
    time = memory.elapsed
    strength = view(world.strength)
    best = 0
    # At a standstill the load is plain to see, and says nothing of the latency.
    is_still = less(STILL_TIME, view(memory.still)) * (not world.has_servo)
    rate = minimum(time / select(is_still, 0.25 * _LOAD_TIME, _LOAD_TIME), 1.0)
    counts = select(view(memory.still), 0.0, time / strength)
    keep = math.exp(-memory.is_yielding * time / _YIELDING_TIME)
    weight = -dynamics.gravity_torque(_payload_alone(world, 1.0), q)
    drift = memory.payload * (weight - view(memory.payload_weight))
    assign(view(memory.payload_weight), weight)
    for age in range(len(recent)):
        own = view(recent[age].load)
        error = is_read * (shown - own - drift - _torque(world, memory, recent[age], q, dq))
        assign(own, keep * (own + drift + rate * error))
        recent[age].misfit *= math.exp(-time / _LATENCY_TIME)
        recent[age].misfit += counts @ abs(error)
        best = age if recent[age].misfit <= recent[best].misfit else best
    memory.latency = best * world.dt

    load = view(recent[best].load)
    change = (load - view(memory.load) - drift) / strength
    levers = world.payload * weight / strength
    memory.payload += world.payload * (change @ levers) / (levers @ levers + _LEAST_LEVER**2)
    memory.payload = keep * clip(memory.payload, 0.0, world.payload)
    assign(view(memory.load), load)


@inlined
def _stalled(
    world: Record, memory: Record, recent: Array, chain: dynamics.Chain, q: Vector
) -> Vector:
    """Flags an angle that stays exactly the same under more and more torque.

    If its encoder is stuck, that torque speeds the joint up unseen, so it is taken back at once.
    At a standstill the load is the opposite of the push that has arrived.
    """
    still = view(memory.still)
    before = view(memory.moving_load)
    others = view(memory.load)
    assign(before, select(still, before, others))
    allowed = _STALL * view(world.strength) + 2.0 * view(world.arm.friction)
    weight = dynamics.gravity_torque(chain, q)
    allowed += _GEAR_LOSS * abs(weight - before) + _UNSEEN * chain.damping
    sent = view(recent[0].command) + view(memory.carried)
    push = view(memory.moving_push)
    assign(push, select(still, push, sent - weight))
    is_stalled = less(allowed, abs(others - before)) * less(0.7 * allowed, abs(others + push))
    is_stalled *= less(_STALL_TIME, still) * (not world.has_servo)
    if largest(is_stalled):
        assign(others, before)
        for age in range(len(recent)):
            assign(view(recent[age].load), before)
    return is_stalled


@inlined
def _payload_alone(world: Record, mass: float) -> dynamics.Chain:
    none = zeros_like(view(world.strength))
    return dynamics.loaded_chain(world.arm, none, none, mass, 0.0 * origin(world.arm))


@inlined
def _beyond_usual(
    world: Record, chain: dynamics.Chain, others: Vector, q: Vector, dq: Vector, ddq: Vector
) -> Vector:
    """What friction, a payload and motors that weaken with speed do not explain of a load."""
    carrying = _payload_alone(world, world.payload)
    payload = chain.armature * ddq - dynamics.inverse_dynamics(carrying, q, dq, ddq)
    lighter = world.has_servo * dynamics.gravity_torque(chain, q)  # a servo may not sag at all
    losses = view(world.strength) * (_FRICTION + abs(dq) / _DROOP_SPEED)
    losses += 2.0 * view(world.arm.friction)
    least = minimum(payload, 0.0) + minimum(lighter, 0.0) - losses
    return others - clip(others, least, maximum(payload, 0.0) + maximum(lighter, 0.0) + losses)


@inlined
def _check_motors(
    world: Record, memory: Record, recent: Array, shown: Vector, counts: Vector
) -> None:
    """A motor is reversed if the torque that the motion has `shown` fits the opposite commands.

    Only the joints that `counts` flags add to the evidence.
    """
    motors = shown - view(memory.carried)
    weight = counts * memory.elapsed / view(world.strength)
    keep = math.exp(-memory.elapsed / _MISFIT_TIME)
    forward = zeros_like(shown) + math.inf
    backward = copy(forward)
    for age in range(len(recent)):
        torque = view(recent[age].command)
        own = view(recent[age].forward)
        opposite = view(recent[age].backward)
        assign(own, keep * own + weight * abs(motors - torque))
        assign(opposite, keep * opposite + weight * abs(motors + torque))
        assign(forward, minimum(own, forward))
        assign(backward, minimum(opposite, backward))
    # A robot's joint gets to its speed limit before there is much evidence.
    enough = _REVERSAL * select(view(memory.speeding), 0.1, 1.0)
    for joint in range(len(shown)):
        evidence = forward[joint] - _BETTER * backward[joint]
        if evidence > enough[joint]:
            view(world.motors)[joint] = 0.0
            declare(memory, REVERSED if evidence > _REVERSAL else RUNAWAY, joint)
