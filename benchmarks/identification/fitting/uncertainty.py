"""Bounds on a fit's errors, which hold when the logs' errors are not white noise.

The regression is done again with a wide prior, and with every joint's offset, torque constant and
zero set free. A bound is how far the fit lies from that one, plus a multiple of that one's standard
error by the jackknife.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from arm_envs.compiled.jit import Floats
from arm_envs.mechanics.parameters import one_turn
from benchmarks.identification.fitting.parameters import LATENCY_UNIT, Parameters, own_inertias
from benchmarks.identification.fitting.regression import Regression, jackknife

TORQUE_CONSTANT = 0.15  # the share by which one may be wrong
_ZERO = 0.05  # rad by which a joint's zero may be wrong
_STANDARD_ERRORS = 2.5
_POSES = 64
_PRIOR_WIDENING = 10.0  # so that only the logs decide what is loose
_MAX_SPREAD = 0.25  # of the prior's standard deviation
_DIFFERENCE_STEP = 1e-6


class Uncertainty(NamedTuple):
    """All but the last two take the logs' N·m as true. Shares are those of the worst pose."""

    inertias: Floats  # (n,): shares of M's diagonal
    logged_inertias: Floats  # the same for its mean over the logged poses
    gravity: Floats  # (n,) in N·m
    gravity_share: float  # of g's RMS size
    latency: float  # s
    loose: tuple[str, ...]  # poorly determined parameters, such as "masses[0]"
    mass_matrix_error: float  # shares, which also allow for wrong torque constants
    gravity_error: float


def uncertainty_of(fit: Regression, x: Floats) -> Uncertainty:
    samples = fit.samples
    parameters = samples.parameters
    arm = parameters.model(x).arm
    n = arm.n_links
    flaws = _miscalibration(lambda q: arm.inverse_dynamics(q, samples.dq, samples.ddq), samples.q)
    columns = np.dstack([samples.jacobian(x), flaws]) * fit.weights[..., None]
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
        variance = np.vecdot(joined @ covariance[used, used], joined).clip(min=0)
        return np.abs(joined @ shift[used]) + _STANDARD_ERRORS * np.sqrt(variance)

    poses = np.random.default_rng(0).uniform(*one_turn(arm), (_POSES, n))
    inertias = bound(
        parameters.slopes(lambda probe: own_inertias(probe, poses)),
        _miscalibration(lambda q: own_inertias(arm, q), poses),
    )
    shares = np.max(inertias / own_inertias(arm, poses), axis=0)
    gravities = bound(
        parameters.slopes(lambda probe: probe.gravity_torque(poses)),
        _miscalibration(arm.gravity_torque, poses),
    )
    mean = parameters.own_inertias @ x
    sizes = np.linalg.norm(arm.gravity_torque(poses), axis=1)
    size = np.linalg.norm(sizes) / _POSES**0.5
    if size <= 1e-9 * np.linalg.norm(arm.gravity) * mean.max():
        size = np.inf
    gravity_share = float(np.linalg.norm(gravities, axis=1).max() / size)
    return Uncertainty(
        shares,
        bound(parameters.own_inertias, TORQUE_CONSTANT * np.diag(mean)) / mean,
        gravities.max(axis=0),
        gravity_share,
        LATENCY_UNIT * bound(np.eye(len(x)))[-1],
        _loose(parameters, x, np.concatenate(columns[..., : len(x)])),
        float(shares.max() + TORQUE_CONSTANT),
        float(gravity_share + TORQUE_CONSTANT * sizes.max() / size),
    )


def _miscalibration(function: Callable[[Floats], Floats], q: Floats) -> Floats:
    """(poses, n, 2n): how torques change with each joint's torque constant, and with its zero."""
    here = function(q)
    ones = np.eye(q.shape[1])
    slopes = [(function(q + _DIFFERENCE_STEP * one) - here) / _DIFFERENCE_STEP for one in ones]
    return np.dstack([TORQUE_CONSTANT * here[..., None] * ones, _ZERO * np.dstack(slopes)])


def _loose(parameters: Parameters, x: Floats, rows: Floats) -> tuple[str, ...]:
    covariance = np.linalg.inv(rows.T @ rows + np.eye(len(x)) / _PRIOR_WIDENING**2)
    values = parameters.values(x)
    del values["offset"]
    moved = [parameters.values(y) for y in x + _DIFFERENCE_STEP * np.eye(len(x))]
    loose = []
    for name in values:
        for link, value in enumerate(values[name]):
            slopes = np.array([np.ravel(each[name][link] - value) for each in moved])
            if np.vdot(slopes, covariance @ slopes) > _MAX_SPREAD**2 * np.vdot(slopes, slopes):
                loose.append(f"{name}[{link}]")
    return tuple(loose)
