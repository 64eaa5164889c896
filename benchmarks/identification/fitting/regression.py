"""The first fit, and often the last: robust regression of the logged torques on the motion."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from arm_envs.compiled.jit import Array, Floats
from benchmarks.identification.fitting.equation import (
    ARMATURE,
    BASIS,
    DAMPING,
    FRICTION,
    IDENTITY,
    LINK,
    OFFSET,
    THINNEST,
    Parameters,
    Samples,
)

_FIXED = 1e-6  # the prior's width for what stays at the guess
# The squared error, over the usual one, at which a sample keeps a quarter of its weight. Strict
# rounds shake off outliers. Tolerant ones then give fast motion, with its larger errors, its due.
_STRICT = 4.0
_TOLERANT = 32.0
_MOST_ROUNDS = {_STRICT: 20, _TOLERANT: 4}
_SETTLED = 0.05  # of the noise
# A real arm's errors are no white noise, and do not average out as a motion is repeated.
_MOST_INDEPENDENT = 100  # samples
_FINEST = 1e-4  # of a joint's torques: the lowest noise that is assumed
_LINK_WIDTHS = (0.02, 3.0)
_CLEAR = {ARMATURE: 2.5, OFFSET: 2.0}  # standard errors
_BARRIERS = 10.0 ** np.arange(14, -9, -1.0)
_MOST_STEPS = 200
_HALVINGS = 3


class Regression(NamedTuple):
    samples: Samples
    x: Floats
    weights: Floats  # (samples, n), of the residuals
    widths: Floats  # of the prior, for each entry of x
    surprise: Floats  # (samples,): the squared error, over the usual one

    def unexplained(self) -> Floats:
        """(n,): the share of each joint's torque, or 0 if the joint hardly ever moves."""
        squares = (self.weights * (1 - self.samples.rest)) ** 2
        missed = _mean(self.samples.residuals(self.x) ** 2, squares)
        moves = np.mean(self.samples.rest < 0.2, axis=0) > 0.02
        return moves * np.sqrt(missed / sum(_powers(self.samples, self.x, squares)))


def regress(samples: Samples, start: Floats | None = None) -> Regression:
    """Iteratively reweighted least squares, from the guess or from a `start` that already fits."""
    parameters = samples.parameters
    x = parameters.guessed if start is None else start
    widths = np.ones(len(parameters.guessed))
    noise, surprise = _noise(samples, x)
    independent = min(0.5, _MOST_INDEPENDENT / len(noise))  # the windows overlap, too
    for tolerance in (_STRICT, _TOLERANT) if start is None else (_TOLERANT,):
        for round_ in range(_MOST_ROUNDS[tolerance]):
            is_first = tolerance == _STRICT and not round_
            trust = _trust_by_leverage(samples) if is_first else 1 / (1 + surprise / tolerance) ** 2
            weights = samples.is_free * np.sqrt(independent * trust)[:, None] / noise
            columns = samples.jacobian(x) * weights[..., None]
            residuals = weights * samples.residuals(x)
            hessian, gradient = normal_equations(columns, residuals)
            gradient += hessian @ (x - parameters.guessed)
            gradient += np.sum(residuals**2, axis=0) @ _against_shrinking(samples, x, weights)
            if tolerance == _TOLERANT and not round_:
                is_link = parameters.kind == LINK
                widths[is_link] = _link_width(is_link, hessian, gradient)
                widths[_is_doubtful(samples, x, columns, residuals, widths)] = _FIXED
            x = solve(parameters, hessian, gradient, widths)
            before = noise.min(axis=0)
            noise, surprise = _noise(samples, x)
            if round_ and np.abs(noise.min(axis=0) / before - 1).max() < _SETTLED:
                break
    return Regression(samples, x, weights, widths, surprise)


def _trust_by_leverage(samples: Samples) -> Floats:
    """A glitch in an angle looks like a huge acceleration, which would drag a first fit along."""
    leverage = np.linalg.norm(samples.regressor, axis=2)
    return (2 * np.quantile(leverage, 0.8, axis=0) / leverage).clip(max=1).min(axis=1) ** 4


def _noise(samples: Samples, x: Floats) -> tuple[Floats, Floats]:
    """The error to expect of each residual in N·m, (samples, n), and each sample's surprise."""
    residuals = samples.residuals(x)
    torques = samples.parameters.torques
    # A long rest has no error, and must not make all motion look like outliers.
    counts = samples.is_free * ((1 - samples.rest) ** 4 + 1e-6) + 1e-12
    median = np.quantile(np.abs(residuals), 0.5, axis=0, weights=counts, method="inverted_cdf")
    friction = samples.parameters.values(x)["friction"] + 0.015 * torques
    noise = np.hypot(1.5 * median + _FINEST * torques, friction * samples.rest**2)
    return noise, np.mean((samples.is_free * residuals / noise) ** 2, axis=1)


def _mean(values: Floats, weights: Floats) -> Floats:
    return np.average(values, axis=0, weights=weights + 1e-100)


def _powers(samples: Samples, x: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The mean squares, (n,), of the logged torque's changes and of each joint's own M·q̈."""
    parameters = samples.parameters
    torques = samples.torques()
    logged = _mean((torques - _mean(torques, weights)) ** 2, weights)
    inertial = _mean(samples.ddq**2, weights) * (parameters.own_inertias @ x) ** 2
    return logged + (_FINEST * parameters.torques) ** 2, inertial


def _against_shrinking(samples: Samples, x: Floats, weights: Floats) -> Floats:
    """A massless link fits a joint without torque exactly, so plain regression makes links light.

    Where a joint's error is as large as its torque, it therefore counts relative to the `_powers`.
    This is the slope of half the logarithm of their sum, (n, size of x).
    """
    logged, inertial = _powers(samples, x, weights**2)
    share = np.minimum(_mean(samples.residuals(x) ** 2, weights**2) / logged, 1.0)
    own = samples.parameters.own_inertias
    return (share * inertial / (logged + inertial) / (own @ x))[:, None] * own


def _link_width(is_link: Array, hessian: Floats, gradient: Floats) -> float:
    """Trust the guess's links as far as the logs bear them out, by MacKay's evidence updates.

    So a good model file also fixes what the logs barely show, and a poor one is not in the way.
    """
    width = 1.0
    for _ in range(8):
        covariance = np.linalg.inv(hessian + np.diag(np.where(is_link, width**-2, 1.0)))
        determined = max(np.sum(1 - covariance.diagonal()[is_link] / width**2), 1e-9)
        change = np.linalg.norm((covariance @ gradient)[is_link])
        width = np.clip(change / determined**0.5, *_LINK_WIDTHS)
    return width


def _is_doubtful(
    samples: Samples, x: Floats, columns: Floats, residuals: Floats, widths: Floats
) -> Array:
    """The offsets, and the armatures, unless some joint's clearly differs from the guess.

    In slow motion these would take up whatever the model lacks, and be traded against gravity.
    """
    kind = samples.parameters.kind
    to_guess = samples.parameters.guessed - x
    shift, covariance = jackknife(samples.q, columns, residuals, to_guess, widths)
    scores = np.abs(shift - to_guess) / np.sqrt(covariance.diagonal())
    return np.isin(kind, [each for each in _CLEAR if scores[kind == each].max() < _CLEAR[each]])


def solve(parameters: Parameters, hessian: Floats, gradient: Floats, widths: Floats) -> Floats:
    """Minimise ½·dᵀ·hessian·d − gradientᵀ·d plus the prior, for d = x − the guess. Returns x.

    `widths` are the prior's standard deviations, one for each entry of x.

    The prior of a link whose pseudo-inertia changes by Z is tr Z − log det(I + Z), which is ½·|Z|²
    near the guess. That of any other parameter is Gaussian. Over the arms that are physically
    possible the problem is convex, so it has one solution, whatever the guess. Newton's method
    finds it, inside log barriers whose weight falls toward zero.
    """
    guess = parameters.guessed
    links = parameters.links
    kind = parameters.kind
    positive = np.flatnonzero(np.isin(kind, [ARMATURE, DAMPING, FRICTION]))
    room = _matrices(guess[links]) - THINNEST / 2 * np.eye(4)
    hessian = hessian + np.diag((kind != LINK) / widths**2)
    link_weight = 1 / widths[0] ** 2
    gradient = gradient.copy()
    gradient[links] -= link_weight * np.tile(IDENTITY, len(room))

    def blocks(d: Floats, barrier: float) -> list[tuple[float, Floats]]:
        change = _matrices(d[links])
        return [(link_weight, np.eye(4) + change), (barrier, room + change)]

    def log_terms(d: Floats, barrier: float) -> float:
        sizes = [(weight, np.linalg.eigvalsh(each)) for weight, each in blocks(d, barrier)]
        sizes.append((barrier, (guess + d)[positive]))
        if min(each.min() for _, each in sizes) <= 0:
            return np.inf
        return -sum(weight * np.log(each).sum() for weight, each in sizes)

    def newton_step(d: Floats, barrier: float, last: float) -> Floats | None:
        """The curvature is that of the `last` barrier, or else a weaker one's steps would jam."""
        smooth = hessian @ d - gradient
        slope = smooth.copy()
        curvature = hessian.copy()
        for (weight, matrices), bend in zip(blocks(d, barrier), (link_weight, last), strict=True):
            turned = np.linalg.inv(matrices)[:, None] @ BASIS
            slope[links] -= weight * np.einsum("nkaa->nk", turned).ravel()
            squares = np.einsum("niab,njba->nij", turned, turned)
            curvature[links, links] += bend * block_diag(*squares)
        slope[positive] -= barrier / (guess + d)[positive]
        curvature[positive, positive] += last / (guess + d)[positive] ** 2
        scale = np.sqrt(curvature.diagonal())
        step = -np.linalg.solve(curvature / scale / scale[:, None], slope / scale) / scale
        before = log_terms(d, barrier)
        while -slope @ step > 0.1 * barrier:
            change = step @ (smooth + hessian @ step / 2) + log_terms(d + step, barrier) - before
            if change < 0.1 * slope @ step:
                return step
            step = step / 2
        return None

    d = np.zeros(len(guess))
    d[positive] = 0.1 * widths[positive]
    # A barrier that starts far weaker than the data lets Newton's steps jam against it.
    most_gain = gradient @ np.linalg.solve(hessian + link_weight * np.eye(len(d)), gradient)
    for barrier in _BARRIERS[max(most_gain, 1.0) >= _BARRIERS]:
        for last in [10 * barrier] + [barrier] * _MOST_STEPS:
            if (step := newton_step(d, barrier, last)) is not None:
                d = d + step
            elif last == barrier:
                break
    return guess + d


def _matrices(entries: Floats) -> Floats:
    return np.einsum("nk,kab->nab", entries.reshape(-1, 10), BASIS)


def jackknife(
    q: Floats, columns: Floats, residuals: Floats, to_guess: Floats, widths: Floats
) -> tuple[Floats, Floats]:
    """The d that minimises |columns·d − residuals|² + |(d − to_guess)/widths|², and its covariance.

    The poses `q` and the `residuals` are (samples, n), and `columns` is (samples, n, size of d).

    The errors are not white noise, so the covariance comes from refits that each leave out one
    region of the poses. Regions serve better than spans of time, because a flaw such as gear ripple
    comes back whenever a motion is repeated.
    """
    regions: list[Array] = [np.arange(len(q))]
    for _ in range(_HALVINGS):  # each along the angle that varies most in it
        ordered = [each[q[each, q[each].std(axis=0).argmax()].argsort()] for each in regions]
        regions = [half for each in ordered for half in np.array_split(each, 2)]
    parts = (normal_equations(columns[each], residuals[each]) for each in regions)
    hessians, gradients = zip(*parts, strict=True)
    hessian = sum(hessians, np.diag(widths**-2.0))
    gradient = sum(gradients, to_guess / widths**2)
    refits = np.linalg.solve(hessian - hessians, (gradient - gradients)[..., None])[..., 0]
    # The refits all agree on what no part of the logs shows, and the first term covers that.
    covariance = np.linalg.inv(hessian) + (len(refits) - 1) * np.cov(refits.T, bias=True)
    return np.linalg.solve(hessian, gradient).astype(float), covariance


def normal_equations(columns: Floats, residuals: Floats) -> tuple[Floats, Floats]:
    """The hessian and the gradient of a fit of `columns`, (samples, n, size), to `residuals`."""
    rows = columns.reshape(-1, columns.shape[-1])
    return rows.T @ rows, rows.T @ residuals.ravel()
