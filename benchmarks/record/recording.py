"""From an agent to a dataset, a batch of episodes at a time."""

import contextlib
import copy
import signal
import threading
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from minari.data_collector import EpisodeBuffer

import arm_envs
from agents.base import Agent
from agents.specs import Entry, NamedAgent, resolve
from arm_envs import Disturbances, checks
from arm_envs.files import without_folders
from benchmarks.common import terminal
from benchmarks.common.contenders import fitted
from benchmarks.common.scoring.episodes import agents_job, ask, batches, play, roll_out
from benchmarks.common.tasks import EPISODES_PER_SEED, TaskSetup, first_episode
from benchmarks.common.workers import open_pool
from benchmarks.record.storage import Writer, has_diverged, place_of, staged

FORMAT = 1
BATCH = 100
_MAX_NOISE = 100
_FIRST_UNSCORED = 1_000_000
REFERENCE_EPISODES = 100


def record(
    named: NamedAgent,
    task: TaskSetup,
    dataset_id: str,
    episodes: int,
    seed: int | None,
    noise: float,
    training_seed: int | None,
    overwrite: bool,
) -> None:
    first = _FIRST_UNSCORED if seed is None else first_episode(seed)
    most = EPISODES_PER_SEED - first % EPISODES_PER_SEED
    seeds = range(first, first + checks.integer("episodes", episodes, 1, most))
    checks.number("noise", noise, 0, _MAX_NOISE)
    agent = named.name
    entry = named.entry(task.make(), training_seed)
    if not noise and episodes > (distinct := task.scenario.distinct_episodes or episodes):
        message = f"{task.scenario_name} repeats after {distinct} episodes: --noise varies them"
        warnings.warn(message, stacklevel=1)
    settings = {"agent": without_folders(agent), "episodes": episodes, "seed": seed, "noise": noise}

    # The dataset keeps its substeps, so that it replays even if their default changes.
    env = task.make(substeps=task.make().unwrapped.substeps)
    successes = diverged = 0
    with (
        _terminate_as_interrupt(),
        staged(dataset_id, overwrite) as folder,
        contextlib.closing(Writer(folder, env)) as writer,
        open_pool() as pool,
        terminal.progress() as progress,
    ):
        for start in progress.track(range(0, episodes, BATCH), description=f"Recording {agent}"):
            job = agents_job(None, named, _collect, task, entry, seeds[start:][:BATCH], noise)
            batch = pool.run_alone(job)
            if isinstance(batch, str):
                raise RuntimeError(f"{agent} failed, so nothing was saved: {batch}")
            writer.add(batch)
            finished: list[Any] = [each for each in batch if not has_diverged(each, task.steps)]
            successes += sum(each.infos["is_success"][-1] for each in finished)
            diverged += len(batch) - len(finished)
        bar = progress.add_task(f"Reference scores: random, {expert_for(task)}", total=1)
        writer.describe(_metadata(dataset_id, settings, task, entry) | reference_scores(task))
        progress.advance(bar)

    if diverged:
        warnings.warn(
            f"{diverged:,} episodes diverged and end early, so their returns are too high. Their "
            "metadata has `diverged`. More damping or armature would prevent it",
            stacklevel=1,
        )
    note = f" ({agent}: {entry.note})" if entry.note else ""
    terminal.say(
        f"Saved {place_of(dataset_id)}: success in {successes:,} of {episodes:,} episodes{note}"
    )
    terminal.say(f'Open it with minari.load_dataset("{dataset_id}")')


def _metadata(
    dataset_id: str, settings: dict[str, Any], task: TaskSetup, entry: Entry
) -> dict[str, Any]:
    agent = settings["agent"]
    return {
        "dataset_id": dataset_id,
        "algorithm_name": agent,
        "description": f"{agent} on {task.title}, with action noise of {settings['noise']:g}. "
        f"Scenario {task.scenario_name}: {task.scenario.description}.",
        "requirements": [f"arm-envs>={arm_envs.__version__}"],
        "arm_envs": {
            "format": FORMAT,
            "version": arm_envs.__version__,
            "env": task.env,
            **task.describe(),
            "scenario": task.scenario_name,
            **settings,
            "training_seed": entry.training["seed"] if entry.training else None,
            "note": without_folders(entry.note),
            "expert": expert_for(task),
        },
    }


def _collect(task: TaskSetup, entry: Entry, seeds: range, noise: float) -> list[EpisodeBuffer]:
    agent = entry.build(task.make())
    return [each for batch in batches(agent, seeds) for each in collect(task, agent, batch, noise)]


@contextlib.contextmanager
def _terminate_as_interrupt() -> Iterator[None]:
    """Clean up after `kill`, or a cluster's time limit, just as after Ctrl-C."""
    with contextlib.ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            before = signal.signal(signal.SIGTERM, signal.default_int_handler)
            stack.callback(signal.signal, signal.SIGTERM, before)
        yield


def collect(task: TaskSetup, agent: Any, seeds: range, noise: float) -> list[EpisodeBuffer]:
    """An episode for each seed. One that diverges is truncated before the step that did."""
    shape = task.steps, task.definition.action_size
    noises = np.stack([np.random.default_rng(seed).normal(0, noise, shape) for seed in seeds], 1)
    sent: list[np.ndarray] = []

    def act(env: Any, observations: Any, state: Any, starts: np.ndarray) -> tuple[Any, Any]:
        # A copy, since an agent may change the array that it is given.
        wanted, state = ask(agent, env, copy.deepcopy(observations), state, starts)
        wanted = np.clip(checks.real_array("The action", wanted), -1, 1)
        if (broken := np.isnan(wanted).any(axis=1)).any():
            raise ValueError(
                f"The action is NaN in the episode with the seed {seeds[broken.argmax()]}"
            )
        # Clipped and rounded into the action space before the step, so that a replay is exact.
        sent.append(np.clip(wanted + noises[len(sent)], -1, 1).astype(np.float32))
        if noise and state is not None and isinstance(agent, Agent):
            agent.record_sent_action(state, sent[-1])
        return sent[-1], state

    trace = roll_out(task, act, seeds[0], len(seeds))
    actions = np.array(sent)
    starts = task.scenario.starts
    episodes = []
    for row, seed in enumerate(seeds):
        length = min([trace.lengths[row], *np.flatnonzero(trace.halted[:, row])])
        if not length:
            raise ValueError(
                f"The episode with the seed {seed} diverged in its first step: "
                "give the arm more damping or armature, or weaker motors"
            )
        terminations = trace.terminated[:length, row].tolist()
        truncations = trace.truncated[:length, row].tolist()
        truncations[-1] |= not terminations[-1]
        episodes.append(
            EpisodeBuffer(
                seed=seed,
                options=starts(task.arm, np.array(seed)) if starts else None,
                observations=_part(trace.observations, row, length + 1),
                actions=_part(actions, row, length),
                rewards=_part(trace.rewards, row, length),
                terminations=terminations,
                truncations=truncations,
                infos=_part(trace.infos, row, length + 1),
            )
        )
    return episodes


def _part(batch: Any, row: int, steps: int) -> Any:
    if isinstance(batch, dict):
        return {key: value[:steps, row] for key, value in batch.items()}
    return batch[:steps, row]


def expert_for(task: TaskSetup) -> str:
    return "ilqr" if task.scenario.disturbances == Disturbances() else "ilqr:adaptive"


def reference_scores(task: TaskSetup) -> dict[str, Any]:
    """As metadata. They are of `run`'s first episodes, so a task's datasets share one scale."""
    expert = expert_for(task)
    episodes = task.scenario.distinct_episodes or REFERENCE_EPISODES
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
        task, (entry,) = fitted(task, resolve(spec))
        agent = entry.build(task.make())
    return float(play(task, agent, 0, episodes).scores["return"].mean())
