"""All logs on one even grid of times, with speeds and accelerations, and a fifth held out."""

import dataclasses
import itertools
import math

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d
from scipy.signal import savgol_filter

from arm_envs.compiled.jit import Array, Floats
from arm_envs.mechanics.serial_arm import SerialArm
from benchmarks.identification.reading.log import Log, held_means

_FINEST_STEP = 0.0035  # s: faster rows are averaged
_COARSEST_STEP = 0.025  # s: slower rows are joined by splines
_SMOOTHING = 0.04  # s over which a cubic is fitted to each signal
_CLEANER = 0.8  # times the angles' noise, below which speeds give the accelerations
_FEWEST_ROWS = 5
_WINDOWS = 0.25 * 2 ** np.arange(0, 4, 0.5)  # s
_HANN = 0.18  # such a window's standard deviation, over its length
_HELD_OUT = 2.4  # windows in a row, after four times as many that are fitted


@dataclasses.dataclass(frozen=True)
class Signals:
    segments: list[Log]
    step: float  # s
    window: float  # s over which the motion is worth averaging
    has_speeds: bool  # or else they come from the angles
    segment: Array  # (rows,): the one that each row is from
    time: Floats  # (rows,): s into its log
    q: Floats  # (rows, n)
    dq: Floats
    ddq: Floats
    u: Floats  # the mean until the next row
    is_held_out: Array  # (rows,)

    def runs(self, chosen: Array) -> list[tuple[int, int]]:
        """The first row and the end of each run of `chosen` rows. None spans a gap in the logs."""
        edges = np.flatnonzero(np.diff(2 * self.segment + chosen, prepend=-1, append=-1))
        return [(first, end) for first, end in itertools.pairwise(edges.tolist()) if chosen[first]]

    def windows(self, length: int, stride: int, chosen: Array) -> Array:
        """The rows, (windows, length), of windows that lie within those runs."""
        starts = [np.arange(first, end - length + 1, stride) for first, end in self.runs(chosen)]
        return np.concatenate([np.zeros(0, int), *starts])[:, None] + np.arange(length)

    def later(self, values: Floats, rows: Array, seconds: float) -> Floats:
        """`values`, (all rows, n), so long after each of `rows`, but within its segment."""
        first, end = (
            np.searchsorted(self.segment, self.segment[rows], s) for s in ("left", "right")
        )
        place = np.clip(rows + seconds / self.step, first, end - 1)
        before = np.minimum(place.astype(int), end - 2)
        share = (place - before)[..., None]
        return np.asarray((1 - share) * values[before] + share * values[before + 1])

    def usual(self, values: Floats) -> Floats:
        """(n,): a size that each joint's values, without their noise, seldom exceed."""
        return np.quantile(np.abs(_blurred(values, _HANN * self.window, self.step)), 0.9, axis=0)

    def origin(self, row: int) -> tuple[Log, int]:
        """A row's log, and the line in it."""
        log = self.segments[self.segment[row]]
        return log, log.lines[np.searchsorted(log.time[:-1], self.time[row])]


def resample(segments: list[Log], has_speeds: bool, arm: SerialArm) -> Signals:
    fine = float(np.median(np.concatenate([np.diff(each.time) for each in segments])))
    is_sparse = fine > _COARSEST_STEP
    fine /= math.ceil(fine / _COARSEST_STEP)
    group = math.ceil(_FINEST_STEP / fine)
    step = group * fine
    parts = []
    kept: list[Log] = []
    for each in segments:
        if (count := int(np.ptp(each.time) / step + 1e-6)) < _FEWEST_ROWS:
            continue
        times = each.time[0] + fine * np.arange(count * group).reshape(count, group)
        time = times.mean(axis=1)
        q = _between_stops(_smoothed(each.time, each.q, times, step, is_sparse), arm)
        if has_speeds and each.dq is not None:
            dq = _smoothed(each.time, each.dq, times, step, is_sparse)
        else:
            dq = np.gradient(q, step, axis=0, edge_order=2)
        curvature = np.pad(np.diff(q, 2, axis=0), ((1, 1), (0, 0)), "edge") / step**2
        ddq = np.stack(
            [curvature, np.gradient(dq, step, axis=0) if has_speeds else curvature], axis=1
        )
        edges = np.append(time, time[-1] + step)
        u = np.column_stack([held_means(each.time, column, edges) for column in each.u.T])
        parts.append((np.full(count, len(kept)), time, q, dq, ddq, u))
        kept.append(each)
    if not kept:
        raise too_little_data(segments[0])
    segment, time, q, dq, ddq, u = map(np.concatenate, zip(*parts, strict=True))
    ddq = _less_noisy(ddq, step)
    window = _window(ddq, segment, step)
    # The two kinds of rows alternate, so that both see every kind of motion.
    block = max(round(_HELD_OUT * window / step) + 1, _FEWEST_ROWS + 1)
    is_held_out = np.arange(len(time)) // block % 5 == 2
    return Signals(kept, step, window, has_speeds, segment, time, q, dq, ddq, u, is_held_out)


def too_little_data(first: Log) -> ValueError:
    return ValueError(
        f"{first.where(0)} on: too little data is free of gaps to both fit and validate. "
        "Log at least 2 s and 100 rows, and better a minute"
    )


def at_most(windows: Array, count: int) -> Array:
    """Up to `count` windows, evenly spread."""
    return windows[np.linspace(0, len(windows) - 1, min(count, len(windows))).round().astype(int)]


def _less_noisy(ddq: Floats, step: float) -> Floats:
    """Each joint's better acceleration, of (rows, 2, n): from its angles or from its speeds.

    An encoder's is often the cleaner, but not with uneven stamps or few digits.
    """
    noise = np.mean(np.abs(_blurred(ddq, 0.03, step) - _blurred(ddq, 0.06, step)), axis=0)
    return np.where(noise[1] < _CLEANER * noise[0], ddq[:, 1], ddq[:, 0])


def _window(ddq: Floats, segment: Array, step: float) -> float:
    """The one in the gap between noise and motion, where a longer one removes the least.

    Noise and vibration in the accelerations would make the arm seem light.
    """
    room = step * min(len(segment) / 40, np.median(np.bincount(segment)[segment]) / 4)
    sizes = [np.abs(_blurred(ddq, _HANN * each, step)).mean(axis=0) for each in _WINDOWS]
    losses = -np.diff(np.log(np.add(sizes, 1e-6)), axis=0).mean(axis=1)
    return float(_WINDOWS[losses[: max(np.sum(room >= _WINDOWS), 1)].argmin()])


def _blurred(values: Floats, seconds: float, step: float) -> Floats:
    return np.asarray(gaussian_filter1d(values, seconds / step, axis=0))


def _smoothed(time: Floats, values: Floats, times: Floats, step: float, is_sparse: bool) -> Floats:
    if is_sparse:
        return np.asarray(CubicSpline(time, values)(times[:, 0]))
    means = np.column_stack([np.interp(times, time, column).mean(axis=1) for column in values.T])
    width = min(round(_SMOOTHING / step), len(means) - 1) // 2 * 2 + 1
    return np.asarray(savgol_filter(means, width, 3, axis=0)) if width > 3 else means


def _between_stops(q: Floats, arm: SerialArm) -> Floats:
    """Add whole turns to each joint that angle wrapping has left outside its limits."""
    middle = np.median(q, axis=0)
    below = np.ceil((arm.min_angle - middle - 0.1) / math.tau).clip(min=0)
    above = np.ceil((middle - arm.max_angle - 0.1) / math.tau).clip(min=0)
    return q + math.tau * (below - above)
