"""All logs on one time line, cut into short windows that are each simulated from their start."""

import dataclasses
import functools
import itertools
import math
from typing import Any

import numpy as np

from arm_envs import Arm
from arm_envs.compiled.jit import Array, Floats
from benchmarks.identification.logs import Log
from benchmarks.identification.segments import FEWEST_ROWS, resampled, speeds_from_angles

HORIZON = 0.2  # s that the reported errors look ahead
_FINEST_STEP = 0.0025  # s: faster rows are averaged
_PAUSE = 1.0  # s between segments, longer than any latency
_FITTED, _HELD_OUT = 8, 2  # the lengths of the alternating blocks, in horizons


@dataclasses.dataclass(frozen=True)
class Timeline:
    segments: list[Log]
    has_speeds: bool  # or else they come from the angles, and serve only as starts
    time: Floats  # (rows,)
    states: Floats  # (rows, 2n)
    sources: Array  # (rows, 2): the segment, and the row in it
    torque_time: Floats
    impulse: Floats  # ∫u dt up to each `torque_time`

    def origin(self, row: int) -> tuple[Log, int]:
        return self.segments[self.sources[row, 0]], self.sources[row, 1]


@dataclasses.dataclass(frozen=True)
class Windows:
    timeline: Timeline
    rows: Array  # (windows, points). A window with fewer rows than points repeats some
    time: Floats  # (windows, points)
    states: Floats  # (windows, points, 2n)

    def __len__(self) -> int:
        return len(self.rows)

    def at_most(self, count: int) -> "Windows":
        """Up to `count` windows, evenly spread."""
        return self.only(np.linspace(0, len(self) - 1, min(count, len(self))).round().astype(int))

    def only(self, kept: Any) -> "Windows":
        return Windows(self.timeline, self.rows[kept], self.time[kept], self.states[kept])

    def motion(self) -> Floats:
        """In rad, (windows,): the largest travel of any joint, ignoring outlier rows."""
        angles = np.split(self.states, 2, axis=-1)[0]
        return np.ptp(np.quantile(angles, [0.2, 0.8], axis=1), axis=0).max(axis=-1)

    def torque_noise_bound(self, parts: int) -> Floats:
        """In N·m, (n,): the most that white noise can add to the mean torque of a window's part."""
        steps = np.diff(self.time)
        bends = np.diff(mean_torques(self.timeline, self.time), 2, axis=1)
        each = np.sqrt(np.mean(bends**2, axis=1) / 6 * parts / np.sum(steps > 0, axis=1)[:, None])
        return np.median(each[self.moving], axis=0)

    @functools.cached_property
    def moving(self) -> Array:
        """Whether the arm moves in each window. A long rest must not count as a good fit."""
        motion = self.motion()
        return motion >= 0.1 * np.quantile(motion, 0.95)


def join(segments: list[Log], has_speeds: bool) -> Timeline:
    times, states, sources, torque_times, torques, clock = [], [], [], [], [], 0.0
    for index, each in enumerate(segments):
        time = each.time - each.time[0] + clock + _PAUSE
        dq = each.dq if has_speeds and each.dq is not None else speeds_from_angles(each)
        group = max(1, int(_FINEST_STEP * (len(time) - 1) / np.ptp(time)))
        firsts = np.arange(0, len(time), group)
        columns = np.add.reduceat(np.column_stack([time, each.q, dq]), firsts)
        columns /= np.diff(firsts, append=len(time))[:, None]
        times.append(columns[:, 0])
        states.append(columns[:, 1:])
        sources.append(np.column_stack([np.full(len(firsts), index), firsts]))
        # The first and the last torque also stand for the time just outside the segment.
        torque_times.append(np.append(time[0] - _PAUSE / 2, time[1:]))
        torques.append(each.u)
        clock = time[-1]
    torque_time = np.concatenate([*torque_times, [clock + _PAUSE]])
    pushes = np.vstack(torques) * np.diff(torque_time)[:, None]
    impulse = np.cumsum(np.vstack([0 * pushes[:1], pushes]), axis=0)
    joined = np.concatenate(times), np.vstack(states), np.vstack(sources)
    return Timeline(segments, has_speeds, *joined, torque_time, impulse)


def hold_out(timeline: Timeline) -> tuple[Array, Array]:
    """The first and last rows, (spans, 2), of what is fitted and of the fifth that is held out.

    The two alternate throughout the logs, so that both see every kind of motion.
    """
    segment = timeline.sources[:, 0]
    steps = np.where(np.diff(segment), 0.0, np.diff(timeline.time))
    unit = max(HORIZON, FEWEST_ROWS * float(np.median(steps)))
    elapsed = np.append(0.0, np.cumsum(steps)) / unit + 1e-6
    is_held = (elapsed + _FITTED // 2) % (_FITTED + _HELD_OUT) >= _FITTED
    firsts = np.flatnonzero(np.diff(2 * segment + is_held, prepend=-1))
    spans = np.column_stack([firsts, np.append(firsts[1:], len(segment)) - 1])
    return spans[~is_held[firsts]], spans[is_held[firsts]]


def cut(timeline: Timeline, spans: Array, seconds: float, arm: Arm) -> Windows:
    """Cut each span into equal windows of about `seconds`, or longer where the rows are few."""
    ends: list[tuple[int, int]] = []
    for first, last in spans:
        duration = timeline.time[last] - timeline.time[first]
        count = min(max(1, round(duration / seconds)), (last - first) // (FEWEST_ROWS - 1))
        if duration >= min(seconds, HORIZON) / 4:
            ends += itertools.pairwise(np.linspace(first, last, count + 1).round().astype(int))
    firsts, lasts = np.array(ends, int).reshape(-1, 2).T
    points = np.max(lasts - firsts, initial=1) + 1
    rows = np.linspace(firsts, lasts, points, axis=1).round().astype(int)
    return Windows(timeline, rows, timeline.time[rows], between_stops(timeline.states[rows], arm))


def between_stops(states: Floats, arm: Arm) -> Floats:
    """Add whole turns to each window that angle wrapping has left outside the joint limits."""
    turned, n = states.copy(), arm.n_links
    middle = np.median(states[..., :n], axis=1, keepdims=True)
    below = np.ceil((arm.min_angle - middle - 0.1) / math.tau).clip(min=0)
    above = np.ceil((middle - arm.max_angle - 0.1) / math.tau).clip(min=0)
    turned[..., :n] += math.tau * (below - above)
    return turned


def mean_torques(timeline: Timeline, time: Floats) -> Floats:
    """The mean torque, (windows, k, n), in each interval of `time`, (windows, k + 1)."""
    impulses = np.diff(resampled(time, timeline.torque_time, timeline.impulse), axis=1)
    return impulses / np.maximum(np.diff(time), 1e-12)[..., None]
