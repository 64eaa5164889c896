"""Simulating short windows of the logs, and refining a fit until they follow the measured motion.

Regression matches the torques. Where those decide the motion, as without a stiff position loop,
matching the motion itself predicts it better.
"""

import math
from collections.abc import Callable

import numpy as np

from arm_envs.compiled.jit import Array, Floats
from arm_envs.mechanics.stiffness import substeps_needed
from benchmarks.identification.fitting.parameters import Model, Parameters
from benchmarks.identification.fitting.regression import FIXED, Regression, solve
from benchmarks.identification.fitting.signals import Signals, at_most

HORIZON = 0.2  # s that a window looks ahead
_LONGEST_STEP = 0.0051  # s
_MOST_SUBSTEPS = 50
_DIVERGED = 1e3  # rad: the error of a window that diverged
_FASTEST = 100.0  # rad/s
_NOISE = 0.015  # of a joint's torque
_DECIDED = 0.2  # of the error of constant speeds
_MOST_CHANGE = 0.1  # of a joint's inertia
_MOST_LOSS = 1.25  # times the regression's error in the torques
_MOST_WINDOWS = 4800  # over the square of the number of joints
_ROUNDS = 4
_TOLERANCE = 9.0  # times the median squared error, at which a window has half its weight
_DIFFERENCE_STEP = 1e-6


def _cut(signals: Signals, rows: Array, overlap: int) -> Array:
    steps = max(round(HORIZON / signals.step), 2)
    return signals.windows(steps + 1, max(steps // overlap, 1), rows)


def held_out_windows(signals: Signals, overlap: int = 1) -> Array:
    windows = _cut(signals, signals.is_held_out, overlap)
    return at_most(windows, max(_MOST_WINDOWS // signals.q.shape[1] ** 2, 100))


def angle_errors(signals: Signals, windows: Array, model: Model) -> Floats:
    """Simulated minus measured angles in rad, (windows, steps, n), from the measured starts."""
    arm = model.arm
    step = signals.step
    substeps = max(math.ceil(step / _LONGEST_STEP), substeps_needed(arm, 2 * step))
    torques = signals.later(signals.u, windows[:, :-1], -model.latency) - model.offsets
    q = signals.q[windows[:, 0]]
    dq = signals.dq[windows[:, 0]]
    errors = 0 * torques + _DIVERGED
    for index in range(torques.shape[1] if substeps <= _MOST_SUBSTEPS else 0):
        try:
            q, dq = arm.step(q, dq.clip(-_FASTEST, _FASTEST), torques[:, index], step, substeps)
        except ValueError:  # it diverged
            break
        errors[:, index] = q - signals.q[windows[:, index + 1]]
    return errors.clip(-_DIVERGED, _DIVERGED)


def coasting_errors(signals: Signals, windows: Array) -> Floats:
    """The same for a baseline in which each joint keeps its speed."""
    elapsed = signals.step * np.arange(1, windows.shape[1])[:, None]
    starts = windows[:, :1]
    return signals.q[starts] + elapsed * signals.dq[starts] - signals.q[windows[:, 1:]]


def torques_decide_the_motion(signals: Signals, model: Model) -> bool:
    """Whether simulation predicts the held-out rows far better than constant speeds do."""
    windows = held_out_windows(signals)
    simulated = angle_errors(signals, windows, model)
    coasting = coasting_errors(signals, windows)
    is_moving = _is_moving(coasting)
    return _typical(simulated[is_moving]) < _DECIDED * _typical(coasting[is_moving])


def may_help(fit: Regression) -> bool:
    """If regression leaves next to nothing, that is noise, which misleads simulation more."""
    signals = fit.samples.signals
    model = fit.samples.parameters.model(fit.x)
    return fit.unexplained().max() > _NOISE and torques_decide_the_motion(signals, model)


def is_better(signals: Signals, parameters: Parameters, x: Floats, other: Floats) -> bool:
    """Whether x predicts the held-out motion better than the other does."""
    windows = held_out_windows(signals, overlap=4)
    windows = windows[_is_moving(coasting_errors(signals, windows))]
    errors = [
        _typical(angle_errors(signals, windows, parameters.model(each))) for each in (x, other)
    ]
    return errors[0] < errors[1]


def follow_the_motion(fit: Regression, rows: Array, advance: Callable[[float], None]) -> Floats:
    """Gauss-Newton on windows of these rows, with less weight for the outliers among them.

    If the result strays far from the regression, that is returned instead.
    """
    signals = fit.samples.signals
    parameters = fit.samples.parameters
    x = fit.x
    count = max(_MOST_WINDOWS // parameters.guess.n_links**2, 60)
    windows = at_most(_cut(signals, rows, overlap=4), count)
    is_moving = _is_moving(coasting_errors(signals, windows))
    points = np.linspace(0, windows.shape[1] - 2, 6).round().astype(int)[1:]
    is_free = np.any(np.abs(fit.samples.jacobian(x)) > 1e-9, axis=(0, 1)) & (fit.widths > FIXED)

    def errors(x: Floats) -> Floats:
        every = angle_errors(signals, windows, parameters.model(x))
        return every[:, points].reshape(len(windows), -1)

    here = errors(x)
    # The Jacobian takes nearly all the time. It changes little, so all the rounds share it.
    jacobian = np.zeros((*here.shape, len(x)))
    for index in np.flatnonzero(is_free):
        moved = x + _DIFFERENCE_STEP * (np.arange(len(x)) == index)
        jacobian[..., index] = (errors(moved) - here) / _DIFFERENCE_STEP
        advance(1 / is_free.sum())
    for _ in range(_ROUNDS):
        squares = np.mean(here**2, axis=1, keepdims=True)
        usual = np.median(squares[is_moving]) + 1e-14
        # The errors within a window are alike, as are those of windows that overlap.
        weights = 1 / np.sqrt(4 * len(points) * (usual + squares / _TOLERANCE))
        rows = (jacobian * weights[..., None]).reshape(-1, len(x))
        hessian = rows.T @ rows
        gradient = hessian @ (x - parameters.guessed) - rows.T @ (weights * here).ravel()
        tried = solve(parameters, hessian, gradient, fit.widths)
        if np.sum((weights * (there := errors(tried))) ** 2) >= np.sum((weights * here) ** 2):
            break
        x = tried
        here = there
    # A heavier arm responds less to whatever the model lacks, so it can seem better and be wrong.
    change = np.abs((parameters.own_inertias @ x) / (parameters.own_inertias @ fit.x) - 1).max()
    return x if change < _MOST_CHANGE and fit.error(x) < _MOST_LOSS * fit.error(fit.x) else fit.x


def _is_moving(coasting: Floats) -> Array:
    """A long rest must not count as a good fit."""
    squares = np.mean(coasting**2, axis=(1, 2))
    return np.asarray(squares >= 0.01 * np.quantile(squares, 0.9))


def _typical(errors: Floats) -> float:
    """The geometric mean of the windows' final errors, which no few windows can decide."""
    return float(np.exp(np.mean(np.log(np.linalg.norm(errors[:, -1], axis=1) + 1e-12))))
