"""One step of eight episodes' true arms. A task compiles only the way that it needs.

`rows` is the queue of commands, the first row and the number of rows. `watch` is the task's.
"""

from collections.abc import Callable
from typing import Any

from arm_envs.compiled.jit import Array, Record, Vector, inlined
from arm_envs.compiled.lanes import any_lane, counting, less, read_lanes, select, write_lanes
from arm_envs.compiled.small import clip, view
from arm_envs.mechanics import dynamics, friction_and_limits
from arm_envs.mechanics.serial_arm import SerialArm
from arm_envs.task import motors, randomization
from arm_envs.task.disturbances import Disturbances, largest_of

Rows = tuple[Array, int, int]
Watch = Callable[..., None] | None


def choose_step(arm: SerialArm, disturbances: Disturbances) -> Any:
    late = largest_of(disturbances.latency) or largest_of(disturbances.motor_lag)
    if arm._is_constrained or late or largest_of(disturbances.friction):
        return step_constrained
    return step_nominal if disturbances == Disturbances() else step_disturbed


@inlined
def _hold_torque(
    task: Record, episode: Record, chain: dynamics.Chain, torque: Vector, watch: Watch
) -> None:
    q, dq = read_lanes(episode.q), read_lanes(episode.dq)
    if watch is None:
        q, dq = dynamics.step(chain, q, dq, torque, task.dt, task.substeps)
    else:
        for _ in range(task.substeps):
            q, dq = dynamics.step(chain, q, dq, torque, task.dt / task.substeps, 1)
            watch(task, episode, q)
    write_lanes(episode.q, q)
    write_lanes(episode.dq, dq)


@inlined
def step_nominal(task: Record, episode: Record, torque: Vector, rows: Rows, watch: Watch) -> None:
    _hold_torque(
        task, episode, randomization.true_chain(task.arm, None, None, episode), torque, watch
    )


@inlined
def step_disturbed(task: Record, episode: Record, torque: Vector, rows: Rows, watch: Watch) -> None:
    """With other masses, a push, or a delay of whole steps."""
    chain = randomization.true_chain(task.arm, task.conditions, episode.conditions, episode)
    _hold_torque(task, episode, chain, motors.due_commands(task, episode, torque, rows)[1], watch)


@inlined
def step_constrained(
    task: Record, episode: Record, torque: Vector, rows: Rows, watch: Watch
) -> None:
    """With friction or joint limits, or a torque that changes within the step."""
    drawn, limit = episode.conditions, view(task.arm.max_torque)
    chain = randomization.true_chain(task.arm, task.conditions, drawn, episode)
    constraints = friction_and_limits.constraints_of(task.arm, read_lanes(drawn.friction) * limit)
    q, dq, acting = read_lanes(episode.q), read_lanes(episode.dq), read_lanes(drawn.acting)
    steps = read_lanes(episode.steps)
    if any_lane(1.0 - steps):
        holding = clip(dynamics.gravity_torque(chain, q), -limit, limit)
        write_lanes(drawn.holding, select(steps, read_lanes(drawn.holding), holding))
        acting = select(steps, acting, holding)

    earlier, later, switch = motors.due_commands(task, episode, torque, rows)
    for command, duration in ((earlier, switch), (later, task.dt - switch)):
        h = duration / task.substeps * less(counting(0), rows[2])  # a lane with no row stands still
        start, slope, end = motors.lag_response(drawn, h)
        for _ in range(task.substeps if any_lane(h) else 0):
            behind = acting - command
            friction_and_limits.advance(
                chain, constraints, q, dq, command + start * behind, slope * behind, h
            )
            acting = select(h, command + end * behind, acting)
            if watch is not None:
                watch(task, episode, q)
    write_lanes(episode.q, q)
    write_lanes(episode.dq, dq)
    write_lanes(drawn.acting, acting)
