"""How windows' errors split into a sensor's noise, an error in the start, and noise in the torque.

In units of their noise, errors e change with a window's corrections z as e + S·z. The best z
minimises |e + S·z|² + |z|², and leaves eᵀ·(I + S·Sᵀ)⁻¹·e.
"""

import dataclasses
import functools

import numpy as np

from arm_envs.compiled.jit import Array, Floats

STRICT, TOLERANT = 4.0, 32.0  # times the median squared error, at which a window's weight is ¼
_START_RANGE = (0.1, 2.0)  # rad and rad/s by which a start may well be off


@dataclasses.dataclass(frozen=True)
class Noise:
    slopes: Floats  # ∂errors/∂corrections: (windows, bins, channels, (2 + parts)·n)
    sensors: Floats  # rad and rad/s in a bin, (channels,)
    torques: Floats  # N·m in a part, (n,)

    @functools.cached_property
    def _ranges(self) -> Floats:
        n = len(self.torques)
        parts = self.slopes.shape[-1] // n - 2
        return np.append(np.repeat(_START_RANGE, n), np.tile(self.torques, parts))

    @functools.cached_property
    def _S(self) -> Floats:
        scaled = self.slopes * self._ranges / self.sensors[:, None]
        return scaled.reshape(len(scaled), -1, scaled.shape[-1])

    @functools.cached_property
    def _spread(self) -> Floats:
        """The covariance of the best z."""
        return np.asarray(np.linalg.inv(np.eye(self._S.shape[2]) + self._S.mT @ self._S))

    @functools.cached_property
    def _whitening(self) -> Floats:
        return np.linalg.inv(np.linalg.cholesky(np.eye(self._S.shape[1]) + self._S @ self._S.mT))

    def whitened(self, errors: Floats) -> Floats:
        """Residuals, (windows, bins·channels), whose squares sum to what the best z leaves."""
        return (self._whitening @ self._e(errors))[..., 0]

    def best_corrections(self, errors: Floats) -> Floats:
        """(windows, 2 + parts, n)."""
        return (self._z(errors)[..., 0] * self._ranges).reshape(len(errors), -1, len(self.torques))

    def effect(self, corrections: Floats) -> Floats:
        return (self.slopes @ corrections.reshape(len(corrections), 1, -1, 1))[..., 0]

    def estimated(self, errors: Floats, counted: Array, floor: tuple[Floats, Floats]) -> "Noise":
        """Re-estimate each noise level, as its sum of squares over its degrees of freedom."""
        z, n = self._z(errors), len(self.torques)
        left = self._e(errors) + self._S @ z
        weights = counted * robust_weights(
            relative_error(np.hstack([left, z])[..., 0], counted), STRICT
        )

        def factor(values: Floats, freedom: Floats, kinds: int) -> Floats:
            squares, count = (
                (weights @ each).reshape(-1, kinds).sum(axis=0) + 1e-12
                for each in (values[..., 0] ** 2, freedom.clip(min=0))
            )
            return np.sqrt(squares / count)

        left_free = 1 - np.sum(self._S @ self._spread * self._S, axis=2)
        sensors = self.sensors * factor(left, left_free, len(self.sensors))
        sensors = np.maximum(sensors, floor[0]).reshape(-1, n)
        # A joint that sticks has no error, and must not outweigh the others.
        sensors = np.maximum(sensors, 0.2 * sensors.max(axis=1, keepdims=True))
        taken = 1 - self._spread.diagonal(0, 1, 2)
        torques = self.torques * factor(z[:, 2 * n :], taken[:, 2 * n :], n)
        return Noise(self.slopes, sensors.ravel(), np.maximum(torques, floor[1]))

    def _e(self, errors: Floats) -> Floats:
        return (errors / self.sensors).reshape(len(errors), -1, 1)

    def _z(self, errors: Floats) -> Floats:
        return -self._spread @ (self._S.mT @ self._e(errors))


def relative_error(residuals: Floats, counted: Array) -> Floats:
    """Each window's squared error, over the median of those `counted`."""
    squares = np.mean(residuals**2, axis=1)
    return squares / (np.median(squares[counted]) + 1e-30)


def robust_weights(relative_error: Floats, tolerance: float) -> Floats:
    """The weights of the Geman-McClure loss, under which a gross error has no influence."""
    return 1 / (1 + relative_error / tolerance) ** 2
