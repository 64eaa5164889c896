"""One agent in one episode: step by step, as arrays, and as an animation."""

import base64
import dataclasses
import functools
import os
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from agents.specs import load
from arm_envs.compiled.jit import Floats
from arm_envs.drawing.snapshot import Snapshot
from arm_envs.envs.single import ReachEnv
from benchmarks.common import animation


@dataclasses.dataclass(frozen=True, eq=False)
class Episode:
    """One episode as arrays, which is what `play` returns. A notebook shows it as an animation.

    Attributes:
        time, q, dq, hand: the true state in s, rad, rad/s and m, with a row for the reset and one
            for each step.
        info: each key of the environment's `info`, likewise.
        u: the torques that were commanded in N·m, or the servos' mean ones, in each step.
        reward: that of each step.
        frames: a function that draws the RGB picture of each state, one after the other.
    """

    time: Floats
    q: Floats
    dq: Floats
    hand: Floats
    info: dict[str, np.ndarray]
    u: Floats
    reward: Floats
    frames: Callable[[], Iterable[np.ndarray]] = dataclasses.field(repr=False)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the episode as a .gif or an .mp4, in the environment's `width` and `height`."""
        animation.save(Path(path), self.frames(), self.time[1])

    def _repr_html_(self) -> str:
        gif = animation.encoded(".gif", self.frames(), self.time[1])
        return f'<img src="data:image/gif;base64,{base64.b64encode(gif).decode()}">'


@dataclasses.dataclass
class Player:
    """An agent in an environment of one arm, which has just been reset."""

    agent: Any
    env: Any
    observation: Any
    name: str = ""
    state: Any = None
    seconds: list[float] = dataclasses.field(default_factory=list)  # that each `predict` took
    has_ended: bool = False

    def step(self) -> tuple[float, dict[str, Any]]:
        """Returns the reward and `info`."""
        starts = np.array([not self.seconds])
        started = time.perf_counter()
        answer = self.agent.predict(
            self.observation, state=self.state, episode_start=starts, deterministic=True
        )
        self.seconds.append(time.perf_counter() - started)
        if not isinstance(answer, tuple | list):  # an action for two joints would pass for a pair
            raise ValueError(f"predict must return the pair (action, state); got {answer!r:.200}")
        action, self.state = answer
        self.observation, reward, terminated, truncated, info = self.env.step(action)
        self.has_ended = terminated or truncated
        return reward, info

    def snapshot(self) -> Snapshot:
        """The environment needs a `render_mode`."""
        planner = getattr(self.agent, "planned_path", None)
        plan = planner(self.state) if planner and self.state else None
        seen = self.env.unwrapped._camera.snapshot(0)
        return dataclasses.replace(seen, label=self.name, plan=plan)


def stacked(steps: Sequence[Any]) -> Any:
    """An array, or a dict of them with the keys that every step has, but for a vector's masks."""
    if not isinstance(steps[0], dict):
        return np.array(steps)
    keys = [key for key in steps[0] if key[0] != "_" and all(key in each for each in steps)]
    return {key: stacked([each[key] for each in steps]) for key in keys}


def play(agent: Any, env: gym.Env[Any, Any], seed: int | None = 0) -> Episode:
    """Play one episode, and return its arrays. No display is needed.

    Args:
        agent: an object with SB3's `predict`, a factory, or whatever `agents.load` takes.
        env: what `gym.make` returned. With no time limit, it plays its task's usual steps.
        seed: for `env.reset`, such as one from the column `seed` of episodes.csv.
    """
    bare = getattr(env, "unwrapped", None)
    if not isinstance(bare, ReachEnv):
        raise ValueError(f"play needs the environment of one arm, from gym.make; got {env!r:.200}")
    agent = load(agent, env)
    steps = getattr(env.spec, "max_episode_steps", None) or bare.definition.steps
    mode = bare.render_mode
    bare.render_mode = mode or "rgb_array"
    try:
        observation, info = env.reset(seed=seed)
        player = Player(agent, env, observation)
        states = [(player.snapshot(), bare.dq, info)]
        rewards: list[float] = []
        while len(rewards) < steps and not player.has_ended:
            reward, info = player.step()
            rewards.append(reward)
            states.append((player.snapshot(), bare.dq, info))
    finally:
        bare.render_mode = mode
    snapshots, dq, infos = zip(*states, strict=True)
    return Episode(
        time=stacked([each.time for each in snapshots]),
        q=stacked([each.q for each in snapshots]),
        dq=stacked(dq),
        hand=stacked([each.joints[-1] for each in snapshots]),
        info=stacked(infos),
        u=stacked([each.action for each in snapshots[1:]]) * bare.arm.max_torque,
        reward=stacked(rewards),
        frames=functools.partial(map, bare._frame.pixels, snapshots),
    )
