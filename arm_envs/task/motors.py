"""From commands to the one that acts: late by a delay and a latency, and smoothed by a lag.

Each row of `queue` is a ring of the last commands, in N·m or rad.
"""

import math

from arm_envs.compiled.jit import Array, Real, Record, Vector, compiled, inlined
from arm_envs.compiled.lanes import WIDTH, lane, read_lanes, spread, with_lane
from arm_envs.compiled.small import by_lane, optional, view, zeros_like

_ON_TIME = 1e-9  # of a step: a latency of 0.06 s is three steps of 0.02 s, whatever the rounding


def queue_slots(delay: int, latency: float, dt: float) -> int:
    """One more than is ever read, so that a step that fails has overwritten only a spent one."""
    return delay + math.floor(latency / dt + _ON_TIME) + 2 if delay or latency else 0


@compiled
def due_commands(
    task: Record, episode: Record, command: Vector, rows: tuple[Array, int, int]
) -> tuple[Vector, Vector, Real]:
    """Queue `command`. Returns those in force early and late in this step, and the switch."""
    drawn, n, (queue, first, size) = episode.conditions, len(command), rows
    slots, earlier, later, switch = (
        queue.shape[1] // n,
        zeros_like(command),
        zeros_like(command),
        spread(0.0),
    )
    if not slots:
        return command, command, switch
    for k in range(size):
        latency, now = view(drawn.latency)[k], int(view(episode.steps)[k])
        whole, delay = int(latency / task.dt + _ON_TIME), int(view(drawn.delay)[k])
        rest = latency - whole * task.dt
        switch = with_lane(switch, k, rest if rest > _ON_TIME * task.dt else 0.0)
        for i in range(n):
            queue[first + k, now % slots * n + i] = by_lane(command)[i, k]
            for sent, into in ((now - whole - 1, earlier), (now - whole, later)):
                if sent < 0:
                    by_lane(into)[i, k] = view(drawn.holding)[i, k]
                elif sent >= delay:
                    by_lane(into)[i, k] = queue[first + k, (sent - delay) % slots * n + i]
                elif optional(task, "servo") is not None:  # where a motor is off, a servo holds
                    by_lane(into)[i, k] = view(drawn.holding)[i, k]
    return earlier, later, switch


@inlined
def lag_response(drawn: Record, h: Real) -> tuple[Real, Real, Real]:
    """e^(-t/lag) over a substep of h, as the line with the same mean and first moment.

    That line moves the arm nearly as the curve would, however short the lag. Returns its start and
    its slope, and the curve's end.
    """
    start, slope, end, lags = spread(0.0), spread(0.0), spread(0.0), read_lanes(drawn.motor_lag)
    for k in range(WIDTH):
        if lane(lags, k) > 0:
            x = lane(h, k) / lane(lags, k)
            fall = -math.expm1(-x)
            mean = fall / x if x > 1e-4 else 1.0 - x / 2
            rise = 12.0 * ((mean - 1.0 + fall) / x - mean / 2) if x > 1e-4 else -x
            start, end = with_lane(start, k, mean - rise / 2), with_lane(end, k, 1.0 - fall)
            slope = with_lane(slope, k, rise / lane(h, k) if x else 0.0)
    return start, slope, end
