"""The fit to torques: regression, and then simulation of the motion where that does better.

Regression matches the torques. Where those decide the motion, as without a stiff position loop,
matching the motion itself predicts it better.
"""

import numpy as np
from scipy.stats import gmean

from arm_envs.compiled.jit import Array, Floats
from arm_envs.mechanics.serial_arm import SerialArm
from benchmarks.identification.fitting.equation import Model, Parameters, sample
from benchmarks.identification.fitting.regression import Regression, regress, solve
from benchmarks.identification.fitting.signals import Signals, at_most
from benchmarks.identification.fitting.simulation import angle_errors
from benchmarks.identification.fitting.uncertainty import Uncertainty
from benchmarks.identification.reading.segments import too_little_data

HORIZON = 0.2  # s that a window looks ahead
_NOISE = 0.015  # of a joint's torque
_DECIDED = 0.2  # of the error of constant speeds
_MOST_CHANGE = 0.1  # of a joint's inertia
_MOST_LOSS = 1.25  # times the regression's error in the torques
_MOST_WINDOWS = 4800  # over the square of the number of joints
_ROUNDS = 4
_TOLERANCE = 9.0  # times the median squared error, at which a window has half its weight
_DIFFERENCE_STEP = 1e-6
_FEWEST_SAMPLES = 16
_JUDGED_WINDOW = 0.14  # s, which halves the power at 5 Hz
_LEAST_LATENCY = 5e-4  # s


class TorqueFit:
    """A trial without the held-out rows chooses the method, and gives the errors to report.

    Attributes:
        model: of `x`, rounded.
        angle_errors: held out, in rad: (windows, n) for each model's name.
        torque_errors: likewise, in N·m: (samples, n).
        judged: samples that are smoothed less than the fitted ones, and alike for every log.
    """

    def __init__(self, signals: Signals, guess: SerialArm) -> None:
        parameters = Parameters(guess, signals)
        samples = sample(signals, parameters, signals.window)
        self.judged = sample(signals, parameters, _JUDGED_WINDOW)
        fitted = samples.only(~signals.is_held_out)
        held_out = self.judged.only(signals.is_held_out)
        windows = _short_windows(signals, signals.is_held_out, overlap=1)
        if len(fitted.rows) < _FEWEST_SAMPLES or not held_out.rows.size or not windows.size:
            raise too_little_data(signals.segments[0])

        trial = regress(fitted)
        self.regression = regress(samples, trial.x)
        trial_x = _refined_if_better(trial)
        self.x = self.regression.x if trial_x is trial.x else _refined(self.regression)
        self.uncertainty = Uncertainty(self.regression, self.x)
        self.loose = self.uncertainty.loose
        self.model = parameters.model(self.x, is_rounded=True)

        trial_model = parameters.model(trial_x)
        models = {"guess": Model(guess), "fitted": trial_model._replace(latency=0.0)}
        if abs(self.model.latency) < max(self.uncertainty.latency, _LEAST_LATENCY):
            self.model = self.model._replace(latency=0.0)
        else:
            models["fitted, with latency"] = trial_model
        self.angle_errors = {"constant speed": _coasting_errors(signals, windows)[:, -1]}
        for name, model in models.items():
            self.angle_errors[name] = angle_errors(signals, windows, model)[:, -1]
        self.torque_errors = {  # but for joints on a stop, which bears any torque
            "guess": held_out.residuals(parameters.guessed) * held_out.is_free,
            "fitted": held_out.residuals(trial_x) * held_out.is_free,
        }


def _short_windows(signals: Signals, chosen: Array | bool, overlap: int = 4) -> Array:
    steps = max(round(HORIZON / signals.step), 2)
    windows = signals.windows(steps + 1, max(steps // overlap, 1), chosen)
    return at_most(windows, max(_MOST_WINDOWS // signals.q.shape[1] ** 2, 100))


def _coasting_errors(signals: Signals, windows: Array) -> Floats:
    """The angles' errors for a baseline in which each joint keeps its speed."""
    elapsed = signals.step * np.arange(1, windows.shape[1])[:, None]
    starts = windows[:, :1]
    return signals.q[starts] + elapsed * signals.dq[starts] - signals.q[windows[:, 1:]]


def _refined_if_better(trial: Regression) -> Floats:
    """The refined x, if it predicts the held-out rows' motion better; or else the trial's own."""
    signals = trial.samples.signals
    windows = _short_windows(signals, signals.is_held_out)
    windows = windows[_is_moving(signals, windows)]

    def typical(errors: Floats) -> float:
        """Of the windows' final errors. No few windows can decide it."""
        return gmean(np.linalg.norm(errors[:, -1], axis=1) + 1e-12)

    def error(x: Floats) -> float:
        return typical(angle_errors(signals, windows, trial.samples.parameters.model(x)))

    # If regression leaves next to nothing, that is noise, which misleads simulation more.
    if trial.unexplained().max() < _NOISE:
        return trial.x
    before = error(trial.x)
    if before > _DECIDED * typical(_coasting_errors(signals, windows)):
        return trial.x
    x = _refined(trial, ~signals.is_held_out)
    return x if error(x) < before else trial.x


def _refined(fit: Regression, chosen: Array | bool = True) -> Floats:
    """Gauss-Newton on windows of the chosen rows, with less weight for the outliers among them.

    If the result strays far from the regression, that is returned instead.
    """
    signals = fit.samples.signals
    parameters = fit.samples.parameters
    x = fit.x
    windows = _short_windows(signals, chosen)
    is_moving = _is_moving(signals, windows)
    points = np.linspace(0, windows.shape[1] - 2, 6).round().astype(int)[1:]

    def errors(x: Floats) -> Floats:
        return angle_errors(signals, windows, parameters.model(x))[:, points].ravel()

    here = errors(x)
    # The Jacobian takes nearly all the time. It changes little, so all the rounds share it.
    directions = np.eye(len(x))[np.abs(fit.samples.jacobian(x)).max(axis=(0, 1)) > 1e-9]
    slopes = [errors(x + _DIFFERENCE_STEP * each) - here for each in directions]
    jacobian = np.transpose(slopes) @ directions / _DIFFERENCE_STEP
    for _ in range(_ROUNDS):
        squares = np.mean(here.reshape(len(windows), -1) ** 2, axis=1)
        usual = np.median(squares[is_moving]) + 1e-14
        # The errors within a window are alike, as are those of windows that overlap.
        variances = 4 * len(points) * (usual + squares / _TOLERANCE)
        weights = np.repeat(1 / variances, len(here) // len(windows))
        hessian = weights * jacobian.T @ jacobian
        gradient = hessian @ (x - parameters.guessed) - weights * here @ jacobian
        tried = solve(parameters, hessian, gradient, fit.widths)
        there = errors(tried)
        if weights @ there**2 >= weights @ here**2:
            break
        x = tried
        here = there
    # A heavier arm responds less to whatever the model lacks, so it can seem better and be wrong.
    change = np.abs((parameters.own_inertias @ x) / (parameters.own_inertias @ fit.x) - 1).max()
    before, after = (np.linalg.norm(fit.weights * fit.samples.residuals(y)) for y in (fit.x, x))
    return x if change < _MOST_CHANGE and after < _MOST_LOSS * before else fit.x


def _is_moving(signals: Signals, windows: Array) -> Array:
    """A long rest must not count as a good fit."""
    squares = np.mean(_coasting_errors(signals, windows) ** 2, axis=(1, 2))
    return squares >= 0.01 * np.quantile(squares, 0.9)
