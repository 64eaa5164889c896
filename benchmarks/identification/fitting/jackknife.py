"""A linear fit's covariance when its errors are not white noise, from refits on parts of the logs.

Each refit leaves out one region of the poses. Regions serve better than spans of time, because a
flaw such as gear ripple comes back whenever a motion is repeated.
"""

import numpy as np

from arm_envs.compiled.jit import Array, Floats

_HALVINGS = 3


def jackknife(
    q: Floats, columns: Floats, residuals: Floats, to_guess: Floats, widths: Floats
) -> tuple[Floats, Floats]:
    """The d that minimises |columns·d − residuals|² + |(d − to_guess)/widths|², and its covariance.

    The poses `q` and the `residuals` are (samples, n), and `columns` is (samples, n, size of d).
    """
    hessians, gradients = [], []
    for region in _regions(q):
        rows = columns[region].reshape(-1, len(widths))
        hessians.append(rows.T @ rows)
        gradients.append(rows.T @ residuals[region].ravel())
    hessian, gradient = sum(hessians, np.diag(widths**-2.0)), sum(gradients, to_guess / widths**2)
    refits = np.linalg.solve(hessian - hessians, (gradient - gradients)[..., None])[..., 0]
    # The refits all agree on what no part of the logs shows, and the first term covers that.
    covariance = np.linalg.inv(hessian) + (len(refits) - 1) * np.cov(refits.T, bias=True)
    return np.asarray(np.linalg.solve(hessian, gradient), float), covariance


def _regions(q: Floats) -> list[Array]:
    """The samples, halved again and again along the angle that varies most."""
    regions: list[Array] = [np.arange(len(q))]
    for _ in range(_HALVINGS):
        ordered = [each[q[each, q[each].std(axis=0).argmax()].argsort()] for each in regions]
        regions = [half for each in ordered for half in np.array_split(each, 2)]
    return regions
