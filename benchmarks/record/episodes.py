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
from benchmarks.common.tasks import TaskSetup


def collect(task: TaskSetup, agent: Any, seeds: range, noise: float) -> list[EpisodeBuffer]:
    """An episode for each seed. One that diverges is truncated before the step that did."""
    env, starts = task.make_vec(len(seeds)), task.scenario.starts
    observation, info = env.reset(
        seed=seeds[0], options=starts and starts(task.arm, np.array(seeds))
    )
    shape = task.steps, task.arm.n_links
    noises = np.stack([np.random.default_rng(seed).normal(0, noise, shape) for seed in seeds], 1)
    observations, infos, actions, rewards = [observation], [info], [], []
    lengths, state, terminations, truncations = np.full(len(seeds), task.steps), None, [], []
    restarted, ended = np.ones(len(seeds), bool), np.zeros(len(seeds), bool)
    for step in range(task.steps):
        # A copy, since an agent may change the array that it is given.
        wanted, state = ask(agent, env, copy.deepcopy(observation), state, restarted)
        action = _applied(wanted, noises[step], seeds)
        if noise and state is not None and isinstance(agent, Agent):
            agent.record_sent_action(state, action)
        outcome, halted = step_and_halt_diverged(env.step, env, action)
        observation, reward, terminated, truncated, info = outcome
        # The environment restarts a row in the step after its end. What follows is not kept.
        restarted, ended = ended, terminated | truncated
        lengths[halted] = np.minimum(lengths[halted], step)
        lengths[ended] = np.minimum(lengths[ended], step + 1)
        terminations.append(terminated)
        truncations.append(truncated)
        observations.append(observation)
        infos.append(info)
        actions.append(action)
        rewards.append(reward)
        if lengths.max() <= step + 1:
            break
    if not lengths.all():
        raise ValueError(
            f"The episode with the seed {seeds[lengths.argmin()]} diverged in its first step: "
            "give the arm more damping or armature, or weaker motors"
        )

    last = lengths - 1, np.arange(len(seeds))
    terminated = np.array(terminations)[last]
    truncated = np.array(truncations)[last] | ~terminated
    observations, infos, actions, rewards = map(
        _by_episode, (observations, infos, actions, rewards)
    )
    return [
        EpisodeBuffer(
            seed=seed,
            options=starts(task.arm, np.array(seed)) if starts else None,
            observations=_part(observations, row, length + 1),
            actions=_part(actions, row, length),
            rewards=_part(rewards, row, length),
            terminations=[False] * (length - 1) + [bool(terminated[row])],
            truncations=[False] * (length - 1) + [bool(truncated[row])],
            infos=_part(infos, row, length + 1),
        )
        for row, (seed, length) in enumerate(zip(seeds, lengths.tolist(), strict=True))
    ]


def _applied(wanted: Any, noises: np.ndarray, seeds: range) -> np.ndarray:
    """Clipped and rounded into the action space before the step, so that a replay is exact."""
    actions = np.clip(checks.real_array("The action", wanted), -1, 1)
    if (broken := np.isnan(actions).any(axis=1)).any():
        raise ValueError(f"The action is NaN in the episode with the seed {seeds[broken.argmax()]}")
    return np.clip(actions + noises, -1, 1).astype(np.float32)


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
