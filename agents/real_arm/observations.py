"""A real arm's observations. The task's own code writes them, in a simulation that never steps."""

import math
from typing import Any

import numpy as np

from agents.environment import Setting
from arm_envs import checks
from arm_envs.compiled.jit import ALL_WELL, Array
from arm_envs.task.simulation import Simulation

# The parts of an observation that say what the arm is to do, and the episode's fields for them.
_GOALS = {"target": "target", "orientation": "orientation", "path": "ahead", "circles": "obstacles"}
_IN_WORDS = {
    "target": "the point",
    "orientation": "its quaternion (w, x, y, z)",
    "path": "perhaps the points of the next 10 steps",
    "circles": "each obstacle's centre and radius",
    "goal": "the task's goal",
}
_ROW = np.arange(1)


class Observer:
    def __init__(self, setting: Setting) -> None:
        arm, dt, substeps, self._task = setting
        self._simulation = Simulation(self._task.source, arm, None, dt=dt, substeps=substeps)
        self._simulation.reset(_ROW, 0, None)
        episode, layout = self._simulation.episodes[0], self._task.layout
        names = set(episode.dtype.names) - {"conditions"}
        self._fields = {name: episode[name][..., 0] for name in names}
        self._goals = {part: self._fields[name] for part, name in _GOALS.items() if part in layout}
        if not self._goals:  # a user's task
            size = len(self._task.goal(self._simulation, 0))  # type: ignore[attr-defined]
            self._goals = {"goal": self._simulation.data[0, :size]}  # type: ignore[index]
        self._size, self._target = sum(each.size for each in self._goals.values()), b""
        simulation = self._simulation
        self._observation = np.empty(layout.size, np.float32)
        self._arguments: tuple[Any, ...] = (
            simulation.task,
            simulation.episodes,
            simulation.data,
            _ROW,
        )
        self._arguments += (self._observation, *simulation.new_outputs())
        self._look = simulation.kernels.look.entry(*self._arguments)

    def restart(self) -> None:
        self._target = b""

    def checked(self, target: Any) -> Array:
        """As one flat array. A path that is only its first point stands still."""
        flat = checks.real_array("target", target).astype(float).ravel()
        if "path" in self._goals and len(flat) == self._goals["target"].size:
            flat = np.resize(flat, self._size)
        if len(flat) != self._size:
            parts = ", and then ".join(_IN_WORDS[part] for part in self._goals)
            raise ValueError(f"target must be {self._size} numbers: {parts}. It has {len(flat)}")
        return flat

    def aim(self, target: Array) -> bool:
        """Take a checked target, if it is usable. A user's task starts anew with a new goal."""
        if (key := target.tobytes()) == self._target:
            return True
        values = dict(zip(self._goals, _split(target, self._goals), strict=True))
        length = math.hypot(*values.get("orientation", [1.0]))
        if not (np.abs(target).max() < 1e30 and length > 1e-9):
            return False
        for part, field in self._goals.items():
            field[...] = values[part] / (length if part == "orientation" else 1.0)
        self._target, self._fields["steps"][...] = key, 0.0
        return True

    @property
    def has_target(self) -> bool:
        return bool(self._target)

    def observe(self, q: Array, dq: Array) -> Array:
        self._fields["q"][...], self._fields["dq"][...] = q, dq
        if self._look(*self._arguments) != ALL_WELL:
            raise self._task.explain(self._simulation, 0)  # type: ignore[misc]
        return self._observation.copy()

    def note(self, torque: Array) -> None:
        """A user's task may observe the last torques, and the step. It stays in its last one."""
        if "goal" in self._goals:
            fields = self._fields
            fields["last_u"][...], fields["u"][...] = fields["u"], torque
            fields["steps"][...] = min(fields["steps"] + 1, self._task.steps - 1)


def _split(flat: Array, parts: dict[str, Array]) -> list[Array]:
    start, pieces = 0, []
    for part in parts.values():
        pieces.append(flat[start : start + part.size].reshape(part.shape))
        start += part.size
    return pieces
