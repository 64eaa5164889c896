"""The studies of the numerical methods by themselves."""

import itertools
import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from agents import gradients
from agents.solvers.differences import KINDS
from arm_envs import THREE_LINK
from benchmarks.common.pages.charts import plot
from benchmarks.common.pages.page import Section
from benchmarks.common.tasks import TUNING_SEED
from benchmarks.common.terminal import Table, digits
from benchmarks.gradients.measuring import Budget, with_spread
from benchmarks.gradients.problems import Descent, Method, Problem, Sampling

_CURVATURE = np.array([[1.0, 0.4], [0.4, 0.6]])
_BOWL_NOISES = (0.03, 0.3)
_BOWL_C = 0.5  # not tuned: on a quadratic, a larger one is always better
_GAINS = (0.35, 0.5, 0.7, 1.0, 1.4, 2.0, 2.8)
_ARRIVED = 0.2
_ITERATIONS = 150
_RUNS = 20  # for each repeat; twice as many for tuning


def wandering(budget: Budget) -> Section:
    rows = []
    charts = []
    for noise in _BOWL_NOISES:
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
        f"away, arriving is staying within {_ARRIVED}, and c is {_BOWL_C}."
    )
    return Section("A noisy bowl", claim, [Table("Until arrival", header, rows)], charts)


def _measure(name: str, noise: float, budget: Budget) -> tuple[list[str], list[np.ndarray]]:
    tuning = range(TUNING_SEED, TUNING_SEED + 2 * _RUNS)
    a = min(_GAINS, key=lambda a: sum(_arrival(_path(name, noise, a, seed)) for seed in tuning))
    started = time.perf_counter()
    paths = [_path(name, noise, a, seed) for seed in budget.seeds(_RUNS)]
    seconds = (time.perf_counter() - started) / len(paths) / _ITERATIONS
    arrivals, detours = (
        np.reshape([*map(of, paths)], (-1, _RUNS)).mean(axis=1) for of in (_arrival, _detour)
    )
    counts = [with_spread(arrivals * each, ".1f") for each in (1, 2 if name == "SPSA" else 4)]
    return [*counts, digits(1e6 * seconds * arrivals.mean()), with_spread(detours, ".2f")], paths


def _path(name: str, noise: float, a: float, seed: int) -> np.ndarray:
    random = np.random.default_rng(seed)
    angle = random.uniform(0, 2 * np.pi)

    def cost(x: np.ndarray) -> float:
        return x @ _CURVATURE @ x + noise * random.normal()

    start = 2 * np.array([np.cos(angle), np.sin(angle)])
    options: dict[str, Any] = {"a": a, "A": 5.0, "c": _BOWL_C, "iterations": _ITERATIONS}
    if name == "SPSA":
        return gradients.spsa(cost, start, seed=seed, **options).path
    return gradients.fdsa(cost, start, **options).path


def _arrival(path: np.ndarray) -> int:
    return int(np.flatnonzero(np.linalg.norm(path, axis=1) > _ARRIVED)[-1]) + 1


def _detour(path: np.ndarray) -> float:
    way = path[: _arrival(path) + 1]
    length = np.linalg.norm(np.diff(way, axis=0), axis=1).sum()
    return length / np.linalg.norm(way[-1] - way[0])


_INPUTS = 9
_SAMPLES = (9, 18, 36, 72)
_POINTS = 4  # for each repeat
_JACOBIAN_C = 1e-3
_OUTPUT_NOISE = 1e-4
# The noise, and whether each parameter moves by c (as in SPSA) or the whole step has length c.
_SETTINGS = {
    "No noise, equal step length": (0.0, False),
    "Noise, equal step length": (_OUTPUT_NOISE, False),
    "Noise, equal step in each parameter": (_OUTPUT_NOISE, True),
}


def errors(budget: Budget) -> Section:
    tables = []
    charts = []
    seeds = budget.seeds(_POINTS)
    for title, (noise, per_parameter) in _SETTINGS.items():
        medians = {
            kind: [
                np.median([_error(kind, n, noise, per_parameter, seed) for seed in seeds])
                for n in _SAMPLES
            ]
            for kind in KINDS
        }
        rows = [[kind, *(f"{error:.1e}" for error in values)] for kind, values in medians.items()]
        tables.append(Table(title, ["directions", *(f"{n} samples" for n in _SAMPLES)], rows))
        series = {kind: (_SAMPLES, values) for kind, values in medians.items()}
        charts.append(plot(title, series, xlabel="samples", ylabel="relative error", yscale="log"))
    text = (
        f"The median relative error of the 6 × 9 Jacobian, with c = {_JACOBIAN_C:g} and noise of "
        f"{_OUTPUT_NOISE:g} on each output. A sample is 2 evaluations. Singular ±1 draws are drawn "
        "again."
    )
    return Section("Jacobian error against samples", text, tables, charts)


def _step(x: np.ndarray) -> np.ndarray:
    return np.concatenate(THREE_LINK.step(x[:3], x[3:6], x[6:] * THREE_LINK.max_torque))


def _error(kind: Any, samples: int, noise: float, per_parameter: bool, seed: int) -> float:
    random = np.random.default_rng(seed)
    point = random.uniform(-1, 1, _INPUTS) * np.repeat([np.pi, 5.0, 1.0], 3)
    rows = np.zeros((1, _INPUTS))
    while np.linalg.matrix_rank(rows) < _INPUTS:
        keys = random.integers(2**62, size=samples // _INPUTS)
        rows = np.vstack([gradients.directions(kind, _INPUTS, _INPUTS, key) for key in keys])
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    if per_parameter and kind != "coordinate":
        rows *= _INPUTS**0.5
    estimate = gradients.jacobian(
        lambda x: _step(x) + noise * random.normal(size=6), point, rows, _JACOBIAN_C
    )
    truth = gradients.jacobian(_step, point, c=1e-6)
    return float(np.linalg.norm(estimate - truth) / np.linalg.norm(truth))


_SIZES = (2, 6, 12, 30, 60)
_GOAL = 0.05  # of the cost that the start has above the least
_COST_NOISE = 0.03  # likewise
_MAX_EVALUATIONS = 4800
_PROBLEMS = 4  # for each repeat, and for tuning
# A new method goes last: these are the columns of tables in gradients.json.
_COLUMNS = {
    "SPSA": 0.0,
    "FDSA": 0.0,
    "SPSA: noisy": _COST_NOISE,
    "FDSA: noisy": _COST_NOISE,
    "MPPI": 0.0,
    "MPPI: noisy": _COST_NOISE,
}


def evaluations_needed(budget: Budget) -> Section:
    tables = []
    charts = []
    for on_arm, title in (True, "The 2-link arm's commands"), (False, "A round bowl"):
        rows = []
        series = {label: (_SIZES, list[float]()) for label in _COLUMNS}
        for size in _SIZES:
            tuning = [Problem(on_arm, size, TUNING_SEED + i) for i in range(_PROBLEMS)]
            problems = [Problem(on_arm, size, seed) for seed in budget.seeds(_PROBLEMS)]
            rows.append([str(size)])
            for label, noise in _COLUMNS.items():
                methods = candidates(label.partition(":")[0], noise)
                counts, seconds = _tuned_runs(tuning, problems, methods, noise)
                low, median, high = np.quantile(counts, [0.25, 0.5, 0.75], method="nearest")
                quartiles = f"\n({_count(low)}–{_count(high)})" if low <= _MAX_EVALUATIONS else ""
                rows[-1] += [
                    _count(median) + quartiles,
                    digits(1e6 * seconds * min(median, _MAX_EVALUATIONS)),
                ]
                series[label][1].append(median if median <= _MAX_EVALUATIONS else np.nan)
        header = [cell for label in series for cell in (label, "µs")]
        tables.append(Table(title, ["parameters", *header], rows))
        charts.append(
            plot(
                title, series, xlabel="parameters", ylabel="evaluations", xscale="log", yscale="log"
            )
        )
    text = (
        f"Evaluations until the cost's excess over its minimum is {_GOAL:.0%} of the start's: the "
        f"median and quartiles over problems. The noise is {_COST_NOISE:.0%} of that first excess. "
        "On the arm, the parameters are 1 to 30 steps of commands, under SPSA's and FDSA's cost. "
        "MPPI's count includes the checks that end each update. Each method gets the best of "
        f"{len(candidates('MPPI', 0.0))} settings, or of {len(candidates('MPPI', _COST_NOISE))} "
        "under noise, on other problems."
    )
    return Section("Evaluations against parameters", text, tables, charts)


def candidates(name: str, noise: float) -> Sequence[Method]:
    """Equally many settings for each method. With noise, they perturb more or average more."""
    if name == "MPPI":
        temperatures = {16: 0.5, 32: 0.5} | ({64: 2.0, 128: 2.0} if noise else {})  # by samples
        grid = itertools.product(temperatures, (0.125, 0.25, 0.5), (1, 8))
        return [Sampling(n, most / ladder, most, temperatures[n]) for n, most, ladder in grid]
    gains = itertools.product(2.0 ** np.arange(-5, 7), (0.25, 1.0) if noise else (0.01,))
    return [Descent(name == "SPSA", a, c) for a, c in gains]


def _count(evaluations: float) -> str:
    return f"{evaluations:.0f}" if evaluations <= _MAX_EVALUATIONS else f">{_MAX_EVALUATIONS}"


def _tuned_runs(
    tuning: list[Problem], problems: list[Problem], methods: Sequence[Method], noise: float
) -> tuple[list[float], float]:
    """Each problem's evaluations, and the seconds for one, with the settings best on `tuning`."""
    best = min(methods, key=lambda m: np.mean(np.log([_needed(each, m, noise) for each in tuning])))
    counts = [_needed(problem, best, noise) for problem in problems]
    started = time.perf_counter()
    done = len(problems[0].iterates(best, noise, 1200)) * best.evaluations(problems[0].size)
    return counts, (time.perf_counter() - started) / done


def _needed(problem: Problem, method: Method, noise: float) -> float:
    """Past the limit, the count grows with the miss, so that tuning can still rank settings."""
    for limit in _MAX_EVALUATIONS // 8, _MAX_EVALUATIONS:  # the short run often saves the long one
        excess = np.nan_to_num(problem.excess(problem.iterates(method, noise, limit)), nan=np.inf)
        if excess.min() <= _GOAL:
            return float(np.argmax(excess <= _GOAL) + 1) * method.evaluations(problem.size)
    return _MAX_EVALUATIONS * excess.min() / _GOAL
