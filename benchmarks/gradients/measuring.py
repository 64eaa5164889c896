"""What the studies share: their budget, and tuning and scoring a controller within it."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from benchmarks.common.scoring.episodes import play, time_calls
from benchmarks.common.tasks import TUNING_SEED, TaskSetup
from benchmarks.common.terminal import digits

CONTROL_HEADER = ("µs a call", "success %", "settle s")


@dataclasses.dataclass(frozen=True)
class Budget:
    seed: int
    repeats: int  # each with its own episodes and its own perturbations
    episodes: int  # in each repeat

    @property
    def seeds(self) -> range:
        return range(self.seed, self.seed + self.repeats)

    @property
    def tuning_episodes(self) -> int:
        return min(self.episodes, 24)


@dataclasses.dataclass(frozen=True)
class Control:
    """How a controller did: a value for each repeat."""

    seconds: np.ndarray
    success: np.ndarray
    settle: np.ndarray

    def cells(self) -> list[str]:
        time = digits(1e6 * float(np.median(self.seconds)))
        return [time, with_spread(100 * self.success, ".1f"), with_spread(self.settle, ".3f")]


def with_spread(values: Sequence[Any] | np.ndarray, style: str) -> str:
    spread = np.std(values, ddof=1) if len(values) > 1 else 0.0
    return f"{np.mean(values):{style}} ± {spread:{style}}"


def measure(task: TaskSetup, build: Callable[..., Any], budget: Budget) -> Control:
    """`build(env, seed=...)` makes the controller."""
    rows = []
    for seed in budget.seeds:
        agent = build(task.make(), seed=seed)
        first = seed * budget.episodes
        scores = play(task, agent, first, budget.episodes).scores
        seconds = time_calls(task, agent, first, 3).mean()
        rows.append((seconds, scores["success"].mean(), scores["settle_time"].mean()))
    return Control(*np.array(rows).T)


def best_options(
    task: TaskSetup, build: Callable[..., Any], candidates: Iterable[dict[str, Any]], episodes: int
) -> dict[str, Any]:
    """The candidate that settles soonest, on the tuning seeds."""

    def loss(options: dict[str, Any]) -> float:
        scores = play(task, build(task.make(), **options), TUNING_SEED, episodes).scores
        return float(scores["settle_time"].mean() + scores["final_error"].mean())

    return min(candidates, key=loss)
