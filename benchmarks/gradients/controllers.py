"""The studies of whole controllers, in closed loop."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from agents import FDSA, LQR, MPPI, SPSA, gradients, load
from agents.model_based.linearization import METHODS
from agents.solvers.mppi import CHECKS
from arm_envs.compiled.jit import Floats
from benchmarks.common.pages.charts import hand_paths, plot
from benchmarks.common.pages.page import Section
from benchmarks.common.scenarios import CENTER_OUT_TARGETS
from benchmarks.common.scoring.episodes import play, time_calls
from benchmarks.common.tasks import TUNING_SEED, TaskSetup, choose_task, choose_tasks
from benchmarks.common.terminal import Table, digits, millimetres
from benchmarks.gradients.measuring import Budget, with_spread

_HEADER = ("µs a call", "success %", "settle s")
_TUNING_EPISODES = 24
_DRAWS = 2000

Options = dict[str, Any]


class Control(NamedTuple):
    """How a controller did."""

    options: Options
    cells: list[str]  # under _HEADER
    success: float  # in %
    settle: float


def _measure(task: TaskSetup, method: Any, options: Options, budget: Budget) -> Control:
    rows = []
    for seed in budget.seeds():
        agent = method(task.make(), seed=seed, **options)
        first = seed * budget.episodes
        scores = play(task, agent, first, budget.episodes).scores
        seconds = time_calls(task, agent, first, 3).mean()
        rows.append((seconds, 100 * scores["success"].mean(), scores["settle_time"].mean()))
    times, success, settle = np.array(rows).T
    cells = [
        digits(1e6 * np.median(times)),
        with_spread(success, ".1f"),
        with_spread(settle, ".3f"),
    ]
    return Control(options, cells, success.mean(), settle.mean())


def _tuned(
    task: TaskSetup, method: Any, shapes: list[Options], factors: Iterable[float], budget: Budget
) -> Control:
    """With the shape, and the multiple of its default gain, that settle soonest on other seeds."""
    gain = {LQR: "position_weight", SPSA: "a", FDSA: "a"}.get(method, "rate")
    env = task.make()

    def loss(options: Options) -> float:
        episodes = min(budget.episodes, _TUNING_EPISODES)
        scores = play(task, method(env, **options), TUNING_SEED, episodes).scores
        return scores["settle_time"].mean() + scores["final_error"].mean()

    candidates = (
        shape | {gain: factor * getattr(method(env, **shape).options, gain)}
        for shape in shapes
        for factor in factors
    )
    return _measure(task, method, min(candidates, key=loss), budget)


class UncheckedLQR(LQR):
    """Takes any ±1 directions, and fits them as a pseudo-inverse would."""

    def _extra_fields(self) -> Options:
        return {"linearization": METHODS.index("spsa"), "ridge": 1e-7}


def compare(budget: Budget) -> Section:
    tables = []
    for task in choose_tasks((), None):
        pairs = {"spsa": LQR(task.arm).options.samples, "analytic": 0}
        rows = []
        for method in METHODS:
            best = _tuned(task, LQR, [{"linearization": method}], (0.25, 0.5, 1, 2, 4), budget)
            rows.append([method, 2 * pairs.get(method, 3 * task.arm.n_links), *best.cells])
        tables.append(Table(task.env, ["linearization", "evaluations", *_HEADER], rows))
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
            unchecked = _measure(task, UncheckedLQR, options, budget)
            redrawn = ["refused", ""]
            if samples >= size:
                redrawn = _measure(task, LQR, options, budget).cells[1:]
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
    return 100 * np.mean(np.linalg.matrix_rank(draws.reshape(-1, samples, size)) < size)


_ENV = "Arm3Link-v0"
_GAIN_FACTORS = (0.25, 0.5, 1, 2, 4, 8, 16)


def direct(budget: Budget) -> Section:
    task = choose_task(_ENV, None)
    rows = []
    series = {}
    for method, counts in (SPSA, (2, 4, 6, 12, 24, 48, 96)), (FDSA, (6, 12, 24, 48, 96)):
        results = [_descent(task, method, 1, count, budget) for count in counts]
        rows += [[method.__name__, n, *each.cells] for n, each in zip(counts, results, strict=True)]
        series[method.__name__] = counts, [each.settle for each in results]
    table = Table(f"{_ENV}, 3 parameters", ["method", "evaluations", *_HEADER], rows)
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
            cells = _descent(task, method, horizon, count, budget).cells
            rows.append([size, method.__name__, count, *cells])
    table = Table(_ENV, ["parameters", "method", "evaluations", *_HEADER], rows)
    text = "Several future commands at once. FDSA gets one iteration, the least that it can take."
    return Section("Longer horizons", text, [table])


def _descent(
    task: TaskSetup, method: Any, horizon: int, evaluations: int, budget: Budget
) -> Control:
    each = 2 if method is SPSA else 2 * horizon * task.arm.n_links
    shape = {"horizon": horizon, "iterations": evaluations // each, "tolerance": 0, "discount": 1}
    return _tuned(task, method, [shape], _GAIN_FACTORS, budget)


_CANDIDATES = 12  # 1, 2 or 3 ways to spend the steps, times 12, 6 or 4 gains
_HORIZONS = (1, 2, 4)  # of a descent
_SAMPLINGS = ((1, 16), (1, 32), (2, 32))  # MPPI's iterations, and its least samples in each


class UnguidedMPPI(MPPI):
    """MPPI without its search for detours, which is separate from the sampling."""

    is_guided = False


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
                best = _tuned(task, method, *candidates(task, method, steps), budget)
                used = simulated_steps(method(task.make(), **best.options))
                rows.append([steps, name, best.options["horizon"], used, *best.cells])
        header = ["steps allowed", "method", "horizon", "steps used", *_HEADER]
        tables.append(Table(f"{env}, equal steps", header, rows))
    text = (
        "Each controller has its own cost and parameters, and is compared as a whole. MPPI's "
        "steps include its checks, the rollout that unwinds its plan and, among circles, four that "
        "weigh its detours. The search for those simulates nothing, and shows only in the "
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
    return rollouts * options.horizon


def _other_rollouts(agent: MPPI) -> int:
    return 1 + 4 * agent.is_guided


def candidates(task: TaskSetup, method: Any, steps: int) -> tuple[list[Options], Floats]:
    """Shapes that spend no more than `steps`, and multiples of the gain to try with each."""
    env = task.make()
    shapes = list[Options]()
    if issubclass(method, MPPI):
        others = _other_rollouts(method(env))
        for iterations, least in _SAMPLINGS:
            horizon = max(steps // (iterations * least + others), 2)
            samples = (steps // horizon - others) // iterations
            shape = {"horizon": horizon, "iterations": iterations, "samples": samples}
            if samples >= 2 * CHECKS and shape not in shapes:
                shapes.append(shape)
        return shapes, np.geomspace(0.7, 3.0, _CANDIDATES // len(shapes))
    for horizon in _HORIZONS:
        one, two = (simulated_steps(method(env, horizon=horizon, iterations=i)) for i in (1, 2))
        if (iterations := 1 + (steps - one) // (two - one)) > 0:
            shapes.append({"horizon": horizon, "iterations": iterations, "tolerance": 0})
    return shapes, np.geomspace(0.5, 6.0, _CANDIDATES // len(shapes))


_CONTROLLERS = {
    "SPSA": "spsa",
    "FDSA": "fdsa",
    "LQR with SPSA": "lqr:linearization=spsa",
    "LQR with FDSA": "lqr",
}


def paths(budget: Budget) -> Section:
    rows = []
    charts = []
    for task in choose_tasks((), None):
        circle = task.under("center-out")
        for label, spec in _CONTROLLERS.items():
            agent = load(spec, task.arm, seed=budget.seed)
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
