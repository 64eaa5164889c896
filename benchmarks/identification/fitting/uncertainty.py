"""Bounds on a fit's errors, which hold when the logs' errors are not white noise.

The regression is done again with a wide prior, and with every joint's offset, torque constant and
zero set free. A bound is how far the fit lies from that one, plus a multiple of that one's standard
error by the jackknife.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from arm_envs.compiled.jit import Floats
from arm_envs.mechanics.parameters import one_turn
from benchmarks.identification.fitting.parameters import JOINT_TERMS, Parameters
from benchmarks.identification.fitting.regression import Regression, jackknife

TORQUE_CONSTANT = 0.15  # the share by which one may be wrong
_ZERO = 0.05  # rad by which a joint's zero may be wrong
_STANDARD_ERRORS = 2.5
_POSES = 64
_PRIOR_WIDENING = 10.0  # so that only the logs decide what is loose
_MAX_SPREAD = 0.25  # of the prior's standard deviation
_DIFFERENCE_STEP = 1e-6


@dataclasses.dataclass(frozen=True)
class Uncertainty:
    """All but the last two take the logs' N·m as true. Shares are those of the worst pose."""

    inertias: Floats  # (n,): shares of M's diagonal
    logged_inertias: Floats  # the same for its mean over the logged poses
    gravity: Floats  # (n,) in N·m
    gravity_share: float  # of g's RMS size
    joint_terms: dict[str, Floats]  # in their own units
    latency: float  # s
    loose: tuple[str, ...]  # poorly determined parameters, such as "masses[0]"
    mass_matrix_error: float  # shares, which also allow for wrong torque constants
    gravity_error: float


def uncertainty_of(fit: Regression, x: Floats) -> Uncertainty:
    samples = fit.samples
    parameters = fit.samples.parameters
    arm = parameters.model(x).arm
    guess = parameters.guess
    n = parameters.guess.n_links
    flaws = _miscalibration(lambda q: arm.inverse_dynamics(q, samples.dq, samples.ddq), samples.q)
    columns = np.dstack([samples.jacobian(x), flaws])
    columns *= fit.weights[..., None]
    shift, covariance = jackknife(
        samples.q,
        columns,
        fit.weights * samples.residuals(x),
        np.append(parameters.guessed - x, np.zeros(2 * n)),
        np.append(fit.widths.clip(min=1.0), np.ones(2 * n)),
    )

    def bound(*slopes: Floats) -> Floats:
        """Of quantities with these slopes, by x and then by the first of the flaws."""
        joined = np.concatenate(slopes, axis=-1)
        used = slice(joined.shape[-1])
        variance = np.sum(joined @ covariance[used, used] * joined, axis=-1).clip(min=0)
        return np.asarray(np.abs(joined @ shift[used]) + _STANDARD_ERRORS * np.sqrt(variance))

    def own_inertias(q: Floats) -> Floats:
        return arm.mass_matrix(q).diagonal(0, 1, 2)

    poses = np.random.default_rng(0).uniform(*one_turn(guess), (_POSES, n))
    inertia = own_inertias(poses)
    gravity = arm.gravity_torque(poses)
    inertias = bound(parameters.inertia_regressor(poses), _miscalibration(own_inertias, poses))
    gravities = bound(
        parameters.gravity_regressor(poses), _miscalibration(arm.gravity_torque, poses)
    )
    mean = parameters.own_inertias @ x
    size = np.linalg.norm(gravity) / _POSES**0.5
    size = size if size > 1e-9 * np.linalg.norm(guess.geometry.gravity) * mean.max() else np.inf
    gravity_share = float(np.linalg.norm(gravities, axis=1).max() / size)
    gravity_peak = np.linalg.norm(gravity, axis=1).max() / size
    entries = bound(np.eye(len(x)))
    joint_terms = entries[parameters.joints].reshape(4, n) * parameters.joint_units
    return Uncertainty(
        (inertias / inertia).max(axis=0),
        bound(parameters.own_inertias, TORQUE_CONSTANT * np.diag(mean)) / mean,
        gravities.max(axis=0),
        gravity_share,
        dict(zip(JOINT_TERMS, joint_terms, strict=True)),
        float(entries[-1]) * parameters.latency_unit,
        _loose(parameters, x, columns[..., : len(x)].reshape(-1, len(x))),
        float((inertias / inertia).max() + TORQUE_CONSTANT),
        gravity_share + TORQUE_CONSTANT * float(gravity_peak),
    )


def _miscalibration(function: Callable[[Floats], Floats], q: Floats) -> Floats:
    """(poses, n, 2n): how torques change with each joint's torque constant, and with its zero."""
    here = function(q)
    ones = np.eye(q.shape[1])
    slopes = [(function(q + _DIFFERENCE_STEP * one) - here) / _DIFFERENCE_STEP for one in ones]
    return np.dstack([TORQUE_CONSTANT * here[..., None] * ones, _ZERO * np.dstack(slopes)])


def _loose(parameters: Parameters, x: Floats, rows: Floats) -> tuple[str, ...]:
    covariance = np.linalg.inv(rows.T @ rows + np.eye(len(x)) / _PRIOR_WIDENING**2)
    moved = [parameters.values(x + _DIFFERENCE_STEP * one) for one in np.eye(len(x))]
    loose = []
    for name, value in parameters.values(x).items():
        slopes = np.stack([each[name] - value for each in moved], axis=-1)
        slopes = slopes.reshape(len(value), -1, len(x))
        left = np.sum(slopes @ covariance * slopes, (1, 2))
        at_first = np.sum(slopes**2, (1, 2))
        if name != "offset":
            loose += [
                f"{name}[{link}]" for link in np.flatnonzero(left > _MAX_SPREAD**2 * at_first)
            ]
    return tuple(loose)
