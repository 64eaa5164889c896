"""The returns that Minari's normalised score calls 0 and 1."""

import warnings
from typing import Any

from arm_envs import Disturbances
from benchmarks.common.agent_loading.specs import resolve
from benchmarks.common.scoring.episodes import play, summarize
from benchmarks.common.tasks import TaskSetup

EPISODES = 100


def expert_for(task: TaskSetup) -> str:
    return "ilqr" if task.scenario.disturbances == Disturbances() else "ilqr:adaptive"


def reference_scores(task: TaskSetup) -> dict[str, Any]:
    """As metadata. They are of `run`'s first episodes, so a task's datasets share one scale."""
    expert, episodes = expert_for(task), task.scenario.distinct_episodes or EPISODES
    try:
        low, high = (_mean_return(task, spec, episodes) for spec in ("random", expert))
        if high <= low:
            raise ValueError(f"{expert} does no better than random actions on this arm and task")
    except ValueError as error:  # the episodes are still worth keeping
        warnings.warn(f"The dataset has no reference scores: {error}", stacklevel=1)
        return {}
    return {"ref_min_score": low, "ref_max_score": high, "num_episodes_average_score": episodes}


def _mean_return(task: TaskSetup, spec: str, episodes: int) -> float:
    with warnings.catch_warnings(action="ignore"):  # the user did not choose this agent
        agent = resolve(spec).entries(task)[0].build(task.make())
    return summarize(play(task, agent, 0, episodes).scores)["return_mean"]
