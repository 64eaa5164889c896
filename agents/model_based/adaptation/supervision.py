"""When the filter must not learn, and when what it has learned makes no sense."""

from agents.model_based.adaptation.last_step import Step
from agents.model_based.adaptation.layout import (
    AFTER_GAP,
    DOUBT,
    GUESS,
    NOISE,
    SOUND,
    STILL,
    TRUST,
    Belief,
    Unknowns,
    command_at,
)
from arm_envs.compiled.jit import Array, Record, Vector, inlined
from arm_envs.compiled.small import largest, optional, view, zeros_like
from arm_envs.mechanics import chain as chains
from arm_envs.mechanics import dynamics, servo

_STILL = 4.0  # times the speeds' noise
_LONGEST_STEP = 2.5  # steps: the queue of commands says nothing of a longer one
_HELD_TIME = 0.1  # s
_HELD_TORQUE, _SATURATED = 0.5, 0.98  # of max_torque
_DOUBT_TIME = 0.3  # s of senseless estimates, after which the user is told
_SENSELESS_NOISE = 200.0  # times the variance that sensors are expected to have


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
    prior, is_held = world.learning, False
    memory[STILL] = (memory[STILL] + world.dt) * (largest(dq) < _STILL * prior.speed_noise)
    if memory[STILL] > _HELD_TIME:
        ones, no_force = zeros_like(q) + 1.0, zeros_like(chains.origin(world.arm))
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
