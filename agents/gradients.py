"""Derivatives and minimisation from function values alone, for any Python function.

The directions, the estimates and the descent are the very code that the controllers compile.
"""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from agents.solvers import descent, estimation
from agents.solvers.directions import KINDS, fill_directions, orthogonalize_row
from arm_envs import checks

__all__ = ["Result", "basis_weights", "directions", "fdsa", "gram_schmidt", "jacobian", "spsa"]

Floats = NDArray[np.float64]
_MAX_SIZE = 10**6
_MAX_ENTRIES = 10**9  # in a matrix of directions, or a path
_MAX_SEED = 2**63 - 1


class Result(NamedTuple):
    """The outcome of `spsa` or `fdsa`. The cost at `x` itself is never evaluated."""

    x: Floats  # (p,), the last iterate
    path: Floats  # (iterations + 1, p), from the start on
    evaluations: int
    iterations: int
    converged: bool  # x stopped moving before the iteration limit


def directions(
    kind: Literal["coordinate", "sign", "orthogonal"],
    size: int,
    samples: int | None = None,
    seed: int = 0,
) -> Floats:
    """Perturbation directions ΔX, (samples, size), for `jacobian`.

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
    """
    point = _point("x", x)
    size = len(point)
    rows = np.eye(size) if directions is None else _matrix("directions", directions, size)
    if len(rows) < size:
        raise ValueError(f"Too few directions: {size} parameters need {size}; got {len(rows)}")
    if not estimation.factor_gram(rows, 0.0, gram := np.empty((size, size))):
        raise ValueError(
            f"The directions are dependent: they span fewer than {size} dimensions. "
            "Draw more of them, or use orthogonal ones"
        )
    c, points = checks.number("c", c, 0, above=True), np.empty((2 * len(rows), size))
    if np.any(point + c == point):
        raise ValueError(f"c={c:g} is too small to change x={point}: raise c")
    estimation.straddle(point, rows, c, points)
    values = [_value(function, each) for each in points]
    if len({value.shape for value in values}) > 1:
        raise ValueError("The function must return the same shape at every point")
    estimate = np.empty((values[0].size, size))
    estimation.project(np.reshape(values, (len(points), -1)), rows, c, estimate)
    estimation.solve_gram(gram, estimate)
    return estimate.reshape(*values[0].shape, size)


def spsa(
    cost: Callable[[Floats], float],
    x0: ArrayLike,
    *,
    a: float = 0.1,
    A: float = 1.0,
    c: float = 0.01,
    iterations: int = 100,
    tolerance: float = 0.0,
    bounds: tuple[ArrayLike, ArrayLike] | None = None,
    seed: int = 0,
) -> Result:
    """Minimise `cost` from `x0`, (p,), with 2 evaluations an iteration.

    Args:
        a, A: iteration k steps by a / (A + k + 1)^0.602 times the estimated gradient.
        c: it perturbs by c / (k + 1)^0.101. With a noisy cost, take about the noise's spread.
        iterations: the limit.
        tolerance: stop once no entry moves by this much, for 8 iterations in a row.
        bounds: (lower, upper), each a number or (p,). No evaluation falls outside them.
        seed: fixes the ±1 directions.
    """
    return _minimize(cost, x0, descent.Schedule(a, A, c, iterations, tolerance, True), bounds, seed)


def fdsa(
    cost: Callable[[Floats], float],
    x0: ArrayLike,
    *,
    a: float = 0.1,
    A: float = 1.0,
    c: float = 0.01,
    iterations: int = 100,
    tolerance: float = 0.0,
    bounds: tuple[ArrayLike, ArrayLike] | None = None,
) -> Result:
    """As `spsa`, but with 2·p evaluations an iteration, and it stops at the first still one."""
    return _minimize(cost, x0, descent.Schedule(a, A, c, iterations, tolerance, False), bounds, 0)


def gram_schmidt(vectors: ArrayLike, normalize: bool = False) -> Floats:
    """Orthogonal rows, (k, p), of which the first i span what the first i of `vectors` span."""
    basis = _matrix("vectors", vectors)
    scales = 2.0 ** np.frexp(np.abs(basis).max(axis=1, keepdims=True))[1]  # so squares stay finite
    basis /= scales
    for i in range(len(basis)):
        if not orthogonalize_row(basis, i, bool(normalize)):
            raise ValueError(f"The vectors are dependent: number {i} adds no new direction")
    return basis if normalize else basis * scales


def basis_weights(basis: ArrayLike, vector: ArrayLike) -> Floats:
    """⟨uⱼ, v⟩ / ‖uⱼ‖² for `basis`'s orthogonal rows uⱼ: `weights @ basis` is v's projection."""
    rows = _matrix("basis", basis)
    lengths = np.linalg.norm(rows, axis=1)
    if not np.all(lengths) or not np.allclose(
        rows @ rows.T / np.outer(lengths, lengths), np.eye(len(rows)), atol=1e-4
    ):
        raise ValueError("The basis must have orthogonal, nonzero rows: use gram_schmidt on it")
    return np.asarray(checks.vectors("vector", vector, rows.shape[1]) @ rows.T / lengths**2)


def _minimize(cost: Any, x0: ArrayLike, given: descent.Schedule, bounds: Any, seed: int) -> Result:
    theta = _point("x0", x0)
    schedule = descent.Schedule(
        checks.number("a", given.a, 0, above=True),
        checks.number("A", given.A, 0),
        checks.number("c", given.c, 0, above=True),
        checks.integer("iterations", given.iterations, 1, _MAX_ENTRIES // len(theta)),
        checks.number("tolerance", given.tolerance, 0),
        given.simultaneous,
    )
    limits, key = _limits(bounds, theta), checks.integer("seed", seed, 0, _MAX_SEED)
    path = np.empty((schedule.iterations + 1, len(theta)))
    path[0] = theta

    def evaluate(_: None, points: Floats, values: Floats) -> None:
        for i, point in enumerate(np.clip(points, *limits)):  # against rounding at the bounds
            if (value := _value(cost, point)).size != 1:
                raise ValueError(f"The cost must be one number; got the shape {value.shape}")
            values[i] = value.item()

    done, converged = descent.descend(evaluate, None, theta, limits, schedule, key, path[1:])
    evaluations = 2 * done * (1 if schedule.simultaneous else len(theta))
    return Result(theta, path[: done + 1].copy(), evaluations, done, bool(converged))


def _limits(bounds: Any, start: Floats) -> Floats:
    try:
        lower, upper = (-np.inf, np.inf) if bounds is None else bounds
        limits = np.array([np.broadcast_to(each, start.shape) for each in (lower, upper)], float)
    except (TypeError, ValueError):
        raise ValueError(f"bounds must be (lower, upper), each 1 or {len(start)} numbers") from None
    if not np.all(limits[0] < limits[1]):
        raise ValueError("bounds must be (lower, upper), with each lower bound below its upper one")
    if np.any(np.clip(start, *limits) != start):
        raise ValueError(f"x0 must lie within the bounds; got {start}")
    return limits


def _value(function: Any, point: Floats) -> Floats:
    value = checks.real_array("The function's value", function(point.copy())).astype(float)
    if not np.isfinite(value).all():
        kind = "NaN" if np.isnan(value).any() else "infinity"
        raise ValueError(f"The function returned {kind} at {point}. If it ran away, lower `a`")
    return value


def _point(name: str, value: ArrayLike) -> Floats:
    array = checks.real_array(name, value)
    if array.ndim != 1 or not array.size:
        raise ValueError(f"{name} must be a flat list of numbers; got the shape {array.shape}")
    return checks.vectors(name, array, len(array))


def _matrix(name: str, value: ArrayLike, columns: int | None = None) -> Floats:
    array = checks.real_array(name, value)
    if array.ndim != 2 or not array.size:
        raise ValueError(f"{name} must have a vector in each row; got the shape {array.shape}")
    return checks.vectors(name, array, columns or array.shape[1])
