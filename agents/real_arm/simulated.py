"""The simulated arm that a driver shows its agent. The task's own code writes the observations."""

import math

import numpy as np
from numpy.typing import ArrayLike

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
_FAR_AWAY = 1e6  # m


class SimulatedArm:
    """Under torques it is put into the real arm's state. Under servos it moves by itself."""

    target: bytes  # the last usable one, or empty

    def __init__(self, setting: Setting) -> None:
        arm, dt, substeps, task = setting
        self._task = task
        self._arm = arm
        self._simulation = simulation = Simulation(
            task.source, arm, None, dt=dt, substeps=substeps, action=task.action, scene=task.scene
        )
        target = {"target": arm.hand(arm.home)} if "target" in task.options else {}
        simulation.reset(_ROW, 0, {"q": arm.home} | target)  # the scene may leave no room to draw
        episode = simulation.episodes[0]
        layout = task.layout
        names = set(episode.dtype.names) - {"conditions"}
        self._fields = {name: episode[name][..., 0] for name in names}
        self._goals = {part: self._fields[name] for part, name in _GOALS.items() if part in layout}
        if not self._goals:  # a user's task
            if task.source.update:  # type: ignore[union-attr]
                raise ValueError(
                    "A driver takes each goal from you, so its Task can have no update"
                )
            (size,) = task.options["goal"]
            self._goals = {"goal": simulation.data[0, :size]}  # type: ignore[index]
        self.circles = self._goals.get("circles")
        self._size = sum(each.size for each in self._goals.values())
        self._outputs = np.empty(layout.size, np.float32), *simulation.new_outputs()
        self._arguments = simulation.task, simulation.episodes, simulation.data, _ROW
        self._look = simulation.kernels.look.entry(*self._arguments, *self._outputs)
        self.restart(arm.home)
        if task.action != "torque":  # to compile it
            self.try_step(np.zeros(task.action_size))

    def checked(self, target: ArrayLike) -> Array:
        """As one flat array. A path that is only its first point stands still."""
        flat = checks.real_array("target", target).astype(float, copy=False).ravel()
        if "path" in self._goals and len(flat) == self._goals["target"].size:
            flat = np.resize(flat, self._size)
        if len(flat) != self._size:
            parts = ", and then ".join(_IN_WORDS[part] for part in self._goals)
            raise ValueError(f"target must be {self._size} numbers: {parts}. It has {len(flat)}")
        return flat

    def aim(self, target: Array) -> bool:
        """Take a checked target, if it is usable. A user's task starts anew with a new goal."""
        if (key := target.tobytes()) == self.target:
            return True
        length = math.hypot(*target[3:7]) if "orientation" in self._goals else 1.0
        if not (np.abs(target).max() < 1e30 and length > 1e-9):
            return False
        for part, field in self._goals.items():
            field.flat = target[: field.size] / (length if part == "orientation" else 1.0)
            target = target[field.size :]
        self.target = key
        self._fields["steps"][...] = 0.0
        points = [self._goals[part] for part in ("target", "path") if part in self._goals]
        base = self._arm.geometry.base[: self._arm.dimensions]
        self.distance = max(
            (np.linalg.norm(each - base, axis=-1).max() for each in points), default=0
        )
        return True

    def restart(self, q: Array) -> None:
        """At rest, with no target."""
        self.put(q.clip(self._arm.min_angle, self._arm.max_angle), 0.0)
        self.target = b""
        self.distance = 0.0  # m from the base to the target
        if self.circles is not None:
            self.circles[:, :-1] = _FAR_AWAY
        if "goal" in self._goals:
            self._fields["u"][...] = self._fields["last_u"][...] = 0.0

    def put(self, q: Array, dq: Array | float) -> None:
        self._fields["q"][...] = q
        self._fields["dq"][...] = dq

    def stop(self) -> None:
        self._fields["dq"][...] = 0.0

    def observe(self) -> Array:
        if self._look(*self._arguments, *self._outputs) != ALL_WELL:
            raise self._task.explain(self._simulation, 0)  # type: ignore[misc]
        return self._outputs[0].copy()

    def try_step(self, action: Array) -> tuple[Array, Array, Array]:
        """The angles, speeds and mean torques that the servos would give. Nothing is advanced."""
        self._simulation.step(action, *self._outputs)
        episodes = self._simulation.episodes
        self._simulation.undo_step()
        return episodes["q"][0, :, 0], episodes["dq"][0, :, 0], episodes["torque"][0, :, 0]

    def count_step(self, torque: Array) -> None:
        """A user's task may observe the last torques, and the step. It stays in its last one."""
        if "goal" in self._goals:
            fields = self._fields
            fields["last_u"][...] = fields["u"]
            fields["u"][...] = torque
            fields["steps"][...] = min(fields["steps"] + 1, self._task.steps - 1)
