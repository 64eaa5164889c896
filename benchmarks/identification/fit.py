"""The fit: robust least squares on simulated windows, which lengthen as the model improves."""

import dataclasses
from collections.abc import Callable

import numpy as np
from scipy.optimize import least_squares

from arm_envs import Arm
from arm_envs.compiled.jit import Array, Floats
from benchmarks.identification.misfit import BINS, Method, Misfit, is_mostly_noise
from benchmarks.identification.noise import STRICT, TOLERANT
from benchmarks.identification.replay import Replay
from benchmarks.identification.unknowns import Unknowns
from benchmarks.identification.windows import HORIZON, Timeline, Windows, cut

_FIRST_WINDOWS = 300  # enough for a rough fit
_LONGER = (2 * HORIZON, 4 * HORIZON, 8 * HORIZON)
_MOST_STEPS = 30
_FIRST_LM_DAMPING, _MAX_LM_DAMPING = 1e-3, 1e3  # the share of the cost that a unit step must gain
_CLEARANCE = 0.02  # rad
_SETTLED = 0.05  # of χ²
_DIFFERENCE_STEP = 1e-6


@dataclasses.dataclass(frozen=True)
class Fit:
    unknowns: Unknowns
    x: Floats
    misfit: Misfit  # around x


def fit(timeline: Timeline, spans: Array, guess: Arm) -> Fit:
    """Short windows forgive a bad guess. Long ones see through noise, but magnify model errors."""
    found = rough_fit(timeline, spans, guess, min(_FIRST_WINDOWS, most_windows(guess)))
    method = Method(TOLERANT, _torque_noise_explains_errors(found))
    for seconds in (HORIZON, *_LONGER):
        windows = cut(timeline, spans, seconds, guess).at_most(most_windows(guess))
        found = _refine(found.unknowns, found.x, windows, method)
        if not is_mostly_noise(found.misfit):
            break
    return found


def rough_fit(
    timeline: Timeline, spans: Array, guess: Arm, count: int, steps: int = _MOST_STEPS
) -> Fit:
    """A first fit. It rejects outlier windows strictly, since they could trap it at a poor arm."""
    unknowns, windows = Unknowns(guess), cut(timeline, spans, HORIZON / 2, guess)
    windows = _clear_of_stops(windows, guess).at_most(count)
    x = unknowns.pack(_first_arm(guess, windows))
    return _refine(unknowns, x, windows, Method(STRICT, corrects_torques=False), steps)


def most_windows(arm: Arm) -> int:
    """The limit on windows that keeps memory within about a gigabyte."""
    return int(np.clip(27_000 // arm.n_links**2, 150, 3000))


def _torque_noise_explains_errors(found: Fit) -> bool:
    """If not, the errors are the model's, and correcting the torques would only hide them."""
    windows = found.misfit.windows
    needed = Misfit(windows, Method(STRICT, True), *found.unknowns.unpack(found.x), None).noise
    return bool(needed.torques.sum() < 2 * windows.torque_noise_bound(BINS).sum())


def numerical_jacobian(function: Callable[[Floats], Floats], x: Floats) -> Floats:
    here = function(x)
    return (
        np.column_stack([function(x + d) - here for d in _DIFFERENCE_STEP * np.eye(len(x))])
        / _DIFFERENCE_STEP
    )


def _clear_of_stops(windows: Windows, arm: Arm) -> Windows:
    """Drop windows near a joint limit, if enough remain. A mistimed impact misleads the search."""
    angles = windows.states[..., : arm.n_links]
    room = np.minimum(angles - arm.min_angle, arm.max_angle - angles).min(axis=(1, 2))
    clear = room > _CLEARANCE
    return windows.only(clear) if np.sum(clear & windows.moving) >= 4 * arm.n_links else windows


def _first_arm(guess: Arm, windows: Windows) -> Arm:
    """The guess with its best overall mass, and little friction: a stuck joint has no gradient."""
    moving = windows.moving

    def scaled(factor: float) -> Arm:
        sizes = {name: factor * getattr(guess, name) for name in ("masses", "inertias", "armature")}
        losses = {
            name: min(factor, 1) * getattr(guess, name) / 5 for name in ("damping", "friction")
        }
        return Arm(**guess.to_dict() | sizes | losses)

    def error(arm: Arm) -> float:
        ends = Replay(windows, arm).errors(arm)[moving, -1, : arm.n_links]
        return float(np.median(np.sum(ends**2, axis=1)))

    return min(map(scaled, (1.0, 0.5, 2.0, 0.25, 4.0)), key=error)


def _refine(
    unknowns: Unknowns, x: Floats, windows: Windows, method: Method, steps: int = _MOST_STEPS
) -> Fit:
    """Levenberg-Marquardt, with the windows reweighted at each step."""
    misfit, lm_damping = Misfit(windows, method, *unknowns.unpack(x), None), _FIRST_LM_DAMPING

    def residuals(x: Floats) -> Floats:
        return misfit.residuals(*unknowns.unpack(x))

    def cost(x: Floats) -> float:
        return float(np.sum(residuals(x) ** 2) + np.sum(unknowns.prior_residuals(x) ** 2))

    for _ in range(steps):
        before, model = cost(x), _linear_model(unknowns, residuals, x)
        while True:
            tried = _best_by_model(unknowns, model, x, lm_damping * before)
            gain = before - cost(tried)
            if gain > -_SETTLED or lm_damping > _MAX_LM_DAMPING:
                break
            lm_damping *= 30
        if gain > 0:
            x, lm_damping = tried, lm_damping / 10
            misfit = Misfit(windows, method, *unknowns.unpack(x), misfit)
        if gain < max(_SETTLED, 1e-4 * before):
            break
    return Fit(unknowns, x, misfit)


def _linear_model(unknowns: Unknowns, residuals: Callable[[Floats], Floats], x: Floats) -> Floats:
    """A small matrix for which |matrix @ (Δlinear, 1)| is the size of the residuals near x."""
    by_linear = numerical_jacobian(residuals, x) @ np.linalg.inv(
        numerical_jacobian(unknowns.linear, x)
    )
    return np.asarray(np.linalg.qr(np.column_stack([by_linear, residuals(x)]), mode="r"))


def _best_by_model(unknowns: Unknowns, model: Floats, x: Floats, damping: float) -> Floats:
    """The physically possible arm that minimises the linear model plus the prior.

    Arms that move alike lie along a narrow, curved valley in x. Following it takes hundreds of
    steps, which are cheap on the linear model because they need no simulation.
    """
    here = unknowns.linear(x)

    def residuals(x: Floats) -> Floats:
        change = unknowns.linear(x) - here
        by_model = change @ model[:, :-1].T + model[:, -1]
        return np.concatenate(
            [by_model, unknowns.prior_residuals(x), damping**0.5 * change], axis=-1
        )

    def jacobian(x: Floats) -> Floats:
        return (residuals(x + 1e-8 * np.eye(len(x))) - residuals(x)).T / 1e-8

    return least_squares(residuals, x, jacobian, unknowns.bounds, ftol=1e-7, max_nfev=200).x
