"""One agent on one task: what was measured, and its summary."""

import dataclasses
import math
from typing import Any

import numpy as np

from arm_envs.files import without_folders
from benchmarks.common.agent_loading.named_agent import Entry, NamedAgent
from benchmarks.common.scoring.episodes import SCORES, SUMMARIES, Played, summarize
from benchmarks.common.tasks import TaskSetup

CURVE_EPISODES = 1000  # of each seed; keeping every distance would cost 20 times the scores' memory
_Z95 = 1.959963984540054
_TIMES = ("predict_time_median", "predict_time_mean", "predict_time_p99", "predict_time_max")


@dataclasses.dataclass
class Row:
    task: TaskSetup
    agent: NamedAgent
    entries: list[Entry]
    episodes: int
    error: str | None = None
    times: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0))
    first_batch: Played | None = None
    settle_bound: float | None = None
    distances: dict[tuple[int, int], np.ndarray] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        self.scores = np.zeros((len(self.entries), self.episodes), SCORES)

    def add(self, entry: int, first: int, played: Played) -> None:
        """Each batch has a fixed place, so the order in which batches end does not matter."""
        self.scores[entry, first : first + len(played.scores)] = played.scores
        if first < CURVE_EPISODES and self.task.has_target:
            self.distances[entry, first] = played.distances.astype(np.float32)
        if (entry, first) == (0, 0):
            self.first_batch = played

    def summary(self) -> dict[str, Any]:
        """A result, as in results.json."""
        result: dict[str, Any] = {
            "env": self.task.env,
            "task": self.task.name,
            "action": self.task.action,
            "scoring": self.task.definition.scoring,
            "scenario": self.task.scenario_name,
            "agent": self.agent.name,
            "episodes": self.episodes,
            "error": self.error and without_folders(self.error),
            "note": without_folders(self.entries[0].note),
            **dict.fromkeys([*SUMMARIES, "success_interval", *_TIMES]),
            "settle_bound_mean": self.settle_bound,
            "success_std": None,
            "diverged": int(self.scores["diverged"].sum()),
            "seeds": [],
        }
        if self.error:
            return result
        result |= summarize(self.scores)
        result["success_interval"] = wilson_interval(result["success_rate"], self.episodes)
        if len(times := self.times):
            statistics = np.median(times), times.mean(), np.quantile(times, 0.99), times.max()
            result |= dict(zip(_TIMES, map(float, statistics), strict=True))
        for entry, scores in zip(self.entries, self.scores, strict=True):
            if training := entry.training:
                cost = {
                    "training_steps": training["steps"],
                    "training_seconds": training["seconds"],
                }
                result["seeds"].append({"seed": training["seed"], **summarize(scores), **cost})
        if len(self.entries) > 1:
            result["success_std"] = float(self.scores["success"].mean(axis=1).std(ddof=1))
        return result


def wilson_interval(rate: float, episodes: int) -> list[float]:
    """The 95% interval. A policy's training seeds play the same episodes, which count once."""
    z2_per_n = _Z95**2 / episodes
    centre = (rate + z2_per_n / 2) / (1 + z2_per_n)
    half = math.sqrt(z2_per_n * rate * (1 - rate) + z2_per_n**2 / 4) / (1 + z2_per_n)
    return [min(max(centre - half, 0.0), rate), max(min(centre + half, 1.0), rate)]
