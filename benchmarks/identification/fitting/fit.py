"""The fit: regression on the torques, and then simulation of the motion where that does better."""

import dataclasses
from collections.abc import Callable

import numpy as np

from arm_envs.compiled.jit import Floats
from arm_envs.mechanics.serial_arm import SerialArm
from benchmarks.identification.fitting import simulation
from benchmarks.identification.fitting.parameters import Model, Parameters
from benchmarks.identification.fitting.regression import Regression, regress
from benchmarks.identification.fitting.samples import Samples, sample
from benchmarks.identification.fitting.signals import Signals, too_little_data
from benchmarks.identification.fitting.uncertainty import Uncertainty, uncertainty_of
from benchmarks.identification.reading.log import STILL

Advance = Callable[[float], None]  # is told each further share of the work that is done

_FEWEST_SAMPLES = 16
_JUDGED_WINDOW = 0.14  # s, which halves the power at 5 Hz
_LEAST_LATENCY = 5e-4  # s


@dataclasses.dataclass(frozen=True)
class Fit:
    regression: Regression
    x: Floats
    model: Model  # of x, rounded
    uncertainty: Uncertainty
    judged: Samples  # smoothed less than the fitted ones, and alike for every log
    torque_errors: dict[str, Floats]  # held out, in N·m: (samples, n) for each model's name
    angle_errors: dict[str, Floats]  # held out, in rad at the windows' ends: (windows, n)


def fit_arm(signals: Signals, guess: SerialArm, advance: Advance) -> Fit:
    """A trial without the held-out rows chooses the method, and gives the errors to report."""
    parameters = Parameters(guess, signals)
    samples = sample(signals, parameters, signals.window)
    judged = sample(signals, parameters, _JUDGED_WINDOW)
    fitted = samples.only(~signals.is_held_out)
    held_out = judged.only(signals.is_held_out)
    _require_enough(signals, len(fitted.rows), len(held_out.rows))
    advance(0.2)

    trial = regress(fitted)
    advance(0.1)
    trial_x = trial.x
    simulates = False
    if simulation.may_help(trial):
        followed = simulation.follow_the_motion(
            trial, ~signals.is_held_out, lambda s: advance(s / 4)
        )
        simulates = simulation.is_better(signals, parameters, followed, trial.x)
        trial_x = followed if simulates else trial.x

    regression = regress(samples, trial.x)
    x = regression.x
    every_row = np.ones(len(signals.time), bool)
    if simulates:
        x = simulation.follow_the_motion(regression, every_row, lambda s: advance(s / 4))
    uncertainty = uncertainty_of(regression, x)
    model = parameters.rounded_model(x)
    if abs(model.latency) < max(uncertainty.latency, _LEAST_LATENCY):
        model = model._replace(latency=0.0)
    advance(0.1)

    torque_errors = {  # but for joints on a stop, which bears any torque
        name: held_out.residuals(each) * held_out.is_free
        for name, each in (("guess", parameters.guessed), ("fitted", trial_x))
    }
    angle_errors = _angle_errors(signals, guess, parameters.model(trial_x), bool(model.latency))
    return Fit(regression, x, model, uncertainty, judged, torque_errors, angle_errors)


def rms(errors: Floats) -> float:
    return float(np.sqrt(np.mean(errors**2)))


def _angle_errors(
    signals: Signals, guess: SerialArm, model: Model, is_late: bool
) -> dict[str, Floats]:
    models = {"guess": Model(guess, 0 * model.offsets), "fitted": model._replace(latency=0.0)}
    if is_late:
        models["fitted, with latency"] = model
    windows = simulation.held_out_windows(signals)
    errors = {"constant speed": simulation.coasting_errors(signals, windows)}
    errors |= {
        name: simulation.angle_errors(signals, windows, each) for name, each in models.items()
    }
    return {name: each[:, -1] for name, each in errors.items()}


def _require_enough(signals: Signals, fitted: int, held_out: int) -> None:
    if fitted < _FEWEST_SAMPLES or not held_out or not len(simulation.held_out_windows(signals)):
        raise too_little_data(signals.segments[0])
    if (span := np.ptp(np.quantile(signals.q, [0.01, 0.99], axis=0), axis=0).max()) < STILL:
        raise ValueError(
            f"{signals.segments[0].where(0)} on: the arm barely moves ({span:.2g} rad at most). "
            "Check the columns and their unit, or log wider moves"
        )
