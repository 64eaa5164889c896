"""Several agents playing the same episode, and what a user can do to them."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from arm_envs.drawing import painter
from arm_envs.drawing.scene import Scene
from benchmarks.common.agent_loading.contender import Contender
from benchmarks.common.agent_loading.specs import default_controllers
from benchmarks.common.scoring.kinds import KINDS
from benchmarks.common.tasks.task import TaskSetup

MAX_PLAYERS = 12
_LARGEST_PICTURE = 1440, 800  # pixels
_GRIP = 6  # pixels from its centre within which even the smallest circle is grabbed


def default_players(task: TaskSetup) -> list[str]:
    """Every controller, in a shield if it needs one. The first that does also plays without."""
    names = default_controllers(task.arm)
    blind = [name for name in names if name in KINDS[task.kind].blind]
    return blind[:1] + [name + ":shield" * (name in blind) for name in names]


class Player:
    """One agent, in an environment of its own that has no time limit."""

    def __init__(self, task: TaskSetup, contender: Contender) -> None:
        self.name = contender.name
        self.agent = contender.entries(task)[0].build(task.make())

    def reset(self, task: TaskSetup, seed: int) -> None:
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
        return dataclasses.replace(self.env._camera.scene(0), label=self.name, plan=plan)


class Stage:
    """The episodes take the tasks in turn."""

    def __init__(
        self, tasks: Sequence[TaskSetup], contenders: Sequence[Contender], seed: int
    ) -> None:
        count = len(contenders)
        if not 1 <= count <= MAX_PLAYERS:
            raise ValueError(f"watch shows 1 to {MAX_PLAYERS} agents; got {count}")
        self._tasks, self._first_seed = tasks, seed
        self.players = [Player(tasks[0], contender) for contender in contenders]
        self.fit(*_LARGEST_PICTURE)
        self.reset(seed)
        self.step()  # compile now, not while a window waits
        self.reset(seed)

    def fit(self, width: int, height: int) -> None:
        """Lay the players out in a picture of at most so many pixels."""
        room = min(width, _LARGEST_PICTURE[0]), min(height, _LARGEST_PICTURE[1])
        self.columns, self.panel = painter.grid(len(self.players), room)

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

    def grab(self, pixel: tuple[int, int]) -> Callable[[np.ndarray], None]:
        """What moves the circle under `pixel` along with a point, or else the target to it."""
        start, circles = self.point_at(pixel, pixel), self.players[0].scene().circles
        grip = math.dist(start, self.point_at((pixel[0] + _GRIP, pixel[1]), pixel))
        under = [
            (distance, i, centre - start)
            for i, (*centre, radius) in enumerate(() if circles is None else circles)
            if (distance := math.dist(centre, start)) <= max(radius, grip)
        ]
        return functools.partial(self._move_circle, *min(under)[1:]) if under else self._move_target

    def _move_circle(self, index: int, offset: np.ndarray, point: np.ndarray) -> None:
        for player in self.players:
            circles = player.env.obstacles.copy()
            circles[index, :2] = point + offset
            player.env.obstacles = circles

    def _move_target(self, point: np.ndarray) -> None:
        for player in self.players:
            player.env.target = point

    def picture(self) -> Any:
        return painter.panels([player.scene() for player in self.players], self.columns, self.panel)
