"""How far simulated windows are from measured ones, as residuals for a least-squares solver.

A window's start and torques are measured too, and their noise would bias the arm, since a heavier
one responds less to it. So each window is simulated with corrections of its own, which are fitted
along with the arm (total least squares), and are eliminated before the solver sees them.
"""

from typing import NamedTuple

import numpy as np

from arm_envs import Arm
from arm_envs.compiled.jit import Floats
from benchmarks.identification.noise import Noise, relative_error, robust_weights
from benchmarks.identification.replay import Replay
from benchmarks.identification.windows import Windows

BINS = 10  # in a window, over each of which the errors are averaged
_DIFFERENCE_STEPS = (1e-4, 2e-3, 1e-2)  # rad, rad/s and rad/s²
_FINEST = 1e-3  # of the motion: the lowest sensor noise that is assumed
_INDEPENDENT = 0.3  # a real arm's errors are correlated, so they count as fewer samples


class Method(NamedTuple):
    tolerance: float  # of bad windows
    corrects_torques: bool


class Misfit:
    """The residuals near one arm, whose errors set the noise levels, corrections and weights."""

    noise: Noise
    _corrections: Floats

    def __init__(
        self, windows: Windows, method: Method, arm: Arm, latency: float, last: "Misfit | None"
    ) -> None:
        self.windows, self.method, self._replay = windows, method, Replay(windows, arm)
        n, points, moving = arm.n_links, windows.rows.shape[1], windows.moving
        self._channels = 2 * n if windows.timeline.has_speeds else n
        bins = np.arange(points) * min(BINS, points) // points
        self._average = (bins == np.unique(bins)[:, None]) / np.bincount(bins)[:, None]

        parts = min(BINS, points - 1) * method.corrects_torques
        perturbations = np.outer(
            [*_DIFFERENCE_STEPS[:2], *_DIFFERENCE_STEPS[2:] * parts], np.ones(n)
        )
        inverse_inertia = np.linalg.inv(arm.mass_matrix(windows.states[:, 0, :n])).diagonal(0, 1, 2)
        perturbations[2:] /= (inverse_inertia := np.median(inverse_inertia, axis=0))
        measured = self.binned(windows.states)[moving, :, : self._channels]
        floor = _FINEST * np.median(measured.std(axis=1), axis=0) + 1e-9, 1e-4 / inverse_inertia

        self._corrections = last._corrections if last else np.zeros((len(windows), 2 + parts, n))
        errors = self._errors(arm, latency, self._corrections)
        sensors = np.median(errors[moving].std(axis=1), axis=0) + floor[0]
        levels = (last.noise.sensors, last.noise.torques) if last else None
        levels = levels or (sensors, windows.torque_noise_bound(BINS) + floor[1])
        for _ in range(1 if last else 2):
            self.noise = Noise(self._slopes(arm, latency, errors, perturbations), *levels)
            for _ in range(2 if last else 5):
                self.noise = self.noise.estimated(errors - self._torques_effect(), moving, floor)
            levels = self.noise.sensors, self.noise.torques
            errors = self._correct(arm, latency, errors)

        self._effect = self._torques_effect()
        self._as_logged = errors - self._effect
        self.relative_error = relative_error(self.noise.whitened(self._as_logged), moving)
        self._weights = np.sqrt(
            _INDEPENDENT * robust_weights(self.relative_error, method.tolerance)
        )[:, None]

    def residuals(self, arm: Arm, latency: float) -> Floats:
        errors = self._errors(arm, latency, self._corrections) - self._effect
        return (self._weights * self.noise.whitened(errors)).ravel()

    def angle_errors(self) -> Floats:
        """Errors in rad, (windows, bins, n), under the logged torques from the best-fit starts."""
        noise, n = self.noise, len(self.noise.torques)
        starts = Noise(noise.slopes[..., : 2 * n], noise.sensors, noise.torques)
        return (self._as_logged + starts.effect(starts.best_corrections(self._as_logged)))[..., :n]

    def binned(self, values: Floats) -> Floats:
        return self._average @ values

    def _errors(self, arm: Arm, latency: float, corrections: Floats) -> Floats:
        return self.binned(self._replay.errors(arm, latency, corrections))[..., : self._channels]

    def _slopes(self, arm: Arm, latency: float, errors: Floats, perturbations: Floats) -> Floats:
        singly = np.diag(perturbations.ravel()).reshape(-1, *perturbations.shape)
        changes = [self._errors(arm, latency, self._corrections + each) - errors for each in singly]
        return np.stack(changes, axis=-1) / perturbations.ravel()

    def _of_torques(self) -> Floats:
        """The torque corrections alone. They are penalised in full, and the starts' are free."""
        return self._corrections * (np.arange(self._corrections.shape[1]) >= 2)[:, None]

    def _torques_effect(self) -> Floats:
        return self.noise.effect(self._of_torques())

    def _correct(self, arm: Arm, latency: float, errors: Floats) -> Floats:
        """A Gauss-Newton step for each window, kept where it helps. Returns the new errors."""

        def cost(errors: Floats, corrections: Floats) -> Floats:
            scaled = errors / self.noise.sensors, corrections[:, 2:] / self.noise.torques
            return np.add(*(np.sum(each**2, axis=(1, 2), keepdims=True) for each in scaled))

        step = self.noise.best_corrections(errors - self._torques_effect()) - self._of_torques()
        for corrections in (self._corrections + step, self._corrections + step / 4):
            tried = self._errors(arm, latency, corrections)
            better = cost(tried, corrections) < cost(errors, self._corrections)
            self._corrections = np.where(better, corrections, self._corrections)
            errors = np.where(better, tried, errors)
        return errors


def is_mostly_noise(misfit: Misfit) -> bool:
    """Whether the errors look like white sensor noise. Those of a wrong model are smooth."""
    whole, noise_power = _powers(misfit)
    return bool(np.median((noise_power / (whole + 1e-30))[misfit.windows.moving]) > 0.4)


def unexplained(misfit: Misfit) -> float:
    """The median angle error without sensor noise, relative to a constant-speed model's error."""
    windows, (whole, noise_power) = misfit.windows, _powers(misfit)
    angles = np.split(misfit.binned(windows.states), 2, axis=-1)[0]
    time = misfit.binned((windows.time - windows.time[:, :1])[..., None])
    line = np.linalg.qr(np.concatenate([np.ones_like(time), time], axis=-1))[0]
    bends = np.mean((angles - line @ (line.mT @ angles)) ** 2, axis=(1, 2))
    shares = (whole - 0.8 * noise_power) / (bends + 1e-30)
    return float(np.sqrt(max(np.median(shares[windows.moving]), 0.0)))


def _powers(misfit: Misfit) -> tuple[Floats, Floats]:
    errors = misfit.angle_errors()
    return np.mean(errors**2, axis=(1, 2)), np.mean(np.diff(errors, 2, 1) ** 2, axis=(1, 2)) / 6
