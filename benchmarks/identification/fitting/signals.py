"""All logs on one even grid of times, with speeds and accelerations, and a fifth held out."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline, make_interp_spline
from scipy.ndimage import gaussian_filter1d
from scipy.signal import savgol_filter

from arm_envs.compiled.jit import Array, Floats
from arm_envs.mechanics.parameters import one_turn
from arm_envs.mechanics.serial_arm import SerialArm
from benchmarks.identification.reading.log import STILL, Log
from benchmarks.identification.reading.segments import too_little_data
from benchmarks.identification.reading.table import held_means

# In s, faster rows than the first are averaged, and slower ones than the second joined by splines.
_TORQUE_STEPS = (0.0035, 0.025)
_SERVO_STEPS = (0.012, 0.06)
_SMOOTHING = 0.04  # s over which a cubic is fitted to each signal
_CLEANER = 0.8  # times the angles' noise, below which speeds give the accelerations
_FEWEST_ROWS = 5
_WINDOWS = 0.25 * 2 ** np.arange(0, 4, 0.5)  # s
_HANN = 0.18  # such a window's standard deviation, over its length
_HELD_OUT = 2.4  # windows in a row, after four times as many that are fitted


class Signals(NamedTuple):
    segments: list[Log]
    period: float  # s between the logs' rows
    step: float  # s between these
    window: float  # s over which the motion is worth averaging
    has_speeds: bool  # or else they come from the angles
    has_setpoints: bool  # or else torques
    segment: Array  # (rows,): the one that each row is from
    time: Floats  # (rows,): s into its log
    q: Floats  # (rows, n)
    dq: Floats
    ddq: Floats
    u: Floats  # the mean command until the next row
    is_held_out: Array  # (rows,)

    def windows(self, length: int, stride: int, chosen: Array | bool = True) -> Array:
        """The rows, (windows, length), of windows that have only `chosen` rows, and no gap."""
        runs = 2 * self.segment + chosen  # odd where chosen
        edges = np.flatnonzero(np.diff(runs, prepend=-1, append=-1))
        starts = np.concatenate(
            [np.arange(first, end - length + 1, stride) for first, end in itertools.pairwise(edges)]
        )
        return starts[runs[starts] % 2 == 1, None] + np.arange(length)

    def within_segment(self, rows: Array, seconds: float) -> Floats:
        """The place, as a row with a fraction, that is so long after each of `rows`."""
        own = self.segment[rows]
        first, end = np.searchsorted(self.segment, [own, own + 1])
        return np.clip(rows + seconds / self.step, first, end - 1)

    def later(self, values: Floats, rows: Array, seconds: float) -> Floats:
        """`values`, (all rows, n), at those places."""
        lines = make_interp_spline(np.arange(len(values)), values, k=1)
        return lines(self.within_segment(rows, seconds))

    def usual(self, values: Floats) -> Floats:
        """(n,): a size that each joint's values, without their noise, seldom exceed."""
        return np.quantile(np.abs(_blurred(values, _HANN * self.window, self.step)), 0.9, axis=0)

    def where(self, row: int | np.integer) -> str:
        log = self.segments[self.segment[row]]
        return log.where(np.searchsorted(log.time[:-1], self.time[row]))


def resample(segments: list[Log], has_speeds: bool, arm: SerialArm) -> Signals:
    first = segments[0]
    period = float(np.median(np.concatenate([np.diff(each.time) for each in segments])))
    finest, coarsest = _SERVO_STEPS if first.has_setpoints else _TORQUE_STEPS
    fine = period / math.ceil(period / coarsest)
    group = math.ceil(finest / fine)
    step = group * fine

    def smoothed(time: Floats, values: Floats, times: Floats) -> Floats:
        if period > coarsest:
            return CubicSpline(time, values)(times[:, 0])
        means = np.column_stack([np.interp(times, time, each).mean(axis=1) for each in values.T])
        width = min(round(_SMOOTHING / step), len(means) - 1) // 2 * 2 + 1
        return savgol_filter(means, width, 3, axis=0) if width > 3 else means

    def resampled(number: int, log: Log) -> tuple[Array, ...]:
        count = int(np.ptp(log.time) / step + 1e-6)
        times = log.time[0] + fine * np.arange(count * group).reshape(count, group)
        time = times.mean(axis=1)
        log = _with_turns_added(log, arm)
        q = smoothed(log.time, log.q, times)
        dq = np.gradient(q, step, axis=0, edge_order=2)
        ddq = by_speeds = np.pad(np.diff(q, 2, axis=0), ((1, 1), (0, 0)), "edge") / step**2
        if has_speeds:
            dq = smoothed(log.time, log.dq, times)
            by_speeds = np.gradient(dq, step, axis=0)
        edges = np.append(time, time[-1] + step)
        u = np.column_stack([held_means(log.time, column, edges) for column in log.u.T])
        return np.full(count, number), time, q, dq, ddq, by_speeds, u

    kept = [log for log in segments if np.ptp(log.time) >= _FEWEST_ROWS * step]
    if not kept:
        raise too_little_data(first)
    parts = itertools.starmap(resampled, enumerate(kept))
    segment, time, q, dq, ddq, by_speeds, u = map(np.concatenate, zip(*parts, strict=True))
    if (widest := span(q).max()) < STILL:
        raise ValueError(
            f"{first.where(0)} on: the arm barely moves ({widest:.2g} rad at most). "
            "Check the columns and their unit, or log wider moves"
        )

    def noise(ddq: Floats) -> Floats:
        return np.abs(_blurred(ddq, 0.03, step) - _blurred(ddq, 0.06, step)).mean(axis=0)

    # An encoder's acceleration is often the cleaner, but not with uneven stamps or few digits.
    ddq = np.where(noise(by_speeds) < _CLEANER * noise(ddq), by_speeds, ddq)
    window = _window(ddq, segment, step)
    # The two kinds of rows alternate, so that both see every kind of motion.
    block = round(_HELD_OUT * window / step) + 1
    is_held_out = np.arange(len(time)) // block % 5 == 2
    facts = kept, period, step, window, has_speeds, first.has_setpoints
    return Signals(*facts, segment, time, q, dq, ddq, u, is_held_out)


def at_most(windows: Array, count: int) -> Array:
    """Up to `count` windows, evenly spread."""
    return windows[np.linspace(0, len(windows) - 1, min(count, len(windows))).round().astype(int)]


def span(q: Floats) -> Floats:
    """(n,): how far each joint ranges, without its glitches."""
    return np.ptp(np.quantile(q, [0.01, 0.99], axis=0), axis=0)


def _window(ddq: Floats, segment: Array, step: float) -> float:
    """The one in the gap between noise and motion, where a longer one removes the least.

    Noise and vibration in the accelerations would make the arm seem light.
    """
    room = step * min(len(segment) / 40, np.median(np.bincount(segment)[segment]) / 4)
    sizes = [np.abs(_blurred(ddq, _HANN * each, step)).mean(axis=0) + 1e-6 for each in _WINDOWS]
    losses = -np.diff(np.log(sizes), axis=0).mean(axis=1)
    return _WINDOWS[losses[: max(np.sum(room >= _WINDOWS), 1)].argmin()]


def _blurred(values: Floats, seconds: float, step: float) -> Floats:
    return gaussian_filter1d(values, seconds / step, axis=0)


def _with_turns_added(log: Log, arm: SerialArm) -> Log:
    """Where wrapping has left angles outside the stops, or set-points on another turn."""

    def is_outside(angles: Floats, margin: float) -> Array:
        return (angles < arm.min_angle - margin) | (angles > arm.max_angle + margin)

    usual = np.median(log.q, axis=0)
    q = log.q + _whole_turns(np.mean(one_turn(arm), axis=0) - usual) * is_outside(usual, 0.1)
    is_endless = np.isinf(arm.min_angle) & np.isinf(arm.max_angle)
    is_wrapped = log.has_setpoints & (is_endless | is_outside(log.u, 0.5))
    return log._replace(q=q, u=log.u + _whole_turns(q - log.u) * is_wrapped)


def _whole_turns(angles: Floats) -> Floats:
    return math.tau * np.rint(angles / math.tau)
