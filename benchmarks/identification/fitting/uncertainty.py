"""Bounds on a fit's errors, which hold when the logs' errors are not white noise.

The regression is done again with a wide prior, and with every joint's offset, torque constant and
zero set free. A bound is how far the fit lies from that one, plus a multiple of that one's standard
error by the jackknife.
"""

from collections.abc import Callable, Iterator

import numpy as np

from arm_envs.compiled.jit import Floats
from arm_envs.mechanics.parameters import one_turn
from arm_envs.mechanics.serial_arm import SerialArm
from benchmarks.identification.fitting.equation import LATENCY_UNIT, Parameters, own_inertias
from benchmarks.identification.fitting.regression import Regression, jackknife

TORQUE_CONSTANT = 0.15  # the share by which one may be wrong
_ZERO = 0.05  # rad by which a joint's zero may be wrong
_STANDARD_ERRORS = 2.5
_POSES = 64
_PRIOR_WIDENING = 10.0  # so that only the logs decide what is loose
_MAX_SPREAD = 0.25  # of the prior's standard deviation
_DIFFERENCE_STEP = 1e-6


class Uncertainty:
    """Shares are those of the worst pose. All but the last two take the logs' N·m as true.

    Attributes:
        inertias: (n,), shares of M's diagonal.
        logged_inertias: the same for its mean over the logged poses.
        gravity: (n,) in N·m.
        gravity_share: of g's RMS size.
        latency: s.
        loose: poorly determined parameters, such as "masses[0]".
        mass_matrix_error, gravity_error: shares that also allow for wrong torque constants.
    """

    def __init__(self, fit: Regression, x: Floats) -> None:
        samples = fit.samples
        parameters = samples.parameters
        arm = parameters.model(x).arm
        n = arm.n_links
        flaws = _miscalibration(
            lambda q: arm.inverse_dynamics(q, samples.dq, samples.ddq), samples.q
        )
        columns = np.dstack([samples.jacobian(x), flaws]) * fit.weights[..., None]
        shift, covariance = jackknife(
            samples.q,
            columns,
            fit.weights * samples.residuals(x),
            np.append(parameters.guessed - x, np.zeros(2 * n)),
            np.append(fit.widths.clip(min=1.0), np.ones(2 * n)),
        )
        poses = np.random.default_rng(0).uniform(*one_turn(arm), (_POSES, n))

        def bound(*slopes: Floats) -> Floats:
            """Of quantities with these slopes, by x and then by the first of the flaws."""
            joined = np.concatenate(slopes, axis=-1)
            used = slice(joined.shape[-1])
            variance = np.vecdot(joined @ covariance[used, used], joined).clip(min=0)
            return np.abs(joined @ shift[used]) + _STANDARD_ERRORS * np.sqrt(variance)

        def in_each_pose(quantity: Callable[[SerialArm, Floats], Floats]) -> Floats:
            by_x = parameters.slopes(lambda probe: quantity(probe, poses))
            return bound(by_x, _miscalibration(lambda q: quantity(arm, q), poses))

        mean = parameters.own_inertias @ x
        gravities = in_each_pose(SerialArm.gravity_torque)
        sizes = np.linalg.norm(arm.gravity_torque(poses), axis=1)
        size = np.linalg.norm(sizes) / _POSES**0.5
        if size <= 1e-9 * np.linalg.norm(arm.gravity) * mean.max():
            size = np.inf
        self.inertias = np.max(in_each_pose(own_inertias) / own_inertias(arm, poses), axis=0)
        self.logged_inertias = (
            bound(parameters.own_inertias, TORQUE_CONSTANT * np.diag(mean)) / mean
        )
        self.gravity = gravities.max(axis=0)
        self.gravity_share = np.linalg.norm(gravities, axis=1).max() / size
        self.latency = LATENCY_UNIT * bound(np.eye(len(x)))[-1]
        self.loose = tuple(_loose(parameters, x, np.concatenate(columns[..., : len(x)])))
        self.mass_matrix_error = float(self.inertias.max() + TORQUE_CONSTANT)
        self.gravity_error = float(self.gravity_share + TORQUE_CONSTANT * sizes.max() / size)


def _miscalibration(function: Callable[[Floats], Floats], q: Floats) -> Floats:
    """(poses, n, 2n): how torques change with each joint's torque constant, and with its zero."""
    here = function(q)
    ones = np.eye(q.shape[1])
    slopes = [(function(q + _DIFFERENCE_STEP * one) - here) / _DIFFERENCE_STEP for one in ones]
    return np.dstack([TORQUE_CONSTANT * here[..., None] * ones, _ZERO * np.dstack(slopes)])


def _loose(parameters: Parameters, x: Floats, rows: Floats) -> Iterator[str]:
    covariance = np.linalg.inv(rows.T @ rows + np.eye(len(x)) / _PRIOR_WIDENING**2)
    values = parameters.values(x)
    del values["offset"]
    moved = [parameters.values(y) for y in x + _DIFFERENCE_STEP * np.eye(len(x))]
    for name in values:
        for link, value in enumerate(values[name]):
            slopes = np.array([np.ravel(each[name][link] - value) for each in moved])
            if np.vdot(slopes, covariance @ slopes) > _MAX_SPREAD**2 * np.vdot(slopes, slopes):
                yield f"{name}[{link}]"
