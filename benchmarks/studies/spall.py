"""A noisy problem of two parameters, through the Python toolkit."""

import itertools
import time
from typing import Any

import numpy as np

from agents import gradients
from benchmarks.report.charts import plot
from benchmarks.report.page import Section
from benchmarks.report.tables import Table, digits
from benchmarks.studies.common import Budget, with_spread
from benchmarks.tasks import TUNING_SEED

_CURVATURE = np.array([[1.0, 0.4], [0.4, 0.6]])
_NOISE = 0.1
_ARRIVED = 0.1
_ITERATIONS = 100
_RUNS = 20  # for each repeat, and for tuning


def wandering(budget: Budget) -> Section:
    rows, series = [], dict[str, Any]()
    for name in ("spsa", "fdsa"):
        grid = [
            {"a": a, "c": c, "A": 5.0}
            for a, c in itertools.product((0.5, 1, 1.5, 2, 3), (0.5, 1, 2))
        ]
        tuning = range(TUNING_SEED, TUNING_SEED + _RUNS)
        gains = min(
            grid, key=lambda g: np.mean([_arrival(_path(name, g, seed)) for seed in tuning])
        )
        started = time.perf_counter()
        paths = [
            [_path(name, gains, seed * _RUNS + i) for i in range(_RUNS)] for seed in budget.seeds
        ]
        seconds = (time.perf_counter() - started) / budget.repeats / _RUNS / _ITERATIONS
        arrivals = np.array([[_arrival(path) for path in repeat] for repeat in paths]).mean(axis=1)
        detours = [np.mean([_detour(path) for path in repeat]) for repeat in paths]
        evaluations = with_spread(arrivals * (2 if name == "spsa" else 4), ".1f")
        time_taken = digits(1e6 * seconds * arrivals.mean())
        rows.append(
            [
                name.upper(),
                with_spread(arrivals, ".1f"),
                evaluations,
                time_taken,
                with_spread(detours, ".2f"),
            ]
        )
        series |= {f"{name.upper()}: run {i + 1}": tuple(paths[0][i][:16].T) for i in range(2)}
    header = ["method", "iterations", "evaluations", "µs, in Python", "path / straight line"]
    chart = plot(
        "The first 15 iterations. The minimum is at 0.",
        series,
        xlabel="θ₁",
        ylabel="θ₂",
        aspect="equal",
    )
    claim = (
        "Claim (Spall, 1998): SPSA's path on a noisy 2-parameter problem wanders, yet arrives in "
        f"about as many iterations. The cost is a tilted bowl plus noise of {_NOISE}, the start is "
        f"2 away, and arriving is staying within {_ARRIVED}."
    )
    return Section("A noisy bowl", claim, [Table("Until arrival", header, rows)], [chart])


def _path(method: str, gains: dict[str, Any], seed: int) -> np.ndarray:
    random = np.random.default_rng(seed)
    angle = random.uniform(0, 2 * np.pi)

    def cost(x: np.ndarray) -> float:
        return float(x @ _CURVATURE @ x + _NOISE * random.normal())

    start, options = (
        2 * np.array([np.cos(angle), np.sin(angle)]),
        {"seed": seed} if method == "spsa" else {},
    )
    result = getattr(gradients, method)(
        cost, start, iterations=_ITERATIONS, bounds=(-10, 10), **gains, **options
    )
    return np.asarray(result.path)


def _arrival(path: np.ndarray) -> int:
    return int(np.flatnonzero(np.linalg.norm(path, axis=1) > _ARRIVED)[-1]) + 1


def _detour(path: np.ndarray) -> float:
    way = path[: _arrival(path) + 1]
    return float(
        np.linalg.norm(np.diff(way, axis=0), axis=1).sum() / np.linalg.norm(way[-1] - way[0])
    )
