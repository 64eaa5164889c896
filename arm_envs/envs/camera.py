"""Turning a simulation into snapshots, and those into frames or a window."""

import dataclasses
from collections import deque
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np

from arm_envs import checks
from arm_envs.compiled.jit import Array, Floats
from arm_envs.drawing.snapshot import Snapshot
from arm_envs.drawing.spatial.solids import nearest_points, solids_of
from arm_envs.mechanics.collision_tables import body_centres
from arm_envs.mechanics.serial_arm import SerialArm
from arm_envs.mechanics.spatial_arm import SpatialArm
from arm_envs.task.simulation import Simulation

if TYPE_CHECKING:
    from arm_envs.drawing.window import Window

_TRAIL_STEPS = 100
_SHOWN = 16  # rows of a vector environment that fit in its window
_LARGEST_WINDOW = 960  # pixels, in width and height, unless one frame is larger
_LARGEST_FRAME = 8192
_NEAR_MISS = 0.01  # arm lengths, by which going back along a step may miss what it touched


@dataclasses.dataclass(frozen=True)
class Frame:
    """The keywords of `gym.make` that shape a picture."""

    width: int = 480
    height: int = 480
    overlay: bool = True

    def __post_init__(self) -> None:
        for side in ("width", "height"):
            vars(self)[side] = checks.integer(side, vars(self)[side], 1, _LARGEST_FRAME)
        checks.flag("overlay", self.overlay)

    def pixels(self, snapshot: Snapshot) -> Array:
        from arm_envs.drawing import painter  # only drawing loads pygame

        size = self.width, self.height
        return painter.pixels(painter.panels([snapshot], 1, size, overlay=self.overlay))


class Camera:
    """Remembers what a picture shows and the state does not: trails, last actions and touches."""

    def __init__(self, simulation: Simulation, mode: str, frame: Frame) -> None:
        self._simulation = simulation
        self.mode = mode
        self._frame = frame
        self._trails: list[deque[Array]] = [
            deque(maxlen=_TRAIL_STEPS) for _ in range(simulation.rows)
        ]
        self._actions = np.zeros((simulation.rows, simulation.arm.n_links))
        self._solids = solids_of(simulation.scene.obstacles if simulation.scene else ())
        count = simulation.definition.layout.parts.get("circles", (0,))[0] + len(self._solids)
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
        ago = np.linspace(0, simulation.dt, simulation.substeps, endpoint=False)
        for row in np.flatnonzero(simulation.get("touching")).tolist():
            poses = simulation.get("q", row) - np.outer(ago, simulation.get("dq", row))
            centres, radii = _spheres(simulation.arm, poses)
            circles = simulation.definition.scenery(simulation, row).get("circles", ())
            distances = [np.linalg.norm(centres - at, axis=1) - radius for *at, radius in circles]
            if len(self._solids):
                nearest = nearest_points(self._solids, centres)
                distances.extend(np.linalg.norm(centres - nearest, axis=2))
            gaps = (distances - radii).min(axis=1)
            widest = gaps.min().clip(0, _NEAR_MISS * simulation.arm.reach)
            self._since_touch[row, gaps <= widest] = 0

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
            since_touch=self._since_touch[row].tolist(),
            scene=simulation.scene,
            **simulation.definition.scenery(simulation, row),
        )

    def render(self) -> tuple[Array, ...] | None:
        from arm_envs.drawing import painter, shapes, window

        if not self._simulation.started:
            raise gym.error.ResetNeeded("Call reset() before render()")
        rows = self._simulation.rows
        if self.mode == "rgb_array":
            return tuple(self._frame.pixels(self.snapshot(row)) for row in range(rows))
        size = self._frame.width, self._frame.height
        snapshots = [self.snapshot(row) for row in range(min(rows, _SHOWN))]
        room = np.minimum(window.largest_size(), np.maximum(size, _LARGEST_WINDOW))
        # The grid is laid out for squares, in a room that is stretched to make the frames so.
        columns, side = painter.grid(len(snapshots), room * shapes.SIZE // size)
        panel = tuple(max(each * side // shapes.SIZE, 1) for each in size)
        picture = painter.panels(snapshots, columns, panel, overlay=self._frame.overlay)
        if not (self._window and self._window.is_open):
            self._window = window.Window(picture.get_size())
        self._window.hide_if_asked()
        self._window.show(picture, 1 / self._simulation.dt)
        return None

    def close(self) -> None:
        if self._window:
            self._window.close()
        self._window = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_window": None}


def _spheres(arm: SerialArm, poses: Floats) -> tuple[Floats, Floats]:
    """Centres and radii of all that moves, in all the poses. A planar link is a row of points."""
    if isinstance(arm, SpatialArm):
        moves = arm.body[:, 0] >= 0
        centres = body_centres(arm, poses)[:, moves]
        return centres.reshape(-1, 3), np.tile(arm.body[moves, 4], len(poses))
    joints = arm.joints(poses)
    return np.linspace(joints[:, :-1], joints[:, 1:], 64).reshape(-1, 2), np.zeros(1)
