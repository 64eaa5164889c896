"""The goal that the commands head for until the next decision: the agent's, or one that holds.

Under servos the agent moves a simulated arm, and the goal is that arm's angles, plus the sag.

Under torques the agent acts on the real arm. Its torque u would lead to the velocity

    v = q̇ + W⁻¹·Σ t·(u + load - C - g - b·q̇),    W = M + b·Σ t

where the sum is over the commands that may be on their way, and u itself for `_HORIZON`. If v
passes a limit, the goal is the torque that leads to the nearest v within them. The horizon is
longer than any latency that is allowed for, so v is approached without overshoot.

Either goal is cut short by `obstacles`, so that the arm can always stop before it touches anything.
"""

from agents.model_based.limits import saturate_by_scaling
from agents.real_arm import faults, obstacles
from agents.real_arm.limits import braking_time, jacobian_at, ramp_time, travel_time
from arm_envs.compiled.jit import Array, Matrix, Record, Vector, inlined, kernel
from arm_envs.compiled.lanes import maximum, minimum, select
from arm_envs.compiled.linalg import inverse
from arm_envs.compiled.small import assign, clip, copy, largest, load, store, view, zero_matrix
from arm_envs.mechanics import dynamics, servo
from arm_envs.mechanics.dynamics import damped_inertia
from arm_envs.registration import DT

_HORIZON = 0.1  # s
_LATENCY_ERROR = 0.01  # s
_RAMP_TIME = 0.07  # s in which the torque on offer, beyond the arm's weight, grows to its limit
_SLIP = 0.15  # rad: the farthest that a joint is held from where it is
_GRIP = 0.1  # of a joint's strength: the friction that stops a joint that has been moving
_TRIM_TIME = 0.35  # s
_NEAR = 1.25  # times the error at which a servo saturates: how far a set-point may be from an arm
_LAG = 0.15  # s by which a moving servo may be further behind
_MOST_LEAD = 1.25  # rad, the most that this may come to
_ASTRAY = 3.0  # times what counts as pushing: how far the simulated arm may get into an obstacle
_EAGERNESS = 3.0  # times by which a feedback law's torque heads beyond the pose that it is for
_MARGIN = 0.02  # rad from a joint limit, for a soft servo's overshoot


@kernel
def choose(worlds: Array, records: Array, recent: Array, wish: Array, holds: bool) -> bool:
    """Set the goal. Returns whether the agent has had its way, or nearly so.

    Under servos, `wish` has the simulated arm's next angles and speeds. Under torques it has the
    agent's action, and gets back the action and the torques that were granted.
    """
    world = worlds[0]
    memory = records[0]
    q = view(memory.q)
    chain = dynamics.nominal_chain(world.arm)
    weight = dynamics.gravity_torque(chain, q)
    assign(view(memory.carried), world.adds_gravity * weight)
    if world.has_servo:
        is_granted = _choose_setpoint(world, memory, chain, wish, holds)
    else:
        is_granted = _choose_torque(world, memory, recent, chain, weight, wish, holds)
    memory.is_holding = holds
    for age in range(len(recent) - 1, 0, -1):
        assign(view(recent[age].command), view(recent[age - 1].command))
    assign(view(recent[0].command), view(memory.command if world.has_servo else memory.goal))
    return is_granted


@inlined
def _choose_setpoint(
    world: Record, memory: Record, chain: dynamics.Chain, wish: Array, holds: bool
) -> bool:
    q = view(memory.q)
    goal = view(memory.goal)
    kp = view(world.kp)
    setpoint = view(memory.command)
    velocity = view(memory.velocity)
    jacobian = jacobian_at(world, setpoint)
    sags = 1.0 - world.adds_gravity
    assign(view(memory.ddq), -view(memory.dq) / (faults.PATIENCE + 2.0 * world.dt))
    assign(view(memory.unsure), 2.0 * view(world.acceleration))
    weight = sags * dynamics.gravity_torque(chain, q)
    braking = 0.5 * ramp_time(world, jacobian, velocity)
    if holds:
        if not memory.is_holding:
            assign(goal, setpoint + velocity * braking)
        if memory.is_yielding and not memory.has_retreated:
            back = _retreat(memory)
            assign(goal, back + obstacles.correction(world, memory, q, back, 0.0) + weight / kp)
        return False

    lower = view(world.arm.min_angle)
    upper = view(world.arm.max_angle)
    trim = view(memory.trim)
    wanted = clip(load(wish, 0, q), lower + _MARGIN, upper - _MARGIN)
    trim += min(memory.step / _TRIM_TIME, 0.3) * (view(memory.load) - trim)
    wanted += (sags * dynamics.gravity_torque(chain, wanted) - trim) / kp
    if world.has_path:  # lead by as much as the servo and the last stage lag
        speeds = load(wish, len(q), q)
        speeds /= max(travel_time(world, jacobian, speeds), 1.0)
        lag = (view(world.kd) + chain.damping) / kp + 0.5 * ramp_time(world, jacobian, speeds)
        wanted += lag * speeds
    way = clip(wanted, lower, upper) - setpoint

    # A servo overshoots, so the way has to be free for as long again as it may ring.
    settled = setpoint - _sag(world, memory, weight)
    stop = settled + (braking + 0.5 * world.hand_ramp) * velocity
    part = (world.dt + braking) / (world.dt + braking + world.hand_ramp)
    change = part * obstacles.correction(world, memory, stop, settled + way / part, part)
    way += change

    speeds = abs(view(memory.dq))
    near = _NEAR * view(world.strength) / kp
    near += minimum(speeds * (_LAG + 0.5 * speeds / view(world.acceleration)), _MOST_LEAD)
    room = select(way, q + near - setpoint, setpoint - q + near)
    share = 1.0 / max(largest(way / maximum(room, 1e-9)), 1.0)
    assign(goal, clip(setpoint + share * way, q - near, q + near))
    if memory.denied > _ASTRAY and change @ load(wish, len(q), q) < 0.0:
        return False
    # The simulated arm goes on once the set-points would otherwise have to slow down.
    return travel_time(world, jacobian, way) < braking_time(world, jacobian, way, 2.0 * world.dt)


@inlined
def _sag(world: Record, memory: Record, weight: Vector) -> Vector:
    """In rad. The load explains only as much of an error as takes a servo to its full strength."""
    kp = view(world.kp)
    lag = (memory.latency + view(world.kd) / kp) * view(memory.dq)
    error = view(memory.command) - view(memory.q) - lag
    band = view(world.strength) / kp
    return (weight - view(memory.load)) / kp + error - clip(error, -band, band)


@inlined
def _choose_torque(
    world: Record,
    memory: Record,
    recent: Array,
    chain: dynamics.Chain,
    weight: Vector,
    wish: Array,
    holds: bool,
) -> bool:
    q = view(memory.q)
    dq = view(memory.dq)
    carried = view(memory.carried)
    horizon = max(_HORIZON, 2.5 * world.dt)
    mass = zero_matrix(q, q)
    coasting = dynamics.mass_and_bias(chain, q, dq, mass) - view(memory.load)  # it keeps the speeds
    impulse = 0.0 * q
    pending = 0.0
    for age in range(len(recent)):
        time = min(world.dt, memory.latency + _LATENCY_ERROR - pending)
        impulse += time * (view(recent[age].command) + carried - coasting)
        pending += time
    inertia = damped_inertia(mass, chain.damping, pending + horizon)

    limit = view(world.arm.max_torque)
    wanted = servo.command_of(None, clip(load(wish, 0, q), -1.0, 1.0), limit)
    anchor = view(memory.anchor)
    rate = view(world.torque_rate)
    torque = _gentle(world, memory, weight, wanted, horizon * rate)
    mobility = inverse(inertia)
    speeds = dq + mobility @ (impulse + horizon * (torque - coasting))
    ahead = q + (pending + 0.5 * horizon) * dq
    assign(anchor, clip(anchor, q - _SLIP, q + _SLIP) if memory.is_holding else ahead)
    if memory.is_yielding and not memory.has_retreated:
        assign(anchor, _retreat(memory))
    allowed = (anchor - ahead) / (2.0 * horizon) if holds else copy(speeds)
    down = view(world.arm.min_angle) - ahead
    up = view(world.arm.max_angle) - ahead
    assign(allowed, clip(allowed, down / (2.0 * horizon), up / (2.0 * horizon)))
    jacobian = jacobian_at(world, ahead)
    excess = max(travel_time(world, jacobian, allowed), 1.0)
    allowed /= excess

    # The pose at which braking would end moves at the velocity that is allowed.
    coming = dq + mobility @ impulse
    spare = maximum(view(world.strength) - abs(weight), _GRIP * view(world.strength))
    braking = horizon + 0.5 * largest(mass @ coming / minimum(spare, 0.5 * horizon * rate))
    stop = q + (pending + memory.age * world.dt) * dq + braking * coming
    beyond = stop + 2.0 * horizon * allowed
    change = obstacles.correction(world, memory, stop, beyond, excess / _EAGERNESS)
    if largest(change):
        allowed += change / (2.0 * horizon)
        allowed /= max(travel_time(world, jacobian, allowed), 1.0)

    motors = view(world.motors)
    last = view(memory.command)
    if largest(allowed - speeds):
        push = torque - coasting + inertia @ (allowed - speeds) / horizon
        assign(torque, saturate_by_scaling(coasting, push, -motors, motors))
    goal = clip(clip(torque, -motors, motors) - carried, -motors, motors)
    assign(view(memory.goal), clip(goal, last - world.dt * rate, last + world.dt * rate))
    _expect(world, memory, recent, inverse(damped_inertia(mass, chain.damping, world.dt)), coasting)
    sent = view(memory.goal) + carried
    store(wish, 0, servo.action_of(None, sent, limit))
    store(wish, len(q), sent)
    return not largest(sent - wanted)


@inlined
def _retreat(memory: Record) -> Vector:
    """A pose a little way back, from what the arm could not move."""
    memory.has_retreated = 1.0
    trail = view(memory.trail)
    return view(memory.angles) + trail * (_SLIP / max(largest(trail), _SLIP))


@inlined
def _gentle(world: Record, memory: Record, weight: Vector, torque: Vector, most: Vector) -> Vector:
    """At first only a growing share of the motors is on offer. All joints fall short alike.

    Nor is more on offer than can be taken back in time, if the torque's rate is limited.
    """
    offered = view(world.strength) * ((memory.running + DT) / _RAMP_TIME) ** 2
    needed = largest((torque - weight) / minimum(offered, 0.5 * most))
    return copy(torque) if needed <= 1.0 else weight + (torque - weight) / needed


@inlined
def _expect(
    world: Record, memory: Record, recent: Array, mobility: Matrix, coasting: Vector
) -> None:
    """The acceleration that the goal should give, against which the next readings are held."""
    torque = view(memory.goal) + view(memory.carried)
    least, most = faults.torque_range(world, memory, recent, view(memory.q), view(memory.dq))
    doubt = maximum(most - torque, torque - least)
    # Speeds that come from angles show a command up to a step later than it acts.
    age = max(round(memory.latency / world.dt - 2.0 * memory.age), 0)
    acting = view(recent[age - 1].command) + view(memory.carried) if age else copy(torque)
    assign(view(memory.ddq), mobility @ (acting - coasting))
    for i in range(len(torque)):
        view(memory.grip)[i] = mobility[i, i] * _GRIP * view(world.strength)[i]
    assign(view(memory.unsure), abs(mobility) @ doubt)
