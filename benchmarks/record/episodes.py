"""A batch of episodes, with all that happened in them."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
from minari.data_collector import EpisodeBuffer

from agents.base import Agent
from arm_envs import checks
from benchmarks.common.scoring.divergence import step_and_halt_diverged
from benchmarks.common.scoring.episodes import ask
from benchmarks.common.tasks.task import TaskSetup


def collect(task: TaskSetup, agent: Any, seeds: range, noise: float) -> list[EpisodeBuffer]:
    """An episode for each seed. One that diverges is truncated before the step that did."""
    env, starts = task.make_vec(len(seeds)), task.scenario.starts
    observation, info = env.reset(
        seed=seeds[0], options=starts and starts(task.arm, np.array(seeds))
    )
    shape = task.steps, task.arm.n_links
    jolts = np.stack([np.random.default_rng(seed).normal(0, noise, shape) for seed in seeds], 1)
    observations, infos, actions, rewards = [observation], [info], [], []
    lengths, state = np.full(len(seeds), task.steps), None
    for step in range(task.steps):
        # A copy, since an agent may write on what it is given.
        wanted, state = ask(
            agent, env, copy.deepcopy(observation), state, np.full(len(seeds), not step)
        )
        action = _applied(wanted, jolts[step], seeds)
        if noise and state is not None and isinstance(agent, Agent):
            agent._record_sent_action(state, action)
        (observation, reward, _, _, info), halted = step_and_halt_diverged(env.step, env, action)
        lengths[halted] = np.minimum(lengths[halted], step)
        observations.append(observation)
        infos.append(info)
        actions.append(action)
        rewards.append(reward)
    if not lengths.all():
        raise ValueError(
            f"The episode with the seed {seeds[lengths.argmin()]} diverged in its first step: "
            "give the arm more damping or armature, or weaker motors"
        )

    seen, told, done, earned = map(_by_episode, (observations, infos, actions, rewards))
    return [
        EpisodeBuffer(
            seed=seed,
            options=starts(task.arm, np.array(seed)) if starts else None,
            observations=_part(seen, row, length + 1),
            actions=_part(done, row, length),
            rewards=_part(earned, row, length),
            terminations=[False] * length,
            truncations=[False] * (length - 1) + [True],
            infos=_part(told, row, length + 1),
        )
        for row, (seed, length) in enumerate(zip(seeds, lengths.tolist(), strict=True))
    ]


def _applied(wanted: Any, jolts: np.ndarray, seeds: range) -> np.ndarray:
    """Clipped and rounded into the action space before the step, so that a replay is exact."""
    actions = np.clip(checks.real_array("The action", wanted), -1, 1)
    if (broken := np.isnan(actions).any(axis=1)).any():
        raise ValueError(f"The action is NaN in the episode with the seed {seeds[broken.argmax()]}")
    return np.clip(actions + jolts, -1, 1).astype(np.float32)


def _by_episode(steps: Sequence[Any]) -> Any:
    """Arrays of (episodes, steps, ...), without the masks of a vector environment's `info`."""
    if isinstance(steps[0], dict):
        keys = [key for key in steps[0] if not key.startswith("_")]
        return {key: _by_episode([each[key] for each in steps]) for key in keys}
    return np.stack(steps, axis=1)


def _part(batch: Any, row: int, steps: int) -> Any:
    if isinstance(batch, dict):
        return {key: value[row, :steps] for key, value in batch.items()}
    return batch[row, :steps]
