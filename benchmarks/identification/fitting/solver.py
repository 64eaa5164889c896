"""Least squares with a prior, over the arms that are physically possible.

The prior of a link whose pseudo-inertia changes by Z is tr Z − log det(I + Z), which is ½·|Z|² near
the guess. That of any other parameter is Gaussian. The problem is convex, so it has one solution,
whatever the guess. Newton's method finds it, inside log barriers whose weight falls toward zero.
"""

import numpy as np
from scipy.linalg import block_diag

from arm_envs.compiled.jit import Floats
from benchmarks.identification.fitting.parameters import (
    ARMATURE,
    BASIS,
    DAMPING,
    FRICTION,
    LINK,
    THINNEST,
    Parameters,
)

_BARRIERS = 10.0 ** np.arange(14, -9, -1.0)
_MOST_STEPS = 200


def solve(parameters: Parameters, hessian: Floats, gradient: Floats, widths: Floats) -> Floats:
    """Minimise ½·dᵀ·hessian·d − gradientᵀ·d plus the prior, for d = x − the guess. Returns x.

    `widths` are the prior's standard deviations, one for each entry of x.
    """
    guess, links, kind = parameters.guessed, parameters.links, parameters.kind
    positive = np.flatnonzero(np.isin(kind, [ARMATURE, DAMPING, FRICTION]))
    room = _matrices(guess[links]) - THINNEST / 2 * np.eye(4)
    hessian = hessian + np.diag((kind != LINK) / widths**2)
    link_weight, gradient = 1 / widths[0] ** 2, gradient.copy()
    gradient[links] -= link_weight * np.tile(np.trace(BASIS, axis1=1, axis2=2), len(room))

    def blocks(d: Floats, barrier: float) -> list[tuple[float, Floats]]:
        change = _matrices(d[links])
        return [(link_weight, np.eye(4) + change), (barrier, room + change)]

    def log_terms(d: Floats, barrier: float) -> float:
        sizes = [(weight, np.linalg.eigvalsh(each)) for weight, each in blocks(d, barrier)]
        sizes.append((barrier, (guess + d)[positive]))
        if min(each.min() for _, each in sizes) <= 0:
            return np.inf
        return -float(sum(weight * np.log(each).sum() for weight, each in sizes))

    def newton_step(d: Floats, barrier: float, last: float) -> Floats | None:
        """The curvature is that of the `last` barrier, or else a weaker one's steps would jam."""
        smooth = hessian @ d - gradient
        slope, curvature = smooth.copy(), hessian.copy()
        for (weight, matrices), bend in zip(blocks(d, barrier), (link_weight, last), strict=True):
            turned = np.linalg.inv(matrices)[:, None] @ BASIS
            slope[links] -= weight * np.trace(turned, axis1=2, axis2=3).ravel()
            squares = turned.reshape(-1, 10, 16) @ turned.mT.reshape(-1, 10, 16).mT
            curvature[links, links] += bend * block_diag(*squares)
        slope[positive] -= barrier / (guess + d)[positive]
        curvature[positive, positive] += last / (guess + d)[positive] ** 2
        scale = np.sqrt(curvature.diagonal())
        step = -np.linalg.solve(curvature / scale / scale[:, None], slope / scale) / scale
        before = log_terms(d, barrier)
        while -slope @ step > 0.1 * barrier:
            change = step @ (smooth + hessian @ step / 2) + log_terms(d + step, barrier) - before
            if change < 0.1 * slope @ step:
                return np.asarray(step)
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
    return (entries.reshape(-1, 10) @ BASIS.reshape(10, 16)).reshape(-1, 4, 4)
