"""SPSA and FDSA as controllers, given equal numbers of cost evaluations."""

import functools
from typing import Any

from agents import FDSA, SPSA
from benchmarks.common.pages.charts import plot
from benchmarks.common.pages.page import Section
from benchmarks.common.tasks import TaskSetup, choose_task
from benchmarks.common.terminal import Table
from benchmarks.gradients.studies.common import (
    CONTROL_HEADER,
    Budget,
    Control,
    best_options,
    measure,
)

_ENV = "Arm3Link-v0"
_GAIN_FACTORS = (0.25, 0.5, 1, 2, 4, 8, 16)


def direct(budget: Budget) -> Section:
    task, rows, series = choose_task(_ENV, None), [], {}
    for method, counts in (SPSA, (2, 4, 6, 12, 24, 48, 96)), (FDSA, (6, 12, 24, 48, 96)):
        results = [_tuned(task, method, 1, count, budget) for count in counts]
        rows += [
            [method.__name__, n, *each.cells()] for n, each in zip(counts, results, strict=True)
        ]
        series[method.__name__] = counts, [each.settle.mean() for each in results]
    table = Table(f"{_ENV}, 3 parameters", ["method", "evaluations", *CONTROL_HEADER], rows)
    axis: dict[str, Any] = {
        "xlabel": "evaluations a call",
        "xscale": "log",
        "ylabel": "settle time, s",
    }
    claim = (
        "Claim: optimising the command directly, SPSA does as well as FDSA at far less cost. "
        "Published: 140 ms against 700 ms on 3 links. Here up to eight evaluations run at once on "
        "SIMD lanes, which favours FDSA's time; the evaluation counts hold for any implementation."
    )
    return Section(
        "Optimising the command", claim, [table], [plot("Lower is better.", series, **axis)]
    )


def horizons(budget: Budget) -> Section:
    task, rows = choose_task(_ENV, None), []
    for horizon in (1, 4, 10):
        size = horizon * task.arm.n_links
        for method, count in dict.fromkeys([(SPSA, 6), (SPSA, 2 * size), (FDSA, 2 * size)]):
            cells = _tuned(task, method, horizon, count, budget).cells()
            rows.append([size, method.__name__, count, *cells])
    table = Table(_ENV, ["parameters", "method", "evaluations", *CONTROL_HEADER], rows)
    text = "Several future commands at once. FDSA gets one iteration, the least that it can take."
    return Section("Longer horizons", text, [table])


def _tuned(task: TaskSetup, method: Any, horizon: int, evaluations: int, budget: Budget) -> Control:
    each = 2 if method is SPSA else 2 * horizon * task.arm.n_links
    build = functools.partial(
        method, horizon=horizon, iterations=evaluations // each, tolerance=0.0, discount=1.0
    )
    default = build(task.arm).options.a
    gains = [{"a": default * factor} for factor in _GAIN_FACTORS]
    best = best_options(task, build, gains, budget.tuning_episodes)
    return measure(task, functools.partial(build, **best), budget)
