"""Several agents playing the same episode, and what a user can do to them."""

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from agents.specs import NamedAgent
from arm_envs.drawing import painter
from arm_envs.drawing.window import pygame
from arm_envs.task.user_task import TaskError
from benchmarks.common import terminal
from benchmarks.common.contenders import default_controllers, fitted, need_shield
from benchmarks.common.episode import Player
from benchmarks.common.tasks import TaskSetup

MAX_PLAYERS = 12
HOLD_STEPS = 25  # for which the last picture stays once a task has ended every agent's episode
_LARGEST_PICTURE = 1440, 800  # pixels


def default_players(task: TaskSetup) -> list[str]:
    """Every controller, in a shield if it needs one. The first of those also plays without."""
    names = default_controllers(task) or ["random"]
    to_shield = [name for name in names if name in need_shield(task)]
    return to_shield[:1] + [f"{name}:shield" if name in to_shield else name for name in names]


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
        self._cast = []  # each agent, with its kind of action and its label
        for named in named_agents:
            own, (entry, *_) = fitted(tasks[0], named)
            is_plain = own.action in ("torque", named.action)
            label = named.name if is_plain else f"{named.name} ({own.action})"
            self._cast.append((entry.build(own.make()), own.action, label))
            if entry.note:
                terminal.say(f"{named.name}: {entry.note}")
        self.fit(*_LARGEST_PICTURE)
        self.reset(seed)
        self.step()  # compile now, not while a window waits
        self.reset(seed)
        self.view = painter.view_of(self.players[0].snapshot())

    def fit(self, width: int, height: int) -> None:
        """Lay the players out in a picture of at most so many pixels."""
        room = min(width, _LARGEST_PICTURE[0]), min(height, _LARGEST_PICTURE[1])
        self.columns, self.panel = painter.grid(len(self._cast), room)

    def reset(self, seed: int) -> None:
        self.seed = seed
        self.steps = 0
        self._held = 0
        self.task = self._tasks[(seed - self._first_seed) % len(self._tasks)]
        self.players = []
        for agent, action, label in self._cast:
            # With no time limit, only a user's task ends an episode.
            env = self.task.make(action=action, render_mode="rgb_array").unwrapped
            self.players.append(Player(agent, env, self.task.reset(env, seed)[0], label))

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
            if player.has_ended:
                continue
            player.observation = player.env.observe()  # the user may have moved something
            try:
                player.step()
            except TaskError:
                raise
            except Exception as error:
                raise RuntimeError(f"{player.name} failed: {error}") from error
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
        """A spring from each hand to `point`, which the motors can just resist at arm's length."""
        arm = self.task.arm
        levers = np.cumsum(arm.lengths[::-1])[::-1]
        bears = (arm.max_torque > 0) & (levers > 0)
        strongest = min(arm.max_torque[bears] / levers[bears], default=0.0)
        for player in self.players:
            hand = arm.hand(player.env.q)
            stretch = np.zeros_like(hand) if point is None else point - hand
            player.env.hand_force = 2 * strongest * stretch / max(arm.reach, math.hypot(*stretch))

    def picture(self) -> pygame.Surface:
        snapshots = [player.snapshot() for player in self.players]
        return painter.panels(snapshots, self.columns, self.panel, self.view)

    def frames(self, seeds: Iterable[int]) -> Iterator[np.ndarray]:
        for seed in seeds:
            self.reset(seed)
            while not self.is_over:
                self.step()
                yield painter.pixels(self.picture())
