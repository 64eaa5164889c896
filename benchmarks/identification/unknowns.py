"""The fitted parameters: their scaling, their physical bounds and their prior."""

import math
from typing import Any

import numpy as np

from arm_envs import Arm
from arm_envs.compiled.jit import Floats

FITTED = ("masses", "com", "com_offset", "inertias", "armature", "damping", "friction")
MAX_LATENCY = 0.15  # s, either way
_USUAL_LATENCY = 0.02
_FACTOR = 3.0  # by which a guess is expected to be off
_CENTRE = slice(1, 3)
_SIZES = [0, 3, 4, 5, 6]


class Unknowns:
    """x holds `FITTED` for each link, in units of their usual sizes, and then the latency.

    It holds the first moment, mass·centre, in place of the centre of mass. Any x within `bounds`
    is an arm with positive masses and inertias, whose damping and friction only remove energy.
    """

    def __init__(self, guess: Arm) -> None:
        self.guess, self._guessed = guess, _table(guess)
        masses, lengths = guess.masses, guess.lengths
        rod, carried = masses * lengths**2 / 12, np.cumsum(masses[::-1])[::-1]
        inertia = guess.mass_matrix(np.zeros(guess.n_links)).diagonal()
        torque = inertia + 0.2 * carried * lengths * guess.gravity
        # Scales for parameters guessed as zero, from 1/s for damping and 1 rad/s² for friction.
        self._slack = np.array([0 * rod, 0.1 * rod, 0.03 * inertia, 0.3 * inertia, 0.3 * torque])
        self._reach = np.maximum(lengths, np.abs(guess.com)) * [[0.4], [0.1]]
        units = np.empty_like(self._guessed)
        units[_SIZES], units[_CENTRE] = self._guessed[_SIZES] + self._slack, masses * lengths
        units[3] += masses * (guess.com**2 + guess.com_offset**2)
        self._units = np.append(units, _USUAL_LATENCY)

        least = np.zeros_like(units)
        least[0], least[_CENTRE], least[3] = 0.01 * masses, -np.inf, 1e-4 * rod
        self.bounds = (
            np.append(least, -MAX_LATENCY) / self._units,
            np.append(np.inf * units, MAX_LATENCY) / self._units,
        )

    def pack(self, arm: Arm, latency: float = 0.0) -> Floats:
        table = _table(arm)
        table[_CENTRE] *= table[0]
        return np.clip(np.append(table, latency) / self._units, *self.bounds)

    def unpack(self, x: Floats) -> tuple[Arm, float]:
        return self._arm(self._values(x)), float(x[-1] * self._units[-1])

    def rounded_arm(self, x: Floats) -> Arm:
        """The arm rounded to six digits, with negligible values set to zero."""
        values = self._values(x)
        negligible = np.abs(x[:-1]).reshape(values.shape) < 1e-5
        negligible[[0, 3]] = False
        values[negligible] = 0.0
        return self._arm([[float(f"{value:.6g}") for value in row] for row in values])

    def prior_residuals(self, x: Floats) -> Floats:
        """Each parameter's distance from the guess, in standard deviations of the prior."""
        values, guessed = self._values(x), self._guessed
        ratios = (values[..., _SIZES, :] + self._slack) / (guessed[_SIZES] + self._slack)
        values[..., _SIZES, :] = np.log(ratios) / math.log(_FACTOR)
        values[..., _CENTRE, :] = (values[..., _CENTRE, :] - guessed[_CENTRE]) / self._reach
        return np.concatenate([values.reshape(*x.shape[:-1], -1), x[..., -1:]], axis=-1)

    def linear(self, x: Floats) -> Floats:
        """x with each inertia taken about the link's joint. The torques are linear in these."""
        values, n = self._values(x), self.guess.n_links
        shift = values[..., 0, :] * np.sum(values[..., _CENTRE, :] ** 2, axis=-2)
        linear, inertias = x.copy(), slice(3 * n, 4 * n)
        linear[..., inertias] += shift / self._units[inertias]
        return linear

    def _values(self, x: Floats) -> Floats:
        """(..., `FITTED`, links)."""
        table = (x * self._units)[..., :-1].reshape(*x.shape[:-1], len(FITTED), -1)
        table[..., _CENTRE, :] /= table[..., :1, :]
        return table

    def _arm(self, values: Any) -> Arm:
        return Arm(**self.guess.to_dict() | dict(zip(FITTED, values, strict=True)))


def _table(arm: Arm) -> Floats:
    return np.array([getattr(arm, name) for name in FITTED])
