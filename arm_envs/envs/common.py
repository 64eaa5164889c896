"""What the single and the vector environments share: options, spaces, state and rendering."""

import dataclasses
import enum
import json
import operator
import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.error import ResetNeeded
from gymnasium.spaces import Box, Space

from arm_envs import checks
from arm_envs.compiled.jit import Array
from arm_envs.envs.camera import Camera, Frame
from arm_envs.loading import load_arm
from arm_envs.mechanics.scene import Scene
from arm_envs.mechanics.serial_arm import SerialArm
from arm_envs.task.definition import TaskDefinition
from arm_envs.task.simulation import Simulation
from arm_envs.task.user_task import Task, name_of

RENDER_MODES = ["human", "rgb_array"]
_FRAME_KEYWORDS = list(vars(Frame()))
_KEYWORDS = ["arm", "render_mode", *_FRAME_KEYWORDS, *(Simulation.__init__.__kwdefaults__ or {})]


def spaces(task: TaskDefinition) -> tuple[Box, Box]:
    """One arm's observation and action spaces."""
    high = task.layout.bounds(task.arm.reach + float(np.abs(task.arm.geometry.base).max()))
    return Box(-high, high), Box(-1, 1, (task.action_size,), np.float32)


class StateProperty(property):
    """A part of the state, of which a vector environment has a row for each arm."""

    def __init__(self, field: str, doc: str, read: Callable[..., Array] | None = None) -> None:
        def get(env: "ArmEnvBase") -> Array:
            value = read(env.simulation, env._row) if read else env.simulation.get(field, env._row)
            # A copy that refuses writes, so that `env.q[0] = 1` fails instead of doing nothing.
            value.flags.writeable = False
            return value

        super().__init__(get, lambda env, value: env.simulation.set(field, value))
        self.field = field
        self.__doc__ = doc


def fixed(name: str, doc: str, holder: str = "simulation") -> Any:
    """A keyword's value, which refuses a change instead of ignoring it."""
    get = operator.attrgetter(f"{holder}.{name}")

    def refuse(env: "ArmEnvBase", value: Any) -> None:
        if not np.array_equal(value, get(env)):
            raise AttributeError(
                f"{name} is fixed once an environment is made: make another with {name}={value!r}"
            )

    return property(get, refuse, doc=doc)


class ArmEnvBase:
    """The state is the true one, free of sensor noise. Assign to an attribute to change it."""

    _task: Any = "reach"  # a built-in task's name, or a `Task`
    _row: int | None  # the only one, or None for a vector
    metadata: dict[str, Any] = {"render_modes": RENDER_MODES, "render_fps": 50}  # noqa: RUF012
    _spec: EnvSpec | None = None
    _action_shape: tuple[int, ...]

    q = StateProperty("q", "Joint angles in rad, (n,), not wrapped.")
    dq = StateProperty("dq", "Joint speeds in rad/s, (n,).")
    target = StateProperty("target", "The target in m, (2,) or (3,).")
    hand_force = StateProperty("force", "A force of your own on the hand in N, until the reset.")

    arm = fixed("arm", "The nominal arm: disturbances do not show in it.")
    dt = fixed("dt", "Seconds in a step.")
    substeps = fixed("substeps", "RK4 steps in a step.")
    tolerance = fixed("tolerance", "The distance in m that counts as being on the target.")
    reward = fixed("reward", 'The kind of reward: "dense" or "sparse".')
    action_kind = fixed("action", 'Which kind: "torque", "position", "velocity" or "hand".')
    scene = fixed("scene", "What a spatial arm must not touch. A planar arm has None.")
    disturbances = fixed("disturbances", "How the world differs from the nominal arm.")
    width = fixed("width", "A frame's, in pixels.", "_frame")
    height = fixed("height", "A frame's, in pixels.", "_frame")
    overlay = fixed("overlay", "Whether a frame has text and bars on it.", "_frame")

    def _set_up(
        self, arm: Any, render_mode: str | None, options: dict[str, Any], *batch: Any
    ) -> tuple[Any, Box]:
        checks.keywords(options, _KEYWORDS)
        self._frame = Frame(**{key: options.pop(key) for key in _FRAME_KEYWORDS if key in options})
        self.simulation = Simulation(self._task, load_arm(arm), *batch, **options)
        self._info_rows = [*enumerate(self.definition.info, 1)]  # in a step's scores
        self._camera: Camera | None = None
        self.render_mode = render_mode
        self.metadata = {**self.metadata, "render_fps": max(1, round(1 / self.dt))}
        observation_space, action_space = spaces(self.definition)
        return self._present_space(observation_space), action_space

    @property
    def definition(self) -> TaskDefinition:
        return self.simulation.definition

    @property
    def render_mode(self) -> str | None:
        return self._camera.mode if self._camera else None

    @render_mode.setter
    def render_mode(self, mode: str | None) -> None:
        if checks.choice("render_mode", mode, [None, *RENDER_MODES]) != self.render_mode:
            self.close_extras()
            self._camera = Camera(self.simulation, mode, self._frame) if mode else None

    @property
    def spec(self) -> EnvSpec | None:
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        if isinstance(spec, EnvSpec):
            given = spec
            spec = StorableSpec(given.id)
            vars(spec).update(vars(given))
            self._adopt_spec(spec)
        self._spec = spec

    def _adopt_spec(self, spec: EnvSpec) -> None:
        """Bring the environment's time limit and the spec's into line."""

    def observe(self) -> Any:
        """The observation as things are now, such as after assigning to `target`."""
        observations = self.simulation.look()[0]
        return self._present(observations if self._row is None else observations[self._row])

    def _present(self, observations: Array) -> Any:
        """The observations in the form of the observation space."""
        return observations

    def _present_space(self, flat: Box) -> Space[Any]:
        return flat

    def _checked_actions(self, actions: Any) -> Array:
        """As a flat, contiguous array of float32 or float64."""
        if not self.simulation.started:
            raise ResetNeeded("Call reset() before step()")
        array = checks.real_array("The action", actions)
        if array.shape != self._action_shape:
            raise ValueError(
                f"The action must have the shape {self._action_shape}; got {array.shape}"
            )
        return (array if array.dtype in (np.float32, np.float64) else array.astype(float)).ravel()

    def close_extras(self, **_: Any) -> None:
        """Close the window, if there is one."""
        if self._camera:
            self._camera.close()


class StorableSpec(EnvSpec):
    """Survives JSON, which is how Minari stores and recovers an environment.

    It keeps the keywords as they were given, and writes each in a plain form that means as much.
    """

    def to_json(self) -> str:
        plain = json.loads(json.dumps(self.kwargs, default=_plain))
        return EnvSpec.to_json(dataclasses.replace(self, kwargs=plain))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, EnvSpec) and vars(self) == vars(other)


def _plain(value: Any) -> Any:
    if isinstance(value, SerialArm | Scene):
        return value.to_dict()
    if isinstance(value, Task):
        if name := name_of(value):
            return name
        raise TypeError("Only a Task that a module holds by name can be stored: use module:NAME")
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, enum.Enum):
        return value.value
    if isinstance(value, Mapping):
        return dict(value)
    if dataclasses.is_dataclass(value):
        return vars(value)
    raise TypeError(f"{value!r} cannot be written as JSON")
