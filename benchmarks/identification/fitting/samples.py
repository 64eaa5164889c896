"""The equation of motion, Y·x = u, with both sides averaged over short windows of the logs.

Averaging after Y is computed keeps the equation exact, while it removes most of the noise that
differentiating the angles brings.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import convolve1d, uniform_filter1d

from arm_envs.compiled.jit import Array, Floats
from benchmarks.identification.fitting.parameters import LATENCY_UNIT, MAX_LATENCY, Parameters
from benchmarks.identification.fitting.signals import Signals, at_most

_MOST_NUMBERS = 2e7  # in all samples' Y, which keeps memory within about a gigabyte
_CREEP = 1e-3  # rad/s, below which a joint is at rest
_REVERSAL = 0.05  # s: a joint that keeps no direction for this long may be stuck
_AT_A_STOP = 0.02  # rad


class Samples(NamedTuple):
    signals: Signals
    parameters: Parameters
    smooth_torques: Floats  # (all rows, n)
    # The rest have an entry for each sample.
    rows: Array  # (samples, rows in a window)
    middles: Array  # (samples,): the row in the middle
    regressor: Floats  # (samples, n, size of x)
    q: Floats  # (samples, n)
    dq: Floats
    ddq: Floats
    rest: Floats  # from 0 to 1: how much of the time friction may hold the joint, with any torque
    is_free: Array  # (samples, n): whether the joint is clear of its stops

    def only(self, is_wanted: Array) -> "Samples":
        """Those whose rows are all wanted."""
        kept = is_wanted[self.rows].all(axis=1)
        return Samples(*self[:3], *(each[kept] for each in self[3:]))

    def torques(self, latency: float = 0.0) -> Floats:
        """(samples, n). A row's torque is a mean until the next row, so it is half a step on."""
        late = np.clip(latency, -MAX_LATENCY, MAX_LATENCY) + self.signals.step / 2
        return self.signals.later(self.smooth_torques, self.middles, -late)

    def residuals(self, x: Floats) -> Floats:
        """Logged minus predicted torques, (samples, n)."""
        return self.torques(x[-1] * LATENCY_UNIT) - self.regressor @ x

    def jacobian(self, x: Floats) -> Floats:
        """How the residuals fall with x. Only the latency's column depends on x."""
        step = self.signals.step
        sooner, later = (self.torques(x[-1] * LATENCY_UNIT + shift) for shift in (-step, step))
        return np.dstack([self.regressor[..., :-1], (sooner - later) * LATENCY_UNIT / (2 * step)])


def sample(
    signals: Signals, parameters: Parameters, seconds: float, most: int | None = None
) -> Samples:
    """Over Hann windows that are so long."""
    length = max(round(seconds / signals.step / 2), 2) * 2 + 1
    kernel = np.hanning(length + 2)[1:-1]
    kernel /= kernel.sum()
    most = most or int(_MOST_NUMBERS / parameters.own_inertias.size)
    rows = at_most(signals.windows(length, length // 4), most)
    used, places = np.unique(rows, return_inverse=True)
    motion = signals.q[used], signals.dq[used], signals.ddq[used]

    direction = np.clip(signals.dq / _CREEP, -1, 1)
    _, _, friction, offsets = parameters.joint_terms
    regressor = parameters.slopes(lambda arm: kernel @ arm.inverse_dynamics(*motion)[places])
    regressor += (kernel @ direction[rows])[..., None] * friction + offsets

    width = max(round(_REVERSAL / signals.step / 2), 1) * 2 + 1
    rest = 1 - np.abs(uniform_filter1d(direction, width, axis=0))
    stops = np.array([[parameters.guess.min_angle], [parameters.guess.max_angle]])
    is_free = np.abs(signals.q - stops).min(axis=0) >= _AT_A_STOP
    return Samples(
        signals,
        parameters,
        convolve1d(signals.u, kernel, axis=0),
        rows,
        rows[:, length // 2],
        regressor,
        kernel @ signals.q[rows],
        kernel @ signals.dq[rows],
        kernel @ signals.ddq[rows],
        kernel @ rest[rows],
        is_free[rows].all(axis=1),
    )
