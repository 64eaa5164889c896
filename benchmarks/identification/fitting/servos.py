"""The fit to set-points: the servos' gains, the friction and the latency, by replaying the logs.

A heavier arm with a stiffer servo moves the same, so the links stay as guessed.

x holds the logarithm of each servo's stiffness over the guess's, then each one's kd/kp in s, each
joint's friction as a share of its motor's torque, and last the latency in s.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import approx_fprime, least_squares

from arm_envs.compiled.jit import Array, Floats
from arm_envs.mechanics.serial_arm import SerialArm
from benchmarks.identification.fitting.equation import Model, six_digits
from benchmarks.identification.fitting.signals import Signals, at_most
from benchmarks.identification.fitting.simulation import angle_errors
from benchmarks.identification.reading.segments import too_little_data

SERVO_TERMS = ("servo_kp", "servo_kd", "friction")
MAX_LATENCY = 0.5  # s
_WINDOW = 1.5  # s
_SETTLING = 0.3  # s at a window's start that do not count, since its measured state is rough
_MOST_WINDOWS = 200
# For each part of x. A real servo is quicker in small moves than in large ones. With wider priors,
# friction and kd would follow that, and predict other speeds badly.
_WIDTHS = (1.5, 0.007, 0.012, 0.1)
_LEAST = (-5, 0, 0, 0)
_MOST = (7, 1, 1, MAX_LATENCY)
_INDEPENDENT = 0.15  # samples in a window: a real arm's errors are no white noise
_TOLERANCE = 12.0  # times its log's mean squared error, at which a window has half its weight
_FIRST_NOISE = 1e-4  # rad
_DIFFERENCE_STEP = 0.02  # of a width
_WIDENED = (0.01, 0.2)  # rad by which a log may move a stop


class ServoFit(NamedTuple):
    model: Model
    angle_errors: dict[str, Floats]  # held out, in rad: (rows, n) for each model's name
    loose: tuple[str, ...]  # poorly determined parameters, such as "friction[0]"


def fit_servos(signals: Signals, guess: SerialArm) -> ServoFit:
    """The guess is trusted the more, the more a first fit without it leaves unexplained."""
    if not np.all(guess.max_torque * guess.servo_kp):
        raise ValueError("Set-points need a max_torque and a servo_kp above 0 on every joint")
    skipped = round(_SETTLING / signals.step)
    steps = round(_WINDOW / signals.step)
    windows = at_most(signals.windows(steps + 1, steps - skipped), _MOST_WINDOWS)
    is_held_out = np.arange(len(windows)) % 5 == 2
    if not is_held_out.any():
        raise too_little_data(signals.segments[0])

    n = guess.n_links
    arm = _with_stops_as_logged(guess, signals.q)
    widths, least, most = np.repeat([_WIDTHS, _LEAST, _MOST], [n, n, n, 1], axis=1)
    guessed = np.r_[np.zeros(n), arm.servo_kd / arm.servo_kp, arm.friction / arm.max_torque, 0]

    def model(x: Floats) -> Model:
        stiffness, lag, friction = x[:-1].reshape(3, n)
        kp = arm.servo_kp * np.exp(stiffness)
        values = six_digits([kp, lag * kp, friction * arm.max_torque])
        return Model(arm.replace(**dict(zip(SERVO_TERMS, values, strict=True))), float(x[-1]))

    def errors(model: Model, windows: Array) -> Floats:
        return angle_errors(signals, windows, model)[:, skipped:]

    def solved(x: Floats, windows: Array, squares: Floats) -> tuple[Floats, Floats]:
        """The best x from this start, and its Jacobian, for windows with these squared errors."""
        weights = np.sqrt(_INDEPENDENT / (steps - skipped) / squares)[:, None, None]

        def residuals(x: Floats) -> Floats:
            prior = np.arcsinh((x - guessed) / widths)  # its long tails yield to clear evidence
            return np.append(weights * errors(model(x), windows), prior)

        def jacobian(x: Floats) -> Floats:
            return approx_fprime(x, residuals, _DIFFERENCE_STEP * widths)

        found = least_squares(residuals, x, jacobian, (least, most), x_scale=widths, ftol=1e-3)
        return found.x, found.jac * widths

    def expected_squares(x: Floats, windows: Array) -> Floats:
        """Each log has a noise of its own, and a window with a bump or a load counts less."""
        squares = np.mean(errors(model(x), windows) ** 2, axis=(1, 2))
        logs = np.array([signals.segments[each].path for each in signals.segment[windows[:, 0]]])
        usual = [squares[logs == log].mean() for log in logs]
        return usual + squares / _TOLERANCE + _FIRST_NOISE**2

    fitted = windows[~is_held_out]
    start = np.clip(guessed, least + widths / 4, most)
    x, _ = solved(start, fitted, np.full(len(fitted), _FIRST_NOISE**2))
    trial, _ = solved(x, fitted, expected_squares(x, fitted))
    x, jacobian = solved(trial, windows, expected_squares(trial, windows))

    variances = np.linalg.inv(jacobian.T @ jacobian).diagonal()[:-1].reshape(3, n)
    loose = tuple(f"{SERVO_TERMS[term]}[{joint}]" for term, joint in np.argwhere(variances > 0.5))
    models = {"guess": Model(guess), "fitted": model(trial)}
    held_out = {
        name: np.concatenate(errors(each, windows[is_held_out])) for name, each in models.items()
    }
    return ServoFit(model(x)._replace(latency=round(float(x[-1]), 4)), held_out, loose)


def _with_stops_as_logged(guess: SerialArm, q: Floats) -> SerialArm:
    """A hobby servo's range is calibrated for each arm, and often a little wider than a model's."""
    stops = np.array([guess.min_angle, guess.max_angle])
    reached = np.quantile(q, [0.01, 0.99], axis=0).round(3)
    beyond = (reached - stops) * [[-1], [1]]
    lower, upper = np.where((beyond > _WIDENED[0]) & (beyond < _WIDENED[1]), reached, stops)
    return guess.replace(min_angle=lower, max_angle=upper)
