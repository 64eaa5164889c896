"""SPSA, FDSA and MPPI in closed loop, given equal numbers of simulated steps a call."""

import functools
import itertools
from typing import Any

import numpy as np

from agents import FDSA, MPPI, SPSA
from agents.solvers.mppi import CHECKS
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

_CANDIDATES = 12  # 1, 2 or 3 ways to spend the steps, times 12, 6 or 4 gains
_HORIZONS = (1, 2, 4)  # of a descent
_SAMPLINGS = ((1, 16), (1, 32), (2, 32))  # MPPI's iterations, and its least samples in each


class UnguidedMPPI(MPPI):
    """MPPI without its search for detours, which is separate from the sampling."""

    @property
    def _guided(self) -> bool:
        return False


_METHODS = {"SPSA": SPSA, "FDSA": FDSA, "MPPI": MPPI}
_TRIALS = {
    "Arm3Link-v0": ((48, 96, 288), _METHODS),
    "Arm3LinkObstacles-v0": ((192,), _METHODS | {"MPPI without detours": UnguidedMPPI}),
}


def equal_steps(budget: Budget) -> Section:
    tables = []
    for env, (allowances, methods) in _TRIALS.items():
        task, rows, notes = choose_task(env, None), [], []
        for steps in allowances:
            results = {}
            for name, method in methods.items():
                best = best_options(
                    task, method, candidates(task, method, steps), budget.tuning_episodes
                )
                results[name] = measure(task, functools.partial(method, **best), budget)
                used = simulated_steps(method(task.make(), **best))
                rows.append([steps, name, best["horizon"], used, *results[name].cells()])
            notes.append(f"With {steps} steps, from the soonest to settle: {ranking(results)}.")
        header = ["steps allowed", "method", "horizon", "steps used", *CONTROL_HEADER]
        tables.append(Table(f"{env}, equal steps", header, rows, notes))
    text = (
        "Each controller has its own cost and parameters, and is compared as a whole. MPPI's "
        "steps include its checks, the rollout that unwinds its plan and, among circles, two that "
        "weigh a detour. The search for that detour simulates nothing, and shows only in the "
        f"time. Each gets the best of {_CANDIDATES} choices of horizon and gain, on other seeds. "
        "≈ joins neighbours within two standard errors."
    )
    return Section("Against MPPI, in closed loop", text, tables)


def simulated_steps(agent: Any) -> int:
    """The largest number of steps that one call simulates."""
    options = agent.options
    if isinstance(agent, MPPI):
        rollouts = options.iterations * options.samples + _other_rollouts(agent)
    else:
        pairs = 1 if isinstance(agent, SPSA) else options.horizon * agent.arm.n_links
        checks = "circles" in agent._task.layout  # of the start, and of each step
        rollouts = options.iterations * (2 * pairs + checks) + checks
    return int(rollouts * options.horizon)


def _other_rollouts(agent: MPPI) -> int:
    return 1 + 2 * agent._guided


def candidates(task: TaskSetup, method: Any, steps: int) -> list[dict[str, Any]]:
    """Options that spend no more than `steps`. The gain is a descent's `a`, or MPPI's `rate`."""
    env, shapes = task.make(), list[dict[str, Any]]()
    if issubclass(method, MPPI):
        gain, factors, others = "rate", (0.7, 3.0), _other_rollouts(method(env))
        for iterations, least in _SAMPLINGS:
            horizon = max(steps // (iterations * least + others), 2)
            samples = (steps // horizon - others) // iterations
            shape = {"horizon": horizon, "iterations": iterations, "samples": samples}
            shapes += [shape] * (samples >= 2 * CHECKS and shape not in shapes)
    else:
        gain, factors = "a", (0.5, 6.0)
        for horizon in _HORIZONS:
            one, two = (simulated_steps(method(env, horizon=horizon, iterations=i)) for i in (1, 2))
            iterations = 1 + (steps - one) // (two - one)
            shape = {"horizon": horizon, "iterations": iterations, "tolerance": 0}
            shapes += [shape] * (iterations > 0)
    return [
        shape | {gain: factor * getattr(method(env, **shape).options, gain)}
        for shape in shapes
        for factor in np.geomspace(*factors, _CANDIDATES // len(shapes))
    ]


def ranking(results: dict[str, Control]) -> str:
    """As "A < B ≈ C". The repeats share their episodes, so their differences are paired."""
    names = sorted(results, key=lambda name: results[name].settle.mean())
    text = names[0]
    for sooner, later in itertools.pairwise(names):
        gaps = results[later].settle - results[sooner].settle
        clear = len(gaps) > 1 and gaps.mean() > 2 * gaps.std(ddof=1) / len(gaps) ** 0.5
        text += f" {'<' if clear else '≈'} {later}"
    return text
