"""The studies of whole controllers, in closed loop."""

from typing import Any

import numpy as np

from agents import FDSA, LQR, MPPI, SPSA, gradients
from agents.model_based.linearization import METHODS
from agents.solvers.mppi import CHECKS
from benchmarks.common.pages.charts import hand_paths, plot
from benchmarks.common.pages.page import Section
from benchmarks.common.scenarios import CENTER_OUT_TARGETS
from benchmarks.common.scoring.episodes import play
from benchmarks.common.tasks import TaskSetup, choose_task, choose_tasks
from benchmarks.common.terminal import Table, millimetres
from benchmarks.gradients.measuring import (
    CONTROL_HEADER,
    Budget,
    Control,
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
        defaults = LQR(task.arm).options
        rows = []
        for method in METHODS:
            weights = (
                {"linearization": method, "position_weight": defaults.position_weight * factor}
                for factor in (0.25, 0.5, 1, 2, 4)
            )
            best = best_options(task, LQR, weights, budget.episodes)
            pairs = {"spsa": defaults.samples, "analytic": 0}.get(method, 3 * task.arm.n_links)
            rows.append([method, 2 * pairs, *measure(task, LQR, budget, **best).cells])
        tables.append(Table(task.env, ["linearization", "evaluations", *CONTROL_HEADER], rows))
    claim = (
        "Claim: for LQR's linearisation FDSA is the faster, and both control equally well. "
        "Published: FDSA 0.8 ms and SPSA 2.0 ms on 2 links; 2.1 and 3.1 ms on 3."
    )
    return Section("LQR's linearisation", claim, tables)


def too_few_samples(budget: Budget) -> Section:
    tables = []
    series = {}
    for task in choose_tasks((), None):
        size = 3 * task.arm.n_links
        rows = []
        rates = []
        counts = sorted({size - 3, size - 1, size, size + 1, 10, 12, 15, 20})
        for samples in counts:
            options = {"linearization": "spsa", "samples": samples}
            unchecked = measure(task, UncheckedLQR, budget, **options)
            redrawn = ["refused", ""]
            if samples >= size:
                redrawn = measure(task, LQR, budget, **options).cells[1:]
            singular = [_singular_share(size, samples, seed) for seed in budget.seeds()]
            rows.append([samples, with_spread(singular, ".1f"), *unchecked.cells[1:], *redrawn])
            rates.append(unchecked.success)
        header = [
            "samples",
            "singular\ndraws %",
            "unchecked\nsuccess %",
            "unchecked\nsettle s",
            "redrawn\nsuccess %",
            "redrawn\nsettle s",
        ]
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


def _singular_share(size: int, samples: int, seed: int) -> float:
    draws = gradients.directions("sign", size, samples * _DRAWS, seed)
    return float(100 * np.mean(np.linalg.matrix_rank(draws.reshape(-1, samples, size)) < size))


_ENV = "Arm3Link-v0"
_GAIN_FACTORS = (0.25, 0.5, 1, 2, 4, 8, 16)


def direct(budget: Budget) -> Section:
    task = choose_task(_ENV, None)
    rows = []
    series = {}
    for method, counts in (SPSA, (2, 4, 6, 12, 24, 48, 96)), (FDSA, (6, 12, 24, 48, 96)):
        results = [_tuned(task, method, 1, count, budget) for count in counts]
        rows += [[method.__name__, n, *each.cells] for n, each in zip(counts, results, strict=True)]
        series[method.__name__] = counts, [each.settle for each in results]
    table = Table(f"{_ENV}, 3 parameters", ["method", "evaluations", *CONTROL_HEADER], rows)
    chart = plot(
        "Lower is better.",
        series,
        xlabel="evaluations a call",
        xscale="log",
        ylabel="settle time, s",
    )
    claim = (
        "Claim: optimising the command directly, SPSA does as well as FDSA at far less cost. "
        "Published: 140 ms against 700 ms on 3 links. Here up to eight evaluations run at once on "
        "SIMD lanes, which favours FDSA's time; the evaluation counts hold for any implementation."
    )
    return Section("Optimising the command", claim, [table], [chart])


def horizons(budget: Budget) -> Section:
    task = choose_task(_ENV, None)
    rows = []
    for horizon in (1, 4, 10):
        size = horizon * task.arm.n_links
        for method, count in dict.fromkeys([(SPSA, 6), (SPSA, 2 * size), (FDSA, 2 * size)]):
            cells = _tuned(task, method, horizon, count, budget).cells
            rows.append([size, method.__name__, count, *cells])
    table = Table(_ENV, ["parameters", "method", "evaluations", *CONTROL_HEADER], rows)
    text = "Several future commands at once. FDSA gets one iteration, the least that it can take."
    return Section("Longer horizons", text, [table])


def _tuned(task: TaskSetup, method: Any, horizon: int, evaluations: int, budget: Budget) -> Control:
    each = 2 if method is SPSA else 2 * horizon * task.arm.n_links
    shape = {
        "horizon": horizon,
        "iterations": evaluations // each,
        "tolerance": 0.0,
        "discount": 1.0,
    }
    default = method(task.arm, **shape).options.a
    gains = (shape | {"a": default * factor} for factor in _GAIN_FACTORS)
    return measure(
        task, method, budget, **best_options(task, method, gains, budget.tuning_episodes)
    )


_CANDIDATES = 12  # 1, 2 or 3 ways to spend the steps, times 12, 6 or 4 gains
_HORIZONS = (1, 2, 4)  # of a descent
_SAMPLINGS = ((1, 16), (1, 32), (2, 32))  # MPPI's iterations, and its least samples in each


class UnguidedMPPI(MPPI):
    """MPPI without its search for detours, which is separate from the sampling."""

    @property
    def is_guided(self) -> bool:
        return False


_METHODS = {"SPSA": SPSA, "FDSA": FDSA, "MPPI": MPPI}
_TRIALS = {
    "Arm3Link-v0": ((48, 96, 288), _METHODS),
    "Arm3LinkObstacles-v0": ((192,), _METHODS | {"MPPI without detours": UnguidedMPPI}),
}


def equal_steps(budget: Budget) -> Section:
    tables = []
    for env, (allowances, methods) in _TRIALS.items():
        task = choose_task(env, None)
        rows = []
        for steps in allowances:
            for name, method in methods.items():
                best = best_options(
                    task, method, candidates(task, method, steps), budget.tuning_episodes
                )
                used = simulated_steps(method(task.make(), **best))
                cells = measure(task, method, budget, **best).cells
                rows.append([steps, name, best["horizon"], used, *cells])
        header = ["steps allowed", "method", "horizon", "steps used", *CONTROL_HEADER]
        tables.append(Table(f"{env}, equal steps", header, rows))
    text = (
        "Each controller has its own cost and parameters, and is compared as a whole. MPPI's "
        "steps include its checks, the rollout that unwinds its plan and, among circles, two that "
        "weigh a detour. The search for that detour simulates nothing, and shows only in the "
        f"time. Each gets the best of {_CANDIDATES} choices of horizon and gain, on other seeds."
    )
    return Section("Against MPPI, in closed loop", text, tables)


def simulated_steps(agent: Any) -> int:
    """The largest number of steps that one call simulates."""
    options = agent.options
    if isinstance(agent, MPPI):
        rollouts = options.iterations * options.samples + _other_rollouts(agent)
    else:
        pairs = 1 if isinstance(agent, SPSA) else options.horizon * agent.arm.n_links
        checks = "circles" in agent.task.layout  # of the start, and of each step
        rollouts = options.iterations * (2 * pairs + checks) + checks
    return int(rollouts * options.horizon)


def _other_rollouts(agent: MPPI) -> int:
    return 1 + 2 * agent.is_guided


def candidates(task: TaskSetup, method: Any, steps: int) -> list[dict[str, Any]]:
    """Options that spend no more than `steps`. The gain is a descent's `a`, or MPPI's `rate`."""
    env = task.make()
    shapes = list[dict[str, Any]]()
    if issubclass(method, MPPI):
        gain = "rate"
        factors = (0.7, 3.0)
        others = _other_rollouts(method(env))
        for iterations, least in _SAMPLINGS:
            horizon = max(steps // (iterations * least + others), 2)
            samples = (steps // horizon - others) // iterations
            shape = {"horizon": horizon, "iterations": iterations, "samples": samples}
            if samples >= 2 * CHECKS and shape not in shapes:
                shapes.append(shape)
    else:
        gain = "a"
        factors = (0.5, 6.0)
        for horizon in _HORIZONS:
            one, two = (simulated_steps(method(env, horizon=horizon, iterations=i)) for i in (1, 2))
            iterations = 1 + (steps - one) // (two - one)
            if iterations > 0:
                shapes.append({"horizon": horizon, "iterations": iterations, "tolerance": 0})
    return [
        shape | {gain: factor * getattr(method(env, **shape).options, gain)}
        for shape in shapes
        for factor in np.geomspace(*factors, _CANDIDATES // len(shapes))
    ]


_CONTROLLERS = {
    "SPSA": (SPSA, {}),
    "FDSA": (FDSA, {}),
    "LQR with SPSA": (LQR, {"linearization": "spsa"}),
    "LQR with FDSA": (LQR, {"linearization": "fdsa"}),
}


def paths(budget: Budget) -> Section:
    rows = []
    charts = []
    for task in choose_tasks((), None):
        circle = task.under("center-out")
        for label, (method, options) in _CONTROLLERS.items():
            agent = method(task.arm, seed=budget.seed, **options)
            played = play(circle, agent, 0, CENTER_OUT_TARGETS)
            caption = f"{label}, {task.arm.n_links} links"
            scores = played.scores
            worst = millimetres(scores["final_error"].max())
            rows.append(
                [caption, scores["success"].sum(), f"{scores['settle_time'].mean():.3f}", worst]
            )
            charts.append(hand_paths(caption, circle, played.pictured))
    table = Table("With default options", ["", "reached, of 8", "settle s", "worst error mm"], rows)
    return Section("Eight targets on a circle", tables=[table], charts=charts)
