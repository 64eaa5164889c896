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

_BARRIERS = 10.0 ** np.arange(4, -9, -2)
_MOST_STEPS = 50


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

    def newton_step(d: Floats, barrier: float) -> Floats | None:
        smooth = hessian @ d - gradient
        slope, curvature = smooth.copy(), hessian.copy()
        for weight, matrices in blocks(d, barrier):
            turned = np.linalg.inv(matrices)[:, None] @ BASIS
            slope[links] -= weight * np.trace(turned, axis1=2, axis2=3).ravel()
            squares = turned.reshape(-1, 10, 16) @ turned.mT.reshape(-1, 10, 16).mT
            curvature[links, links] += weight * block_diag(*squares)
        slope[positive] -= barrier / (guess + d)[positive]
        curvature[positive, positive] += barrier / (guess + d)[positive] ** 2
        scale = np.sqrt(curvature.diagonal())
        step = -np.linalg.solve(curvature / scale / scale[:, None], slope / scale) / scale
        before = log_terms(d, barrier)
        while -slope @ step > 0.1 * barrier:
            change = step @ (smooth + hessian @ step / 2) + log_terms(d + step, barrier) - before
            if change < 0.1 * slope @ step:
                return np.asarray(step)
            step = step / 3
        return None

    d = np.zeros(len(guess))
    d[positive] = 0.1 * widths[positive]
    for barrier in _BARRIERS:
        for _ in range(_MOST_STEPS):
            if (step := newton_step(d, barrier)) is None:
                break
            d = d + step
    return guess + d


def _matrices(entries: Floats) -> Floats:
    return (entries.reshape(-1, 10) @ BASIS.reshape(10, 16)).reshape(-1, 4, 4)
