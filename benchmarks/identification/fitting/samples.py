"""The equation of motion, Y·x = u, with both sides averaged over short windows of the logs.

Averaging after Y is computed keeps the equation exact, while it removes most of the noise that
differentiating the angles brings.
"""

import dataclasses

import numpy as np
from scipy.ndimage import convolve1d, uniform_filter1d

from arm_envs.compiled.jit import Array, Floats
from benchmarks.identification.fitting.parameters import MAX_LATENCY, Parameters, direction
from benchmarks.identification.fitting.signals import Signals, at_most

_MOST_NUMBERS = 2e7  # in all samples' Y, which keeps memory within about a gigabyte
_NUMBERS_AT_ONCE = 1e6
_REVERSAL = 0.05  # s: a joint that keeps no direction for this long may be stuck
_AT_A_STOP = 0.02  # rad


@dataclasses.dataclass(frozen=True)
class Samples:
    signals: Signals
    parameters: Parameters
    smooth_torques: Floats  # (all rows, n)
    rows: Array  # (samples, rows in a window)
    regressor: Floats  # (samples, n, size of x)
    q: Floats  # (samples, n)
    dq: Floats
    ddq: Floats
    rest: Floats  # from 0 to 1: how much of the time friction may hold the joint, with any torque
    is_free: Array  # (samples, n): whether the joint is clear of its stops

    @property
    def middles(self) -> Array:
        return self.rows[:, self.rows.shape[1] // 2]

    def only(self, is_wanted: Array) -> "Samples":
        """Those whose rows are all wanted."""
        kept = is_wanted[self.rows].all(axis=1)
        names = "rows", "regressor", "q", "dq", "ddq", "rest", "is_free"
        return dataclasses.replace(self, **{name: getattr(self, name)[kept] for name in names})

    def torques(self, latency: float = 0.0) -> Floats:
        """(samples, n). A row's torque is a mean until the next row, so it is half a step on."""
        late = np.clip(latency, -MAX_LATENCY, MAX_LATENCY) + self.signals.step / 2
        return self.signals.later(self.smooth_torques, self.middles, -late)

    def residuals(self, x: Floats) -> Floats:
        """Logged minus predicted torques, (samples, n)."""
        return np.asarray(self.torques(x[-1] * self.parameters.latency_unit) - self.regressor @ x)

    def jacobian(self, x: Floats) -> Floats:
        """How the residuals fall with x. Only the latency's column depends on x."""
        unit = self.parameters.latency_unit
        step = self.signals.step
        sooner, later = (self.torques(x[-1] * unit + shift) for shift in (-step, step))
        by_latency = (sooner - later) * unit / (2 * step)
        return np.concatenate([self.regressor[..., :-1], by_latency[..., None]], axis=-1)


def sample(
    signals: Signals, parameters: Parameters, seconds: float, most: int | None = None
) -> Samples:
    """Over Hann windows that are so long."""
    length = max(round(seconds / signals.step / 2), 2) * 2 + 1
    kernel = np.hanning(length + 2)[1:-1] / np.hanning(length + 2).sum()
    size = signals.q.shape[1] * len(parameters.guessed)
    windows = signals.windows(length, length // 4, np.ones(len(signals.time), bool))
    rows = at_most(windows, most or int(_MOST_NUMBERS / size))

    def averaged(values: Floats) -> Floats:
        return np.asarray(convolve1d(values, kernel, axis=0))

    regressor = np.empty((len(rows), signals.q.shape[1], len(parameters.guessed)))
    count = int(_NUMBERS_AT_ONCE / size / length) + 1
    for first in range(0, len(rows), count):
        chunk = rows[first : first + count]
        used, places = np.unique(chunk, return_inverse=True)
        weights = np.zeros((len(chunk), len(used)))
        np.put_along_axis(weights, places.reshape(chunk.shape), kernel, axis=1)
        by_row = parameters.regressor(signals.q[used], signals.dq[used], signals.ddq[used])
        regressor[first : first + count] = np.tensordot(weights, by_row, 1)

    width = max(round(_REVERSAL / signals.step / 2), 1) * 2 + 1
    rest = 1 - np.abs(uniform_filter1d(direction(signals.dq), width, axis=0))
    limits = np.array([parameters.guess.min_angle, parameters.guess.max_angle])[:, None]
    touches = 1.0 * (np.abs(signals.q - limits).min(axis=0) < _AT_A_STOP)
    q, dq, ddq, rest, touches = (
        averaged(each)[rows[:, length // 2]]
        for each in (signals.q, signals.dq, signals.ddq, rest, touches)
    )
    smooth = averaged(signals.u)
    return Samples(signals, parameters, smooth, rows, regressor, q, dq, ddq, rest, touches == 0)
