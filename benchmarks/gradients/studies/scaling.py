"""Evaluations needed for equal accuracy, as the parameters grow from 2 to 60."""

import itertools
import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from benchmarks.common.pages.charts import plot
from benchmarks.common.pages.page import Section
from benchmarks.common.tasks import TUNING_SEED
from benchmarks.common.terminal import Table, digits
from benchmarks.gradients.studies.common import Budget
from benchmarks.gradients.studies.problems import Descent, Method, Problem, Sampling

_SIZES = (2, 6, 12, 30, 60)
_GOAL = 0.05  # of the cost that the start has above the least
_NOISE = 0.03  # likewise
_MAX_EVALUATIONS = 4800
_PROBLEMS = 4  # for each repeat, and for tuning
# A new method goes last: these are the columns of tables in gradients.json.
_COLUMNS = [("SPSA", 0.0), ("FDSA", 0.0), ("SPSA", _NOISE), ("FDSA", _NOISE)]
_COLUMNS += [("MPPI", 0.0), ("MPPI", _NOISE)]


def evaluations_needed(budget: Budget) -> Section:
    tables, charts = [], []
    for on_arm, title in (True, "The 2-link arm's commands"), (False, "A round bowl"):
        rows, medians = [], {column: list[float]() for column in _COLUMNS}
        for size in _SIZES:
            tuning = [Problem(on_arm, size, TUNING_SEED + i) for i in range(_PROBLEMS)]
            seeds = range(budget.seed * _PROBLEMS, (budget.seed + budget.repeats) * _PROBLEMS)
            problems = [Problem(on_arm, size, seed) for seed in seeds]
            rows.append([str(size)])
            for name, noise in _COLUMNS:
                counts, seconds = _tuned_runs(tuning, problems, candidates(name, noise), noise)
                low, median, high = np.quantile(counts, [0.25, 0.5, 0.75], method="nearest")
                quartiles = f"\n({_count(low)}–{_count(high)})" if low <= _MAX_EVALUATIONS else ""
                rows[-1] += [
                    _count(median) + quartiles,
                    digits(1e6 * seconds * min(median, _MAX_EVALUATIONS)),
                ]
                medians[name, noise].append(median if median <= _MAX_EVALUATIONS else np.inf)
        series: dict[str, Any] = {
            name + (": noisy" if noise else ""): (_SIZES, np.where(np.isinf(row), np.nan, row))
            for (name, noise), row in medians.items()
        }
        header = [cell for label in series for cell in (label, "µs")]
        notes = [
            f"Fewest at the median, {words}: "
            + leaders(_SIZES, {name: row for (name, n), row in medians.items() if n == noise})
            for noise, words in ((0.0, "without noise"), (_NOISE, "with noise"))
        ]
        tables.append(Table(title, ["parameters", *header], rows, notes))
        charts.append(
            plot(
                title, series, xlabel="parameters", ylabel="evaluations", xscale="log", yscale="log"
            )
        )
    text = (
        f"Evaluations until the cost's excess over its minimum is {_GOAL:.0%} of the start's: the "
        f"median and quartiles over problems. The noise is {_NOISE:.0%} of that first excess. "
        "On the arm, the parameters are 1 to 30 steps of commands, under SPSA's and FDSA's cost. "
        "MPPI's count includes the checks that end each update. Each method gets the best of "
        f"{len(candidates('MPPI', 0.0))} settings, or of {len(candidates('MPPI', _NOISE))} under "
        "noise, on other problems."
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


def leaders(sizes: Sequence[int], counts: dict[str, list[float]]) -> str:
    """Which methods need the fewest evaluations, at which sizes."""
    least = np.min(list(counts.values()), axis=0)
    led = {
        name: [str(size) for size, n, m in zip(sizes, row, least, strict=True) if n == m < np.inf]
        for name, row in counts.items()
    }
    return "; ".join(f"{name} at {', '.join(at) or 'none'}" for name, at in led.items()) + "."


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
    return float(_MAX_EVALUATIONS * excess.min() / _GOAL)
