"""The estimator's state, and where it is stored in a row of a controller's memory.

A row starts with the step count, the noise scale, the model's misfit and the step of the last big
change. Next are the steps by which the coming observation is late and how far to trust it, and the
seconds for which the arm has stood still and the estimates have been in doubt. The last commands
follow, newest first. Then comes what `learning` keeps: the last angles, the recent travel, the
unknown parameters and their covariance.

Latency and motor lag are modelled together, by the taps `pending`. `pending[j]` is the share of a
command that has yet to act after j + 1 strides. A stride is one step, or as many short steps as
make about 20 ms.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from agents.model_based.adaptation import priors
from agents.model_based.scales import Scales
from arm_envs.compiled.jit import Array, Record, Vector, inlined, record
from arm_envs.compiled.small import clip, join, optional, store, view, window, zeros_like
from arm_envs.mechanics import dynamics, servo
from arm_envs.mechanics.serial_arm import SerialArm

STEPS, NOISE, MISFIT, LAST_JUMP, LATENESS, TRUST, STILL, DOUBT, COMMANDS = range(9)
# The values of TRUST. Only a sound observation that follows a sound one teaches anything.
SOUND, GUESS, AFTER_GUESS, AFTER_GAP = 0.0, 1.0, 2.0, 3.0
_STRIDE = 0.02  # s
_TAPS = 5


class Unknowns(NamedTuple):
    """The parts of one vector. From `payload` on, they are differences from the nominal arm."""

    dq: Vector  # rad/s, free of noise
    pending: Vector
    payload: Vector  # kg, just one
    masses: Vector  # shares of the nominal masses
    damping: Vector  # N·m·s
    friction: Vector  # N·m
    load: Vector  # N·m: whatever else acts


class Belief(NamedTuple):
    chain: dynamics.Chain
    friction: Vector  # N·m
    load: Vector
    pending: Vector
    substeps: int  # that keep RK4 stable on this chain


def settings(arm: SerialArm, dt: float, options: Any, scales: Scales) -> tuple[dict[str, Any], int]:
    """The settings for adaptation and delay, and the number of floats of memory that they need."""
    parts: dict[str, Any] = {}
    if not (options.adaptive or options.delay):
        return parts, 0
    stride = max(1, round(_STRIDE / dt)) if options.adaptive else 1
    taps = max(_TAPS, math.ceil(options.delay / stride) + 2) if options.adaptive else options.delay
    hinted = np.clip(options.delay / stride - np.arange(taps), 0, 1)
    size = COMMANDS + (taps * stride + 1) * arm.n_links
    parts["queue"] = record(stride=stride, pending=hinted, end=size)[0]
    if options.adaptive:
        prior = priors.learning_settings(arm, dt, stride, hinted, options.adaptation_time, scales)
        parts["learning"] = record(**prior)[0]
        size += 2 * arm.n_links + prior["mean"].size + prior["covariance"].size
    return parts, size


def record_timing(memory: Array, steps: float, is_guess: bool) -> None:
    """See `Agent.record_timing`."""
    if steps == math.inf:
        memory[TRUST] = AFTER_GAP
    else:
        memory[LATENESS], memory[TRUST] = steps - 1.0, GUESS if is_guess else memory[TRUST]


@inlined
def split(vector: Vector, n: Vector, taps: Vector) -> Unknowns:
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


@inlined
def command_at(memory: Array, steps_ago: int, like: Vector) -> Vector:
    """1 is the last command."""
    return window(memory, COMMANDS + (steps_ago - 1) * len(like), like)


@inlined
def first_belief(world: Record, queue: Record | None, memory: Array, q: Vector) -> Belief:
    """The nominal arm. Commands from before the episode are assumed to have held it still."""
    chain, limit = dynamics.nominal_chain(world.arm), view(world.arm.max_torque)
    if queue is None:
        return Belief(chain, view(world.arm.friction), zeros_like(q), join(0.0), world.substeps)
    if not memory[STEPS] or memory[TRUST] == AFTER_GAP:
        torque = clip(dynamics.gravity_torque(chain, q), -limit, limit)
        holding = servo.command_for(optional(world, "servo"), torque, q, zeros_like(q))
        for start in range(COMMANDS, queue.end, len(q)):
            store(memory, start, holding)
    for start in range(COMMANDS, queue.end, len(q)):  # an observed angle may have wrapped since
        store(memory, start, servo.on_turn(optional(world, "servo"), window(memory, start, q), q))
    return Belief(
        chain, view(world.arm.friction), zeros_like(q), view(queue.pending), world.substeps
    )
