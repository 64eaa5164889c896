"""Turning a simulation into snapshots, and those into frames or a window."""

from collections import deque
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np

from arm_envs.compiled.jit import Array, Fields
from arm_envs.drawing.snapshot import Snapshot
from arm_envs.mechanics import capsules
from arm_envs.task.definition import OVERSPEED
from arm_envs.task.simulation import Simulation

if TYPE_CHECKING:
    from arm_envs.drawing.window import Window

_TRAIL_STEPS = 100
_SHOWN = 16  # rows of a vector environment that fit in its window
_LARGEST_WINDOW = 960  # pixels, in width and height


class Camera:
    """Remembers what a picture shows and the state does not: trails, last actions and touches."""

    def __init__(self, simulation: Simulation, mode: str) -> None:
        self._simulation = simulation
        self.mode = mode
        self._trails: list[deque[Array]] = [
            deque(maxlen=_TRAIL_STEPS) for _ in range(simulation.rows)
        ]
        self._actions = np.zeros((simulation.rows, simulation.arm.n_links))
        count = simulation.definition.layout.parts.get("circles", (0,))[0]
        self._since_touch = np.full((simulation.rows, count), np.inf)
        self._window: Window | None = None

    def follow(self, actions: Array | None, restarted: Iterable[int] = ()) -> None:
        """Take note of a step or a reset, and in `human` mode show it."""
        if moved := actions is not None:
            self._actions = self._simulation.torque_shares(actions)
            if self._since_touch.size:
                self._note_touches()
        for row in restarted:
            self._since_touch[row] = np.inf
            self._trails[row].clear()
            self._actions[row] = 0.0
        hands = self._simulation.arm.hand(self._simulation.get("q"))
        for trail, hand in zip(self._trails, hands, strict=True):
            if moved or not trail:
                trail.append(hand)
        if self.mode == "human":
            self.render()

    def _note_touches(self) -> None:
        """The state has only whether there was one. Going back along the step tells of what."""
        simulation = self._simulation
        self._since_touch += 1
        for row in np.flatnonzero(simulation.get("touching")).tolist():
            q, dq, found = (simulation.get(name, row) for name in ("q", "dq", "obstacles"))
            poses = [
                capsules.links_of(Fields(simulation.arm.record[0]), q - dq * ago)
                for ago in np.linspace(0, simulation.dt, simulation.substeps, endpoint=False)
            ]
            gaps = np.array(
                [min(capsules.link_clearances(at, each).min() for at in poses) for each in found]
            )
            self._since_touch[row, gaps <= max(gaps.min(), 0)] = 0

    def snapshot(self, row: int) -> Snapshot:
        simulation = self._simulation
        arm = simulation.arm
        q = simulation.get("q", row)
        payload, force = simulation.loads(row)
        return Snapshot(
            arm=arm,
            q=q,
            joints=arm.joints(q),
            tolerance=simulation.tolerance,
            trail=np.reshape(self._trails[row], (-1, len(force))),
            action=self._actions[row].copy(),
            time=float(simulation.get("steps", row)) * simulation.dt,
            success=bool(simulation.get("success", row)),
            payload=payload,
            force=force,
            friction=arm.friction + simulation.drawn("friction", row) * arm.max_torque,
            latency=float(
                simulation.drawn("latency", row) + simulation.drawn("delay", row) * simulation.dt
            ),
            motor_lag=float(simulation.drawn("motor_lag", row)),
            overspeed=arm.has_speed_limit and bool(simulation.get(OVERSPEED, row)),
            since_touch=self._since_touch[row].copy(),
            **simulation.definition.scenery(simulation, row),
        )

    def render(self) -> tuple[Array, ...] | None:
        from arm_envs.drawing import painter, window  # pygame loads only for those who draw

        if not self._simulation.started:
            raise gym.error.ResetNeeded("Call reset() before render()")
        rows = self._simulation.rows
        if self.mode == "rgb_array":
            return tuple(
                painter.pixels(painter.panels([self.snapshot(row)])) for row in range(rows)
            )
        snapshots = [self.snapshot(row) for row in range(min(rows, _SHOWN))]
        if not (self._window and self._window.is_open):
            width, height = (min(side, _LARGEST_WINDOW) for side in window.largest_size())
            self._grid = painter.grid(len(snapshots), (width, height))
            self._window = window.Window(painter.panels(snapshots, *self._grid).get_size())
        self._window.hide_if_asked()
        self._window.show(painter.panels(snapshots, *self._grid), 1 / self._simulation.dt)
        return None

    def close(self) -> None:
        if self._window:
            self._window.close()
        self._window = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_window": None}
