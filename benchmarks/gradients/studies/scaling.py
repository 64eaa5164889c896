"""Evaluations needed for equal accuracy, as the parameters grow from 2 to 60."""

import itertools
import time
from typing import Any

import numpy as np

from benchmarks.gradients.studies.common import Budget
from benchmarks.gradients.studies.problems import Problem
from benchmarks.ground.console.tables import Table, digits
from benchmarks.ground.pages.charts import plot
from benchmarks.ground.pages.page import Section
from benchmarks.ground.tasks.task import TUNING_SEED

_SIZES = (2, 6, 12, 30, 60)
_GOAL = 0.05  # of the cost that the start has above the least
_NOISE = 0.03  # likewise
_MAX_EVALUATIONS = 4800
_PROBLEMS = 4  # for each repeat, and for tuning
_GAINS = 2.0 ** np.arange(-5, 6)
_PERTURBATIONS = (0.25, 1.0)  # of the size of the solution's entries


def evaluations_needed(budget: Budget) -> Section:
    tables, charts = [], []
    for on_arm, title in (True, "The 2-link arm's commands"), (False, "A round bowl"):
        rows, series = [], dict[str, Any]()
        for size in _SIZES:
            tuning = [Problem(on_arm, size, TUNING_SEED + i) for i in range(_PROBLEMS)]
            seeds = range(budget.seed * _PROBLEMS, (budget.seed + budget.repeats) * _PROBLEMS)
            problems = [Problem(on_arm, size, seed) for seed in seeds]
            rows.append([str(size)])
            for noise, name in itertools.product((0.0, _NOISE), ("SPSA", "FDSA")):
                counts, seconds = _tuned_runs(tuning, problems, name == "SPSA", noise)
                low, median, high = np.quantile(counts, [0.25, 0.5, 0.75], method="nearest")
                rows[-1] += [
                    f"{_count(median)} ({_count(low)}–{_count(high)})",
                    digits(1e6 * seconds * min(median, _MAX_EVALUATIONS)),
                ]
                _, medians = series.setdefault(name + (": noisy" if noise else ""), (_SIZES, []))
                medians.append(median if median <= _MAX_EVALUATIONS else np.nan)
        header = [cell for label in series for cell in (label, "µs")]
        tables.append(Table(title, ["parameters", *header], rows))
        charts.append(
            plot(
                title, series, xlabel="parameters", ylabel="evaluations", xscale="log", yscale="log"
            )
        )
    text = (
        f"Evaluations until the cost's excess over its minimum is {_GOAL:.0%} of the start's: the "
        f"median and quartiles over problems. The noise is {_NOISE:.0%} of that first excess. "
        "On the arm, the parameters are 1 to 30 steps of commands, under the controllers' cost."
    )
    return Section("Evaluations against parameters", text, tables, charts)


def _count(evaluations: float) -> str:
    return f"{evaluations:.0f}" if evaluations <= _MAX_EVALUATIONS else f">{_MAX_EVALUATIONS}"


def _tuned_runs(
    tuning: list[Problem], problems: list[Problem], simultaneous: bool, noise: float
) -> tuple[list[float], float]:
    """Each problem's evaluations, and the seconds for one, with the gains best on `tuning`."""
    grid = list(itertools.product(_GAINS, _PERTURBATIONS if noise else (0.01,)))

    def effort(gains: tuple[float, float]) -> float:
        return float(
            np.mean(np.log([_needed(each, simultaneous, noise, gains) for each in tuning]))
        )

    best = min(grid, key=effort)
    counts = [_needed(problem, simultaneous, noise, best) for problem in problems]
    started = time.perf_counter()
    problems[0].descend(simultaneous, noise, best, 1200)
    return counts, (time.perf_counter() - started) / 1200


def _needed(
    problem: Problem, simultaneous: bool, noise: float, gains: tuple[float, float]
) -> float:
    """Past the limit, the count grows with the miss, so that tuning can still tell gains apart."""
    path = problem.descend(simultaneous, noise, gains, _MAX_EVALUATIONS)
    excess = np.nan_to_num(problem.excess(path), nan=np.inf)
    if excess.min() > _GOAL:
        return float(_MAX_EVALUATIONS * excess.min() / _GOAL)
    return float(np.argmax(excess <= _GOAL) + 1) * (2 if simultaneous else 2 * path.shape[1])
