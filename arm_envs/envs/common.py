"""What the single and the vector environments share: options, spaces, state and rendering."""

from typing import Any

import numpy as np
from gymnasium.spaces import Box

from arm_envs import checks
from arm_envs.compiled.jit import Array
from arm_envs.envs.camera import Camera
from arm_envs.mechanics.arm import Arm
from arm_envs.mechanics.stock import THREE_LINK, TWO_LINK
from arm_envs.task import reach
from arm_envs.task.simulation import Simulation

STOCK_ARMS = {"two_link": TWO_LINK, "three_link": THREE_LINK}
RENDER_MODES = ["human", "rgb_array"]
_KEYWORDS = ["arm", "render_mode", *(Simulation.__init__.__kwdefaults__ or {})]


def spaces(arm: Arm) -> tuple[Box, Box]:
    """One arm's observation and action spaces."""
    n, far = arm.n_links, (reach.MAX_TARGET + 1) * arm.reach
    high = np.array([1.0] * 2 * n + [reach.MAX_SPEED] * n + [far] * 4, np.float32)
    return Box(-high, high), Box(-1, 1, (n,), np.float32)


def _state(field: str, doc: str) -> property:
    def get(env: "ReachBase") -> Array:
        # A copy that refuses writes, so that `env.q[0] = 1` fails instead of doing nothing.
        value: Array = env._simulation.episodes[field][env._rows].copy()
        value.flags.writeable = False
        return value

    return property(get, lambda env, value: env._simulation.set(field, value), doc=doc)


class ReachBase:
    """The state is the true one, free of sensor noise. Assign to an attribute to change it."""

    _rows: int | slice
    metadata: dict[str, Any]
    render_mode: str | None

    q = _state("q", "Joint angles in rad, (n,), not wrapped.")
    dq = _state("dq", "Joint speeds in rad/s, (n,).")
    target = _state("target", "The target in m, (2,).")
    hand_force = _state("force", "A force of your own on the hand in N, (2,), until the reset.")

    def _set_up(
        self, arm: Any, render_mode: str | None, task: dict[str, Any], *batch: int
    ) -> tuple[Box, Box]:
        checks.known("option", task, _KEYWORDS)
        if isinstance(arm, str):
            arm = STOCK_ARMS[checks.choice("arm", arm, STOCK_ARMS)]
        if not isinstance(arm, Arm):
            raise ValueError(f"Give the arm to simulate as arm=arm_envs.Arm(...); got {arm!r}")
        self.render_mode = checks.choice("render_mode", render_mode, [None, *RENDER_MODES])
        self._simulation = Simulation(arm, *batch, **task)
        self._camera = Camera(self._simulation, render_mode) if render_mode else None
        self.metadata = {**self.metadata, "render_fps": max(1, round(1 / self.dt))}
        return spaces(arm)

    @property
    def arm(self) -> Arm:
        """The nominal arm: disturbances do not show in it."""
        return self._simulation.arm

    @property
    def dt(self) -> float:
        """Seconds in a step."""
        return self._simulation.dt

    @property
    def substeps(self) -> int:
        """RK4 steps in a step."""
        return self._simulation.substeps

    @property
    def tolerance(self) -> float:
        """The distance in m that counts as being on the target."""
        return self._simulation.tolerance

    def observe(self) -> Any:
        """The observation as things are now, such as after assigning to `target`."""
        return self._present(self._simulation.look()[0][self._rows])

    def _present(self, observations: Array) -> Any:
        """The observations in the form of the observation space."""
        return observations


def action_error(action: Any, shape: tuple[int, ...]) -> ValueError:
    return ValueError(f"The action must have the shape {shape}; got {np.shape(action)}")
