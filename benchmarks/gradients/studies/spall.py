"""A noisy problem of two parameters, through the Python toolkit."""

import time
from typing import Any

import numpy as np

from agents import gradients
from benchmarks.common.pages.charts import plot
from benchmarks.common.pages.page import Section
from benchmarks.common.tasks import TUNING_SEED
from benchmarks.common.terminal import Table, digits
from benchmarks.gradients.studies.common import Budget, with_spread

_CURVATURE = np.array([[1.0, 0.4], [0.4, 0.6]])
_NOISES = (0.03, 0.3)
_C = 0.5  # not tuned: on a quadratic, a larger one is always better
_GAINS = (0.35, 0.5, 0.7, 1.0, 1.4, 2.0, 2.8)
_ARRIVED = 0.2
_ITERATIONS = 150
_RUNS = 20  # for each repeat; twice as many for tuning


def wandering(budget: Budget) -> Section:
    rows, charts = [], []
    for noise in _NOISES:
        series = dict[str, Any]()
        for name in ("SPSA", "FDSA"):
            cells, paths = _measure(name, noise, budget)
            rows.append([name, noise, *cells])
            series |= {f"{name}: run {i + 1}": tuple(paths[i][:16].T) for i in range(2)}
        caption = f"Noise {noise}: the first 15 iterations. The minimum is at 0."
        charts.append(plot(caption, series, xlabel="θ₁", ylabel="θ₂", aspect="equal"))
    header = [
        "method",
        "noise",
        "iterations",
        "evaluations",
        "µs, in Python",
        "path / straight line",
    ]
    claim = (
        "Claim (Spall, 1998): SPSA's path on a noisy 2-parameter problem wanders, yet arrives in "
        "about as many iterations. The cost is a tilted bowl plus Gaussian noise, the start is 2 "
        f"away, arriving is staying within {_ARRIVED}, and c is {_C}."
    )
    return Section("A noisy bowl", claim, [Table("Until arrival", header, rows)], charts)


def _measure(name: str, noise: float, budget: Budget) -> tuple[list[str], list[np.ndarray]]:
    tuning = range(TUNING_SEED, TUNING_SEED + 2 * _RUNS)
    a = min(_GAINS, key=lambda a: sum(_arrival(_path(name, noise, a, seed)) for seed in tuning))
    started = time.perf_counter()
    paths = [
        [_path(name, noise, a, seed * _RUNS + i) for i in range(_RUNS)] for seed in budget.seeds
    ]
    seconds = (time.perf_counter() - started) / budget.repeats / _RUNS / _ITERATIONS
    arrivals = np.mean([[_arrival(path) for path in repeat] for repeat in paths], axis=1)
    detours = np.mean([[_detour(path) for path in repeat] for repeat in paths], axis=1)
    counts = [with_spread(arrivals * each, ".1f") for each in (1, 2 if name == "SPSA" else 4)]
    return [*counts, digits(1e6 * seconds * arrivals.mean()), with_spread(detours, ".2f")], paths[0]


def _path(name: str, noise: float, a: float, seed: int) -> np.ndarray:
    random = np.random.default_rng(seed)
    angle = random.uniform(0, 2 * np.pi)

    def cost(x: np.ndarray) -> float:
        return float(x @ _CURVATURE @ x + noise * random.normal())

    start = 2 * np.array([np.cos(angle), np.sin(angle)])
    options: dict[str, Any] = {"a": a, "A": 5.0, "c": _C, "iterations": _ITERATIONS}
    if name == "SPSA":
        return gradients.spsa(cost, start, seed=seed, **options).path
    return gradients.fdsa(cost, start, **options).path


def _arrival(path: np.ndarray) -> int:
    return int(np.flatnonzero(np.linalg.norm(path, axis=1) > _ARRIVED)[-1]) + 1


def _detour(path: np.ndarray) -> float:
    way = path[: _arrival(path) + 1]
    length = np.linalg.norm(np.diff(way, axis=0), axis=1).sum()
    return float(length / np.linalg.norm(way[-1] - way[0]))
