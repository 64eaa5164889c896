"""The search's best gains against the defaults, on episodes that it never saw."""

import functools
from collections.abc import Sequence
from typing import Any

from benchmarks.common import terminal
from benchmarks.common.scoring.episodes import summarize
from benchmarks.common.scoring.methods import EFFORT, INTERVAL, Score, scoring_of
from benchmarks.common.tasks import VALIDATION_SEED
from benchmarks.common.terminal import Table
from benchmarks.common.workers import Job, Pool
from benchmarks.tune.objective import Factors, Objective

EPISODES = 500
MARGIN = 0.01  # an improvement on the defaults by a smaller fraction counts as none


def choose(objective: Objective, leaders: Sequence[Factors], pool: Pool) -> tuple[Factors, Table]:
    """The best of the leaders, or no factors if the defaults are as good, and a table of both.

    The leaders are the trials that were once the best. All are checked, so that resuming a search
    never replaces its gains by worse ones.
    """
    candidates = [{}, *leaders]
    jobs = (
        Job(i, functools.partial(objective.assess, factors, VALIDATION_SEED, EPISODES))
        for i, factors in enumerate(candidates)
    )
    with terminal.progress() as progress:
        ended = pool.run(lambda: next(jobs, None))
        outcomes = dict(progress.track(ended, len(candidates), description="Checking the best"))
    best = min(range(1, len(candidates)), key=lambda i: outcomes[i][0], default=0)
    task, scoring = objective.task, scoring_of(objective.task)
    own = scoring.columns_for([summarize(outcomes[0][1])])
    columns = [score for score in (*own, EFFORT) if score is not INTERVAL]
    header = [" ".join(f"{score.heading} {score.unit}".split()) for score in columns]
    table = Table(
        f"{task.title}, {task.scenario_name}, {EPISODES} episodes that the search did not see",
        ["gains", f"loss {scoring.loss_unit}".strip(), *header],
        [["before", *_cells(columns, *outcomes[0])], ["after", *_cells(columns, *outcomes[best])]],
    )
    before, after = outcomes[0][0], outcomes[best][0]
    return candidates[best] if before - after > scoring.improvement(before, MARGIN) else {}, table


def _cells(columns: Sequence[Score], loss: float, episodes: Any) -> list[str]:
    scores = summarize(episodes)
    return [f"{loss:.3f}", *(score.written(scores[score.key]) for score in columns)]
