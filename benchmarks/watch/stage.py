"""Several agents playing the same episode, and what a user can do to them."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from arm_envs.drawing import painter
from arm_envs.drawing.scene import Scene
from benchmarks.ground.contenders.contender import Contender
from benchmarks.ground.tasks.task import Task

MAX_PLAYERS = 12
_WIDEST, _TALLEST = 1440, 800  # pixels


class Player:
    """One agent, in an environment of its own that has no time limit."""

    def __init__(self, task: Task, contender: Contender) -> None:
        self.name = contender.name
        self.agent = contender.entries(task)[0].build(task.make())

    def reset(self, task: Task, seed: int) -> None:
        self.env = task.make(render_mode="rgb_array").unwrapped
        task.reset(self.env, seed)
        self.state: Any = None
        self._starting = True

    def step(self) -> None:
        starts, self._starting = np.array([self._starting]), False
        try:
            action, self.state = self.agent.predict(
                self.env.observe(), state=self.state, episode_start=starts, deterministic=True
            )
            self.env.step(action)
        except Exception as error:
            raise RuntimeError(f"{self.name} failed: {error}") from error

    def pull_toward(self, point: np.ndarray | None) -> None:
        """A spring from the hand to `point`, which the motors can just resist at arm's length."""
        arm = self.env.arm
        stretch = np.zeros(2) if point is None else point - arm.hand(self.env.q)
        strongest = np.min(arm.max_torque / np.cumsum(arm.lengths[::-1])[::-1])
        self.env.hand_force = 2 * strongest * stretch / max(arm.reach, math.hypot(*stretch))

    def scene(self) -> Scene:
        planner = getattr(self.agent, "_planned_path", None)
        plan = planner(self.state) if planner and self.state else None
        label = self.name if len(self.name) <= 26 else "…" + self.name[-25:]
        return dataclasses.replace(self.env._camera.scene(0), label=label, plan=plan)


class Stage:
    """The episodes take the tasks in turn."""

    def __init__(self, tasks: Sequence[Task], contenders: Sequence[Contender], seed: int) -> None:
        count = len(contenders)
        if not 1 <= count <= MAX_PLAYERS:
            raise ValueError(f"watch shows 1 to {MAX_PLAYERS} agents; got {count}")
        self._tasks, self._first_seed = tasks, seed
        self.players = [Player(tasks[0], contender) for contender in contenders]
        self.columns = count if count <= 3 else math.ceil(count / (2 if count <= 8 else 3))
        rows = math.ceil(count / self.columns)
        self.panel = min(painter.SIZE, _WIDEST // self.columns, _TALLEST // rows) // 16 * 16
        self.reset(seed)
        self.step()  # compile now, not while a window waits
        self.reset(seed)

    def reset(self, seed: int) -> None:
        self.seed, self.steps = seed, 0
        self.task = self._tasks[(seed - self._first_seed) % len(self._tasks)]
        for player in self.players:
            player.reset(self.task, seed)

    def step(self) -> None:
        for player in self.players:
            player.step()
        self.steps += 1

    def point_at(self, pixel: tuple[int, int], grabbed: tuple[int, int]) -> np.ndarray:
        """The point in metres under `pixel`, in the panel where the drag began."""
        x, y = (
            at - start // self.panel * self.panel for at, start in zip(pixel, grabbed, strict=True)
        )
        return painter.to_world((x, y), self.panel, self.task.arm.reach)

    def picture(self) -> Any:
        return painter.panels([player.scene() for player in self.players], self.columns, self.panel)
