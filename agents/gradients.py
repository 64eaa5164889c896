"""Derivatives and minimisation from function values alone, for any Python function.

The directions and the descent use the same code as the compiled controllers.
"""

import warnings
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from agents.solvers.descent import GAMMA, Schedule, descend
from agents.solvers.differences import DEPENDENT, KINDS, fill_directions
from arm_envs import checks
from arm_envs.compiled.jit import Floats

__all__ = ["Result", "basis_weights", "directions", "fdsa", "gram_schmidt", "jacobian", "spsa"]

_MAX_SIZE = 10**6
_MAX_ENTRIES = 10**9  # in a matrix of directions, or a path
_MAX_SEED = 2**63 - 1
_ACCURACY = 0.01  # a derivative with a larger relative error counts as unreliable
_ILL_CONDITIONED = 1e10  # directions with a larger condition number count as dependent
_FLAT = 1e-4  # a smaller slope is held to the accuracy of this one


class Result(NamedTuple):
    """This is what `spsa` and `fdsa` return.

    Attributes:
        x: the last iterate, (p,).
        path: every iterate from the start on, (iterations + 1, p).
        evaluations, iterations: how many were taken.
        converged: whether x stopped moving before the limit on iterations, with no warning.
    """

    x: Floats
    path: Floats
    evaluations: int
    iterations: int
    converged: bool


def directions(
    kind: Literal["coordinate", "sign", "orthogonal"],
    size: int,
    samples: int | None = None,
    seed: int = 0,
) -> Floats:
    """Return the directions of perturbation ΔX, (samples, size), for `jacobian`.

    "coordinate" is the identity (FDSA), and "orthogonal" is ±1 rows made orthonormal: both have
    `size` rows. "sign" has random ±1 entries (SPSA), and by default 2·size + 2 rows.
    """
    checks.choice("kind", kind, KINDS)
    checks.integer("size", size, 1, _MAX_SIZE)
    if samples is None:
        samples = 2 * size + 2 if kind == "sign" else size
    if kind != "sign" and samples != size:
        raise ValueError(f"There are exactly {size} {kind} directions; got samples={samples}")
    matrix = np.empty((checks.integer("samples", samples, 1, _MAX_ENTRIES // size), size))
    fill_directions(matrix, KINDS.index(kind), checks.integer("seed", seed, 0, _MAX_SEED), 0)
    return matrix


def jacobian(
    function: Callable[[Floats], ArrayLike],
    x: ArrayLike,
    directions: ArrayLike | None = None,
    c: float = 1e-5,
) -> Floats:
    """Estimate ∂function/∂x, (outputs, p), or the gradient of a scalar function, (p,).

    Takes central differences of size `c` along each row of `directions`, (samples, p), which are
    the coordinates by default, and fits them by least squares: 2 evaluations for each row.

    The default `c` suits float64. It warns if `c` is too short for the type of the values.
    """
    point = _array("x", x, 1)
    size = len(point)
    rows = np.eye(size) if directions is None else _array("directions", directions, 2, size)
    if len(rows) < size:
        raise ValueError(f"Too few directions: {size} parameters need {size}; got {len(rows)}")
    if np.linalg.cond(rows) > _ILL_CONDITIONED:
        raise ValueError(
            f"The directions are dependent: they span fewer than {size} dimensions. "
            "Draw more of them, or use orthogonal ones"
        )
    c = checks.number("c", c, 0, above=True)
    if np.any(point + c == point):
        raise ValueError(f"c={c:g} is too small to change x={point}: raise c")
    found = [_value(function, point + sign * c * row) for row in rows for sign in (1, -1)]
    if len({value.shape for value in found}) > 1:
        raise ValueError("The function must return the same shape at every point")
    values = np.array(found)
    columns = values.reshape(len(found), found[0].size).astype(float)
    estimate = np.linalg.lstsq(rows, (columns[::2] - columns[1::2]) / (2 * c))[0].T

    sizes = np.abs(columns).max(axis=0) + np.abs(estimate) @ np.abs(point)  # x is rounded too
    rounding_error = _precision(values) * sizes / (2 * c * np.abs(rows).max())
    if np.any(rounding_error > _ACCURACY * np.abs(estimate).max(axis=1, initial=_FLAT)):
        warnings.warn(
            f"This Jacobian may be wrong: steps of c={c:g} are too short for the rounding of "
            f"these {values.dtype} values. Raise c",
            stacklevel=2,
        )
    return estimate.reshape(*values.shape[1:], size)


def spsa(
    cost: Callable[[Floats], float],
    x0: ArrayLike,
    *,
    a: float = 0.1,
    A: float = 1.0,
    c: float = 0.01,
    iterations: int = 100,
    tolerance: float = 0.0,
    bounds: Any = None,
    seed: int = 0,
) -> Result:
    """Minimise `cost` from `x0`, (p,), with 2 evaluations an iteration.

    Args:
        a, A: iteration k steps by a / (A + k + 1)^0.602 times the estimated gradient.
        c: it perturbs by c / (k + 1)^0.101. With a noisy cost, take about the noise's spread.
        iterations: the limit.
        tolerance: stop once no entry moves by this much, for 8 iterations in a row.
        bounds: the tuple (lower, upper), each a number or (p,); or SciPy's `Bounds`. None is no
            bound. No evaluation falls outside them.
        seed: fixes the ±1 directions.

    It warns if the descent diverges, or stalls because the cost's resolution is too coarse for `c`.
    """
    return _minimize(cost, x0, Schedule(a, A, c, iterations, tolerance, True, 0), bounds, seed)


def fdsa(
    cost: Callable[[Floats], float],
    x0: ArrayLike,
    *,
    a: float = 0.1,
    A: float = 1.0,
    c: float = 0.01,
    iterations: int = 100,
    tolerance: float = 0.0,
    bounds: Any = None,
) -> Result:
    """Minimise as `spsa` does, but by finite differences, with 2·p evaluations an iteration.

    One step below `tolerance` stops it.
    """
    return _minimize(cost, x0, Schedule(a, A, c, iterations, tolerance, False, 0), bounds, 0)


def gram_schmidt(vectors: ArrayLike, normalize: bool = False) -> Floats:
    """Return orthogonal rows, (k, p), whose first i span what the first i of `vectors` span."""
    rows = _array("vectors", vectors, 2)
    basis, weights = np.linalg.qr(rows.T)
    lengths = weights.diagonal()
    for i, row in enumerate(rows):
        if i == len(lengths) or abs(lengths[i]) <= DEPENDENT * np.abs(row).max():
            raise ValueError(f"The vectors are dependent: number {i} adds no new direction")
    return (basis * (np.sign(lengths) if normalize else lengths)).T


def basis_weights(basis: ArrayLike, vector: ArrayLike) -> Floats:
    """Return ⟨uⱼ, v⟩ / ‖uⱼ‖² for each orthogonal row uⱼ, so that `weights @ basis` projects v."""
    rows = _array("basis", basis, 2)
    lengths = np.linalg.norm(rows, axis=1)
    if not np.all(lengths) or not np.allclose(
        rows @ rows.T / np.outer(lengths, lengths), np.eye(len(rows)), atol=1e-4
    ):
        raise ValueError("The basis must have orthogonal, nonzero rows: use gram_schmidt on it")
    return checks.vectors("vector", vector, rows.shape[1]) @ rows.T / lengths**2


def _minimize(cost: Any, x0: ArrayLike, given: Schedule, bounds: Any, seed: int) -> Result:
    theta = _array("x0", x0, 1)
    schedule = Schedule(
        checks.number("a", given.a, 0, above=True),
        checks.number("A", given.A, 0),
        checks.number("c", given.c, 0, above=True),
        checks.integer("iterations", given.iterations, 1, _MAX_ENTRIES // len(theta)),
        checks.number("tolerance", given.tolerance, 0),
        given.simultaneous,
        given.tries,
    )
    limits = _limits(bounds, theta)
    key = checks.integer("seed", seed, 0, _MAX_SEED)
    path = np.empty((schedule.iterations + 1, len(theta)))
    path[0] = theta

    costs: list[NDArray[Any]] = []

    def cost_at(point: Floats) -> NDArray[Any]:
        if (value := _value(cost, point, ". If it ran away, lower `a`")).size != 1:
            raise ValueError(f"The cost must be one number; got the shape {value.shape}")
        return value.reshape(())

    def evaluate(_: None, points: Floats, values: Floats) -> None:
        inside = np.clip(points, *limits)  # against rounding
        costs.append(np.array([cost_at(point) for point in inside]))
        values[:, 0] = costs[-1]

    done, stopped = descend(evaluate, None, theta, limits, schedule, key, path[1:])
    evaluations = done * len(costs[0])
    last_c = schedule.c / done**GAMMA
    if stopped and done == 1 and not np.ptp(costs):  # tell a minimum from a flat region
        costs.append(np.full(len(costs[0]), cost_at(theta)))
        evaluations += 1
    if warning := _descent_warning(np.array(costs), theta, last_c, stopped):
        warnings.warn(warning, stacklevel=3)
    return Result(theta, path[: done + 1].copy(), evaluations, done, bool(stopped and not warning))


def _descent_warning(values: NDArray[Any], x: Floats, c: float, stopped: bool) -> str | None:
    """What went wrong in a descent that ended at `x`, given its costs, (iterations, points)."""
    costs = values.astype(float)
    first = costs[0]
    late = costs[-(1 if stopped else min(max(len(costs) // 4, 1), 8)) :]
    noise = 0.0 if stopped else min(np.ptp(first), np.ptp(late))
    if late.min() > first.max() + 10 * noise:
        return (
            f"The descent went uphill: the cost rose from {first.mean():.3g} to {late.mean():.3g}. "
            "If it ran away, lower `a`"
        )
    if np.any(np.spacing(np.abs(x)) > c):
        return (
            f"x is of size {np.abs(x).max():.3g}, which a perturbation of {c:.3g} cannot change. "
            "If it ran away, lower `a` or give bounds. If not, raise `c`"
        )
    changes = np.abs(costs[:, ::2] - costs[:, 1::2])
    signal = max(changes.max(), 1e-6 * np.ptp(costs))
    if not changes[-1].any() and _precision(values) * np.abs(costs[-1]).max() > 1e-3 * signal:
        return (
            f"The cost is {costs[-1, 0]:.6g} on both sides of x: it is flat there, or too "
            "coarse, as float32 may be. Raise `c`"
        )
    return None


def _precision(values: NDArray[Any]) -> float:
    """The relative rounding error of their type."""
    return float(np.finfo(values.dtype if values.dtype.kind == "f" else float).eps)


def _limits(bounds: Any, start: Floats) -> Floats:
    """Lower and upper bounds, (2, p)."""
    if hasattr(bounds, "lb"):
        bounds = bounds.lb, bounds.ub
    wrong = ValueError(
        f"bounds must be a tuple (lower, upper), each 1 or {len(start)} numbers, with each lower "
        "bound below its upper one. For a (low, high) for each parameter, give tuple(zip(*pairs))"
    )
    if not isinstance(bounds, tuple | None):  # with 2 parameters, pairs would be misread
        raise wrong
    try:
        limits = np.empty((2, len(start)))
        for row, side, end in zip(limits, bounds or (None, None), (-np.inf, np.inf), strict=True):
            row[:] = [end if each is None else each for each in np.ravel(side)]
    except (TypeError, ValueError):
        raise wrong from None
    if not np.all(limits[0] < limits[1]):
        raise wrong
    if np.any(np.clip(start, *limits) != start):
        raise ValueError(f"x0 must lie within the bounds; got {start}")
    return limits


def _value(function: Any, point: Floats, advice: str = "") -> NDArray[Any]:
    """A copy, since a function may fill the same array each time."""
    value = checks.real_array("The function's value", function(point.copy())).copy()
    if not np.isfinite(value).all():
        kind = "NaN" if np.isnan(value).any() else "infinity"
        raise ValueError(f"The function returned {kind} at {point}{advice}")
    return value


def _array(name: str, value: ArrayLike, ndim: int, columns: int | None = None) -> Floats:
    array = checks.real_array(name, value)
    if array.ndim != ndim or not array.size:
        wanted = "be a flat list of numbers" if ndim == 1 else "have a vector in each row"
        raise ValueError(f"{name} must {wanted}; got the shape {array.shape}")
    return checks.vectors(name, array, columns or array.shape[-1])
