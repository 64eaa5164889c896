"""Signs that a finite difference or a descent has gone wrong, read from the function's values."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
# Central differences along the coordinates, with a step for each: the values, (p, 2, outputs).
Measure = Callable[[Floats], Floats]

ACCURACY = 0.01  # a derivative with a larger relative error counts as unreliable
_SHORT, _WIDE, _WIDEST = 2e-4, 0.01, 0.3  # steps; the wide ones are shares of |x| or of 1
_LONGER = 4.37  # not round, so that two steps do not round alike


def slopes(pairs: Floats, steps: Floats) -> Floats:
    """The Jacobian, (outputs, p), from what a `Measure` gave."""
    return np.asarray((pairs[:, 0] - pairs[:, 1]).T / (2 * steps))


def is_unreliable(
    estimate: Floats, pairs: Floats, x: Floats, step: float, measure: Measure
) -> bool:
    """Whether `estimate`, (outputs, p), from `pairs`, (samples, 2, outputs), may be inaccurate."""
    if step <= _WIDE:
        pairs = pairs.astype(float)
        return _looks_coarse(pairs, x, step) and _longer_steps_disagree(
            estimate, pairs, x, step, measure
        )
    # Even longer steps would measure curvature, so judge by the values' precision alone.
    rounding_error, steepest = (
        np.spacing(np.abs(pairs)).max(axis=(0, 1)) / step,
        np.abs(estimate).max(axis=1),
    )
    return bool(np.any((steepest > 1e-9) & (rounding_error > 4 * ACCURACY * steepest)))


def _looks_coarse(pairs: Floats, x: Floats, step: float) -> bool:
    """Whether the values look rounded or noisy. Those of a smooth float64 function seldom do."""
    changes = np.abs(pairs[:, 0] - pairs[:, 1])
    bits = 2**10 * np.frexp(changes[changes > 0])[0]
    scatter = np.ptp(pairs.mean(axis=1), axis=0) if len(pairs) > 1 else np.inf
    return bool(
        np.any(
            np.abs(bits - bits.round()) < (1e-4 if step < _SHORT else 1e-7)
        )  # a difference with few significant bits
        or np.any(_resolution(pairs) > ACCURACY * changes.max(axis=0))
        or not (changes.any(axis=0).all() and changes.any(axis=1).all())
        or np.any(np.abs(x) * 2.0**-24 > ACCURACY * step)  # in case x is cast to float32
        # A caller who chose a long step already knows about the noise.
        or (step < _SHORT and np.any(scatter > 1e-3 * changes.max(axis=0)))
    )


def _longer_steps_disagree(
    estimate: Floats, pairs: Floats, x: Floats, step: float, measure: Measure
) -> bool:
    """Whether longer steps disagree, by more than the function's curvature explains."""
    centre, sizes = pairs[0].mean(axis=0), np.maximum(np.abs(x), 1)
    near = np.full(len(x), step * _LONGER ** (2 if step < _SHORT else 1))
    far = np.maximum(_WIDE * sizes, _LONGER * near)
    if not np.ptp(values := measure(far), axis=(0, 1)).any():
        values = measure(far := _WIDEST * sizes)
    check, wide = slopes(measure(near), near), slopes(values, far)
    check = np.where(np.abs(check) <= 1e-9 * np.abs(wide), wide, check)  # too short to tell
    # One-sided slopes are a scale for the errors even at a stationary point.
    steepest = np.abs((values - centre).T / far).max(axis=(1, 2))
    negligible = 1e-4 * steepest + np.minimum(1e-8 * np.abs(centre), 1e-6)
    curvature = 2 * np.abs(wide - check) * (near / far) ** 2
    allowed = ACCURACY * np.abs(check) + curvature + negligible[:, None]
    lost_in_rounding = (steepest == 0) & (np.abs(centre) > 1e5 * max(steepest.max(), 1))
    return bool(np.any(np.abs(check - estimate) > allowed) or lost_in_rounding.any())


def low_precision_jacobian(kind: np.dtype, x: Floats, measure: Measure) -> Floats | None:
    """The Jacobian by steps that suit float32 or float16, if two such steps agree."""
    if kind not in (np.float16, np.float32):
        return None
    steps = float(np.finfo(kind).eps) ** (1 / 3) * np.maximum(np.abs(x), 1)
    pairs = measure(steps)
    first, second = slopes(pairs, steps), slopes(measure(steps / 2.37), steps / 2.37)
    rounding_error = np.spacing(np.abs(pairs).astype(kind)).max(axis=1).T / (2 * steps)
    sizes = np.where(first == 0, np.abs(first).max(axis=1, keepdims=True), np.abs(first))
    return (
        first
        if np.all(np.maximum(np.abs(first - second), rounding_error) <= ACCURACY * sizes)
        else None
    )


def descent_warning(costs: Floats, x: Floats, c: float, stopped: bool) -> str | None:
    """What went wrong in a descent that ended at `x`, given its `costs`, (iterations, points)."""
    first, late = costs[0], costs[-(1 if stopped else min(max(len(costs) // 4, 1), 8)) :]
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
    if costs[-1].any() and not changes[-1].any():
        gap, signal = _resolution(costs)[-1].max(), max(changes.max(), 1e-6 * np.ptp(costs))
        if not np.ptp(costs) or (changes.any() and gap > 1e-3 * signal):
            return (
                f"The cost is {costs[-1, 0]:.6g} on both sides of x: it is flat there, or too "
                "coarse, as float32 may be. Raise `c`"
            )
    return None


def _resolution(values: Floats) -> Floats:
    """The gap to the next value, if all of `values` are of a narrow float or have few decimals."""
    with np.errstate(over="ignore"):
        kind = next(t for t in (np.float16, np.float32, np.float64) if np.all(values == t(values)))
        decimals = [10.0**-d for d in range(9) if np.all(np.round(values, d) == values)]
    return np.maximum(np.spacing(np.abs(values).astype(kind)).astype(float), max(decimals or [0]))
