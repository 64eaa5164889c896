"""LQR, with each way of linearising."""

import functools
from typing import Any

import numpy as np

from agents import LQR, gradients
from agents.model_based.linearization import METHODS
from benchmarks.common.pages.charts import plot
from benchmarks.common.pages.page import Section
from benchmarks.common.tasks import choose_tasks
from benchmarks.common.terminal import Table
from benchmarks.gradients.studies.common import (
    CONTROL_HEADER,
    Budget,
    best_options,
    measure,
    with_spread,
)

_DRAWS = 2000


class UncheckedLQR(LQR):
    """Takes any ±1 directions, and fits them as a pseudo-inverse would."""

    def _extra_fields(self) -> dict[str, Any]:
        return {"ridge": 1e-7}


def compare(budget: Budget) -> Section:
    tables = []
    for task in choose_tasks((), None):
        defaults, rows = LQR(task.arm).options, []
        weights = [{"position_weight": defaults.position_weight * x} for x in (0.25, 0.5, 1, 2, 4)]
        for method in METHODS:
            build = functools.partial(LQR, linearization=method)
            tuned = functools.partial(build, **best_options(task, build, weights, budget.episodes))
            pairs = {"spsa": defaults.samples, "analytic": 0}.get(method, 3 * task.arm.n_links)
            rows.append([method, 2 * pairs, *measure(task, tuned, budget).cells()])
        tables.append(Table(task.env, ["linearization", "evaluations", *CONTROL_HEADER], rows))
    claim = (
        "Claim: for LQR's linearisation FDSA is the faster, and both control equally well. "
        "Published: FDSA 0.8 ms and SPSA 2.0 ms on 2 links; 2.1 and 3.1 ms on 3."
    )
    return Section("LQR's linearisation", claim, tables)


def too_few_samples(budget: Budget) -> Section:
    tables, series = [], {}
    for task in choose_tasks((), None):
        size, rows, rates = 3 * task.arm.n_links, [], []
        counts = sorted({size - 3, size - 1, size, size + 1, 10, 12, 15, 20})
        for samples in counts:
            unchecked, checked = (
                functools.partial(kind, linearization="spsa", samples=samples)
                for kind in (UncheckedLQR, LQR)
            )
            unchecked_result = measure(task, unchecked, budget)
            ours = (
                measure(task, checked, budget).cells()[1:] if samples >= size else ["refused", ""]
            )
            rows.append(
                [
                    samples,
                    _singular_share(size, samples, budget),
                    *unchecked_result.cells()[1:],
                    *ours,
                ]
            )
            rates.append(100 * unchecked_result.success.mean())
        header = ["samples", "singular\ndraws %", "unchecked\nsuccess %", "unchecked\nsettle s"]
        header += ["redrawn\nsuccess %", "redrawn\nsettle s"]
        tables.append(Table(f"{task.env}, {size} parameters", header, rows))
        series[task.env] = counts, rates
    chart = plot(
        "With singular draws left unchecked.", series, xlabel="samples", ylabel="success, %"
    )
    claim = (
        "Claim: LQR with SPSA blows up with too few samples. Published: it needs 10 to 15 on 2 "
        "links, and 20 on 3. Our LQR detects a singular draw and draws again."
    )
    return Section("Too few samples", claim, tables, [chart])


def _singular_share(size: int, samples: int, budget: Budget) -> str:
    shares = []
    for seed in budget.seeds:
        draws = gradients.directions("sign", size, samples * _DRAWS, seed).reshape(
            -1, samples, size
        )
        shares.append(100 * np.mean(np.linalg.matrix_rank(draws) < size))
    return with_spread(shares, ".1f")
