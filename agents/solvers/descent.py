"""Stochastic approximation (Spall, 1998): one loop for SPSA and FDSA, compiled or in Python.

    θ ← θ - aₖ·ĝ        aₖ = a / (A + k + 1)^0.602        cₖ = c / (k + 1)^0.101

    ĝ = Σ Δ·(f(θ + cₖ·Δ) - f(θ - cₖ·Δ)) / 2cₖ

SPSA's sum has one direction Δ, whose entries are ±1 at random. FDSA's has one along each axis.

Fixed gains leap through a steep penalty. So with `tries`, a descent takes only steps that lower the
cost, and scales the gain down after one that fails and up after one that succeeds.
"""

import math
from typing import Any, NamedTuple

from agents.solvers.differences import COORDINATE, SIGN, Evaluate, fill_directions, project_slopes
from arm_envs.compiled.jit import Array, compiled
from arm_envs.compiled.small import empty, store

ALPHA = 0.602
GAMMA = 0.101
_SHRINK = 0.25
_FLATTEST = 0.01  # of the greatest curvature
_LEAP = 0.25  # of the bounds: probes that get out of a saddle, or free of dry friction
_SPSA_PATIENCE = 8  # one direction can be flat by chance, so one still step proves nothing


class Schedule(NamedTuple):
    a: float
    A: float
    c: float
    iterations: int
    tolerance: float  # θ has stopped moving when no entry moves by more
    simultaneous: bool  # SPSA, or else FDSA
    tries: int  # at a step that lowers the cost, each shorter. 0 checks none, as noise demands


@compiled
def descend(
    evaluate: Evaluate,
    arguments: Any,
    theta: Array,
    bounds: Array,
    schedule: Schedule,
    key: int,
    path: Array,
) -> tuple[int, bool]:
    """Improve `theta` in place, never evaluating outside `bounds`, (2, parameters).

    The iterates go into as many rows as `path` has. Returns the number of iterations, and whether
    θ stopped moving before the iteration limit.
    """
    size = len(theta)
    kind = SIGN if schedule.simultaneous else COORDINATE
    count = 1 if schedule.simultaneous else size
    centre = empty((size,))  # θ, drawn in from its bounds
    shares = empty((size,))  # of c: a parameter with less room than c is perturbed by less
    directions = empty((count, size))
    points = empty((2 * count, size))
    values = empty((2 * count, 1))
    gradient = empty((1, size))
    trial = empty((1, size))
    still = 0
    trust = 1.0
    if schedule.tries:
        store(trial[0], 0, theta)
        evaluate(arguments, trial, values[:1])
    cost = values[0, 0]
    for k in range(schedule.iterations):
        gain = schedule.a / (schedule.A + k + 1.0) ** ALPHA
        c = schedule.c / (k + 1.0) ** GAMMA
        fill_directions(directions, kind, key, k)
        for j in range(size):
            reach = min(c, (bounds[1, j] - bounds[0, j]) / 2)
            centre[j] = min(max(theta[j], bounds[0, j] + reach), bounds[1, j] - reach)
            shares[j] = reach / c
            directions[min(j, count - 1), j] *= shares[j]  # in the one row that moves this entry
        project_slopes(evaluate, arguments, centre, directions, c, points, values, gradient)
        for _ in range(max(schedule.tries, 1)):
            moved = 0.0
            for j in range(size):
                step = trust * gain * gradient[0, j] / (shares[j] * shares[j])
                trial[0, j] = min(max(theta[j] - step, bounds[0, j]), bounds[1, j])
                moved = max(moved, abs(trial[0, j] - theta[j]))
            if schedule.tries:
                evaluate(arguments, trial, values[:1])
                if not values[0, 0] < cost:
                    trust *= _SHRINK
                    continue
                cost = values[0, 0]
                trust = 2.0 * trust
            store(theta, 0, trial[0])
            break
        if k < len(path):
            store(path[k], 0, theta)
        still = still + 1 if moved < schedule.tolerance else 0
        if still >= (_SPSA_PATIENCE if schedule.simultaneous else 1):
            return k + 1, True
    return schedule.iterations, False


@compiled
def precondition(
    evaluate: Evaluate,
    arguments: Any,
    theta: Array,
    units: Array,
    bounds: Array,
    c: float,
    most: float,
) -> float:
    """Probe a cost around zero, to find `units` in which it curves alike along each entry of θ.

    `evaluate` must scale θ by `units`. θ becomes the best of the probes, and its bounds ±`most`,
    both in those units. Returns the curvature.
    """
    size = len(theta)
    changes = (c, -c, _LEAP * most, -_LEAP * most)
    steepest = 1e-300
    points = empty((4 * size + 1, size))
    values = empty((4 * size + 1, 1))
    for j in range(size):
        units[j] = 1.0
        for row in range(len(points)):
            points[row, j] = changes[row % 4] if row // 4 == j else 0.0
    evaluate(arguments, points, values)
    for j in range(size):  # a slope counts as the curvature that ends it within the bounds
        up = values[4 * j, 0] - values[-1, 0]
        down = values[4 * j + 1, 0] - values[-1, 0]
        units[j] = max(abs(up + down) / (c * c), abs(up - down) / (2.0 * c * most))
        steepest = max(steepest, units[j])
    best = len(points) - 1
    for row in range(best):
        best = row if values[row, 0] < values[best, 0] else best
    for j in range(size):
        units[j] = 1.0 / math.sqrt(max(_FLATTEST, units[j] / steepest))
        theta[j] = points[best, j] / units[j]
        bounds[0, j] = -most / units[j]
        bounds[1, j] = most / units[j]
    return steepest
