"""From the command's flags to a dataset, a batch of episodes at a time."""

import contextlib
import functools
import re
import signal
import threading
import warnings
from collections.abc import Generator, Iterator
from pathlib import Path
from typing import Any

from minari.data_collector import EpisodeBuffer

import arm_envs
from arm_envs import checks
from arm_envs.files import without_folders
from arm_envs.task.user_task import TaskError
from arm_envs.user_code import unmasked
from benchmarks.common import terminal
from benchmarks.common.agent_loading.named_agent import Entry, NamedAgent
from benchmarks.common.agent_loading.specs import resolve
from benchmarks.common.tasks import EPISODES_PER_SEED, TaskSetup, choose_task, first_episode
from benchmarks.common.workers import Job, open_pool
from benchmarks.record.episodes import collect
from benchmarks.record.references import expert_for, reference_scores
from benchmarks.record.settings import Settings
from benchmarks.record.staging import place_of, staged
from benchmarks.record.writer import Writer, has_diverged

FORMAT = 1
BATCH = 100
_MAX_NOISE, _LONGEST_WORD = 100, 80
_FIRST_UNSCORED = 1_000_000


def record(flags: Settings) -> None:
    first = _FIRST_UNSCORED if flags.seed is None else first_episode(flags.seed)
    most = EPISODES_PER_SEED - first % EPISODES_PER_SEED
    seeds = range(first, first + checks.integer("episodes", flags.episodes, 1, most))
    checks.number("noise", flags.noise, 0, _MAX_NOISE)
    named = resolve(flags.agent)
    task = choose_task(flags.env, flags.arm, flags.task, flags.action).under(flags.scenario)
    entry = _choose_entry(named, task, flags.training_seed)
    dataset_id = _default_id(flags, task) if flags.out is None else flags.out
    if not flags.noise and flags.episodes > (distinct := task.scenario.distinct_episodes or 0) > 0:
        message = f"{flags.scenario} repeats after {distinct} episodes: --noise varies them"
        warnings.warn(message, stacklevel=1)

    successes = diverged = 0
    with (
        _terminate_as_interrupt(),
        staged(dataset_id, flags.overwrite) as folder,
        contextlib.closing(Writer(folder, task.make())) as writer,
        contextlib.closing(_batches(seeds, flags.noise, task, named, entry)) as batches,
        terminal.progress() as progress,
    ):
        bar = progress.add_task(f"Recording {flags.agent}", total=flags.episodes)
        for episodes in batches:
            writer.add(episodes)
            finished: list[Any] = [each for each in episodes if not has_diverged(each, task.steps)]
            successes += sum(each.infos["is_success"][-1] for each in finished)
            diverged += len(episodes) - len(finished)
            progress.advance(bar, len(episodes))
        bar = progress.add_task(f"Reference scores: random, {expert_for(task)}", total=1)
        writer.describe(_metadata(dataset_id, flags, task, entry) | reference_scores(task))
        progress.advance(bar)

    if diverged:
        warnings.warn(
            f"{diverged:,} episodes diverged and end early, so their returns are too high. Their "
            "metadata has `diverged`. More damping or armature would prevent it",
            stacklevel=1,
        )
    terminal.say(
        f"Saved {place_of(dataset_id)}: success in {successes:,} of {flags.episodes:,} episodes"
        + f" ({flags.agent}: {entry.note})" * bool(entry.note)
    )
    terminal.say(f'Open it with minari.load_dataset("{dataset_id}")')


def _choose_entry(named: NamedAgent, task: TaskSetup, training_seed: int | None) -> Entry:
    entries = named.entries(task)
    if training_seed is None:
        return entries[0]
    by_seed = {entry.training["seed"]: entry for entry in entries if entry.training}
    if not by_seed:
        raise ValueError(f"{named.name} has no training seeds: leave out --training-seed")
    return by_seed[checks.choice("training seed", training_seed, by_seed)]


def _default_id(flags: Settings, task: TaskSetup) -> str:
    env = re.sub(r"-v0(?=(-position)?$)", "", task.file_stem) + (
        f"-{flags.arm.stem}" if flags.arm else ""
    )
    agent = Path(flags.agent).absolute().name[:_LONGEST_WORD]
    agent += f"-seed{flags.training_seed}" * (flags.training_seed is not None)
    agent += f"-noise{flags.noise:g}" * bool(flags.noise)
    words = "arm-envs", env[:_LONGEST_WORD], flags.scenario, f"{agent}-v0"
    return "/".join(re.sub(r"[^\w-]+", "-", word.replace(".", "_")) for word in words)


def _metadata(dataset_id: str, flags: Settings, task: TaskSetup, entry: Entry) -> dict[str, Any]:
    signature = task.definition.signature()
    agent = without_folders(flags.agent)
    return {
        "dataset_id": dataset_id,
        "algorithm_name": agent,
        "description": f"{agent} on {task.title}, with action noise of {flags.noise:g}. "
        f"Scenario {flags.scenario}: {task.scenario.description}.",
        "requirements": [f"arm-envs>={arm_envs.__version__}"],
        "arm_envs": {
            "format": FORMAT,
            "version": arm_envs.__version__,
            "env": task.env,
            "task": task.name,
            "action": task.action,
            **({"task_signature": signature} if signature else {}),
            "agent": agent,
            **{key: vars(flags)[key] for key in ("scenario", "episodes", "seed", "noise")},
            "training_seed": entry.training["seed"] if entry.training else None,
            "note": without_folders(entry.note),
            "expert": expert_for(task),
        },
    }


def _batches(
    seeds: range, noise: float, task: TaskSetup, named: NamedAgent, entry: Entry
) -> Generator[list[EpisodeBuffer], None, None]:
    with open_pool() as pool:
        for first in range(0, len(seeds), BATCH):
            work = functools.partial(_attempt, task, entry, seeds[first:][:BATCH], noise)
            outcome = pool.run_alone(Job(None, work, named.isolated), lost=str)
            if isinstance(outcome, str):
                raise RuntimeError(f"{named.name} failed, so nothing was saved: {outcome}")
            yield outcome


def _attempt(
    task: TaskSetup, entry: Entry, seeds: range, noise: float
) -> list[EpisodeBuffer] | str:
    """The episodes, or a text that says why the agent failed."""
    try:
        with unmasked():
            return collect(task, entry.build(task.make()), seeds, noise)
    except TaskError:
        raise
    except (Exception, SystemExit) as error:
        return f"{type(error).__name__}: {error}"


@contextlib.contextmanager
def _terminate_as_interrupt() -> Iterator[None]:
    """Clean up after `kill`, or a cluster's time limit, just as after Ctrl-C."""
    with contextlib.ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            before = signal.signal(signal.SIGTERM, signal.default_int_handler)
            stack.callback(signal.signal, signal.SIGTERM, before)
        yield
