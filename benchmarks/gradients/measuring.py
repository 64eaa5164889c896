"""What the studies share: their budget, and tuning and scoring a controller within it."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from benchmarks.common.scoring.episodes import play, time_calls
from benchmarks.common.tasks import TUNING_SEED, TaskSetup
from benchmarks.common.terminal import digits

CONTROL_HEADER = ("µs a call", "success %", "settle s")


class Budget(NamedTuple):
    seed: int
    repeats: int  # each with its own episodes and its own perturbations
    episodes: int  # in each repeat

    @property
    def tuning_episodes(self) -> int:
        return min(self.episodes, 24)

    def seeds(self, each: int = 1) -> range:
        """So many for each repeat."""
        return range(self.seed * each, (self.seed + self.repeats) * each)


class Control(NamedTuple):
    """How a controller did."""

    cells: list[str]  # under CONTROL_HEADER
    success: float  # in %
    settle: float


def with_spread(values: Sequence[Any] | np.ndarray, style: str) -> str:
    spread = np.std(values, ddof=1) if len(values) > 1 else 0.0
    return f"{np.mean(values):{style}} ± {spread:{style}}"


def measure(task: TaskSetup, method: Any, budget: Budget, **options: Any) -> Control:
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
    return Control(cells, success.mean(), settle.mean())


def best_options(
    task: TaskSetup, method: Any, candidates: Iterable[dict[str, Any]], episodes: int
) -> dict[str, Any]:
    """The candidate that settles soonest, on the tuning seeds."""

    def loss(options: dict[str, Any]) -> float:
        scores = play(task, method(task.make(), **options), TUNING_SEED, episodes).scores
        return float(scores["settle_time"].mean() + scores["final_error"].mean())

    return min(candidates, key=loss)
