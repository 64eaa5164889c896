"""Delay compensation: predicting the state in which the next command will act."""

from agents.model_based.adaptation.friction import direction
from agents.model_based.adaptation.layout import COMMANDS, STEPS, Belief, command_at
from arm_envs.compiled.jit import Array, Record, Vector, compiled, inlined
from arm_envs.compiled.lanes import less
from arm_envs.compiled.small import assign, clip, optional, store, view, zeros_like
from arm_envs.mechanics import servo

_NEGLIGIBLE = 1e-3  # of a step
BRIEF = 0.25  # of a step: a command that acts for less is averaged with the next, to save time


@inlined
def anticipate(
    queue: Record | None, world: Record, memory: Array, belief: Belief, q: Vector, dq: Vector
) -> None:
    """Advance q and dq in place: each earlier command acts for the share of it that is pending."""
    if queue is not None:
        summed, steps = zeros_like(q), 0.0
        for tap in range(len(belief.pending) - 1, -1, -1):
            for step in range(queue.stride):
                summed += belief.pending[tap] * command_at(memory, tap * queue.stride + step + 1, q)
            steps += belief.pending[tap] * queue.stride
            if steps > (BRIEF if tap else _NEGLIGIBLE):
                others = belief.load - belief.friction * direction(dq, dq, world.creep)
                run(world, belief, q, dq, summed / steps, others, steps)
                _stop_at(optional(world, "stops"), world.arm, q, dq)
                assign(summed, 0.0)
                steps = 0.0


@compiled
def run(
    world: Record,
    belief: Belief,
    q: Vector,
    dq: Vector,
    command: Vector,
    others: Vector,
    steps: float,
) -> None:
    """Advance q and dq in place by `steps`, which need not be a whole number.

    `others` is the torque that acts beside the motors'.
    """
    if steps > 1e-9:
        gains = optional(world, "servo")
        substeps = int(steps * _substeps(gains, world, belief) - 1e-6) + 1
        next_q, next_dq, _ = servo.step_under(
            gains, belief.chain, q, dq, command, others, steps * world.dt, substeps
        )
        assign(q, next_q)
        assign(dq, next_dq)


@inlined
def _substeps(gains: Record | None, world: Record, belief: Belief) -> int:
    """A servo's are raised as the estimates have raised the arm's."""
    return belief.substeps if gains is None else gains.substeps * belief.substeps // world.substeps


@inlined
def _stop_at(stops: Record | None, arm: Record, q: Vector, dq: Vector) -> None:
    if stops is not None:
        allowed = clip(q, view(arm.min_angle), view(arm.max_angle))
        dq *= 1.0 - less(0.0, (q - allowed) * dq)
        assign(q, allowed)


@inlined
def remember(queue: Record | None, memory: Array, command: Vector) -> None:
    if queue is not None:
        for i in range(queue.end - 1, COMMANDS + len(command) - 1, -1):
            memory[i] = memory[i - len(command)]
        store(memory, COMMANDS, command)
        memory[STEPS] += 1.0
