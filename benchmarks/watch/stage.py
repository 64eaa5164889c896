"""Several agents playing the same episode, and what a user can do to them."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from agents.specs import NamedAgent, default_controllers
from arm_envs.drawing import painter
from arm_envs.drawing.snapshot import Snapshot
from arm_envs.drawing.window import pygame
from arm_envs.task.user_task import TaskError
from benchmarks.common import terminal
from benchmarks.common.scoring.methods import need_shield
from benchmarks.common.tasks import TaskSetup

MAX_PLAYERS = 12
HOLD_STEPS = 25  # for which the last picture stays once a task has ended every agent's episode
_LARGEST_PICTURE = 1440, 800  # pixels


def default_players(task: TaskSetup) -> list[str]:
    """Every controller, in a shield if it needs one. The first of those also plays without."""
    names = default_controllers(task.make()) or ["random"]
    to_shield = [name for name in names if name in need_shield(task)]
    return to_shield[:1] + [f"{name}:shield" if name in to_shield else name for name in names]


class Player:
    """One agent in an environment of its own. Only a user's task ends an episode by itself."""

    def __init__(self, task: TaskSetup, named: NamedAgent) -> None:
        self.name = named.name
        entry = named.entry(task.make())
        self.agent = entry.build(task.make())
        if entry.note:
            terminal.say(f"{self.name}: {entry.note}")

    def reset(self, task: TaskSetup, seed: int) -> None:
        self.env = task.make(render_mode="rgb_array").unwrapped
        task.reset(self.env, seed)
        self.state: Any = None
        self._starting = True
        self.has_ended = False

    def step(self) -> None:
        starts = np.array([self._starting])
        self._starting = False
        try:
            action, self.state = self.agent.predict(
                self.env.observe(), state=self.state, episode_start=starts, deterministic=True
            )
            self.has_ended = any(self.env.step(action)[2:4])
        except TaskError:
            raise
        except Exception as error:
            raise RuntimeError(f"{self.name} failed: {error}") from error

    def pull_toward(self, point: np.ndarray | None) -> None:
        """A spring from the hand to `point`, which the motors can just resist at arm's length."""
        arm = self.env.arm
        hand = arm.hand(self.env.q)
        levers = np.cumsum(arm.lengths[::-1])[::-1]
        stretch = np.zeros_like(hand) if point is None else point - hand
        bears = (arm.max_torque > 0) & (levers > 0)
        strongest = min(arm.max_torque[bears] / levers[bears], default=0.0)
        self.env.hand_force = 2 * strongest * stretch / max(arm.reach, math.hypot(*stretch))

    def snapshot(self) -> Snapshot:
        planner = getattr(self.agent, "planned_path", None)
        plan = planner(self.state) if planner and self.state else None
        return dataclasses.replace(self.env._camera.snapshot(0), label=self.name, plan=plan)


class Stage:
    """Players side by side. Each episode takes the next of `tasks`, which differ in scenario."""

    def __init__(
        self, tasks: Sequence[TaskSetup], named_agents: Sequence[NamedAgent], seed: int
    ) -> None:
        count = len(named_agents)
        if not 1 <= count <= MAX_PLAYERS:
            raise ValueError(f"watch shows 1 to {MAX_PLAYERS} agents; got {count}")
        self._tasks = tasks
        self._first_seed = seed
        self.players = [Player(tasks[0], named) for named in named_agents]
        self.fit(*_LARGEST_PICTURE)
        self.reset(seed)
        self.step()  # compile now, not while a window waits
        self.reset(seed)
        self.view = painter.view_of(self.players[0].snapshot())

    def fit(self, width: int, height: int) -> None:
        """Lay the players out in a picture of at most so many pixels."""
        room = min(width, _LARGEST_PICTURE[0]), min(height, _LARGEST_PICTURE[1])
        self.columns, self.panel = painter.grid(len(self.players), room)

    def reset(self, seed: int) -> None:
        self.seed = seed
        self.steps = 0
        self._held = 0
        self.task = self._tasks[(seed - self._first_seed) % len(self._tasks)]
        for player in self.players:
            player.reset(self.task, seed)

    @property
    def has_ended(self) -> bool:
        """Whether the task has ended every player's episode, so that none can go on."""
        return all(player.has_ended for player in self.players)

    @property
    def is_over(self) -> bool:
        """Whether it is time for the next episode."""
        return self._held >= HOLD_STEPS if self.has_ended else self.steps >= self.task.steps

    def step(self) -> None:
        self._held += self.has_ended
        for player in self.players:
            if not player.has_ended:
                player.step()
        self.steps += 1

    def panel_at(self, pixel: tuple[int, int]) -> tuple[np.ndarray, Player]:
        """The corner of the panel under `pixel`, and its player. A spare one has the last."""
        column, row = cell = np.array(pixel) // self.panel
        index = min(row * self.columns + column, len(self.players) - 1)
        return cell * self.panel, self.players[index]

    def move_obstacle(self, index: int, point: np.ndarray) -> None:
        for player in self.players:
            obstacles = player.env.obstacles.copy()
            obstacles[index, :-1] = point
            player.env.obstacles = obstacles

    def move_target(self, point: np.ndarray) -> None:
        for player in self.players:
            player.env.target = point

    def pull_toward(self, point: np.ndarray | None) -> None:
        for player in self.players:
            player.pull_toward(point)

    def picture(self) -> pygame.Surface:
        snapshots = [player.snapshot() for player in self.players]
        return painter.panels(snapshots, self.columns, self.panel, self.view)
