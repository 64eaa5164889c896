"""`Driver`: the one thing to write a real arm's loop around. See docs/real-arm.md."""

import functools
import math
import numbers
import os
import warnings
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from agents.base import Agent
from agents.environment import Setting, model_of, require_fit
from agents.real_arm import faults, goals, limits, readings
from agents.real_arm.log import Log
from agents.real_arm.memory import new_memory, new_world
from agents.real_arm.simulated import SimulatedArm
from arm_envs import checks
from arm_envs.compiled.jit import Array, Kernel

_STARTING = np.ones(1, bool)
_GOING_ON = np.zeros(1, bool)
_LONGEST_GAP = 0.25  # s between readings, or 5 steps. A longer one is a pause
_FARTHEST = 3.0  # arm lengths from the base to a target
_UNDER_WAY = 0.05  # rad/s
_PLAY = 0.015  # rad by which a paused arm may move before its set-point follows
_PUSHING = 1.0  # s for which an agent may push toward an obstacle without getting past it
_STOPPED = 0.2  # s of that, after which a simulated arm loses its speed
_HELD_BACK = 0.96  # of the hand speed that the commands aim for


class DriverError(RuntimeError):
    """`Driver.step` has no good reading to start from. Send nothing; the next call may succeed."""


class Driver:
    """A driver turns a real arm's readings into commands, by any agent that has SB3's `predict`.

    It has run on simulated plants only, and is no substitute for an emergency stop.

    Args:
        agent: one that was built or trained on `env`.
        env: it gives the arm, dt, the task and the kind of action, and is never stepped.
        period: s between calls of `step`, at most dt, which is the default. The agent is asked
            once in each dt.
        max_hand_speed: m/s, or None for no limit.
        robot_adds_gravity: whether the robot carries the arm's weight itself, as Franka's and UR's
            controllers do, and simulators do not. A spatial arm under torques needs it.
        log: a new CSV file for the readings and the commands, which `arm-bench identify` reads.

    Attributes:
        state: the agent's state, as its `estimates` takes it.
    """

    def __init__(
        self,
        agent: Any,
        env: Any,
        *,
        log: str | os.PathLike[str] | None = None,
        period: float | None = None,
        max_hand_speed: float | None = 0.25,
        robot_adds_gravity: bool | None = None,
    ) -> None:
        arm, dt, _, task = setting = model_of(env)
        if isinstance(agent, type) or not callable(getattr(agent, "predict", None)):
            raise ValueError(f"Driver(agent, env) needs an agent with predict; got {agent!r:.100}")
        shape = getattr(getattr(agent, "observation_space", None), "shape", None)
        if shape not in (None, (task.layout.size,)):
            raise ValueError("The agent was made for another task: build it on this environment")
        require_fit("The agent", agent, setting)
        _require_drivable(setting, robot_adds_gravity)
        self._agent = agent
        self._task = task
        self._arm = arm
        self._dt = dt
        self._action_size = task.action_size
        self._has_servo = task.action != "torque"
        self._period = checks.number("period", dt if period is None else period, 1e-5, dt)
        self._longest_gap = max(_LONGEST_GAP, 5 * dt)
        self._farthest = _FARTHEST * arm.reach
        self._hand_speed = math.inf
        if max_hand_speed is not None:
            self._hand_speed = checks.number("max_hand_speed", max_hand_speed, 0, above=True)
        self._is_timed = "path" in task.layout or "target" not in task.layout
        self._present = getattr(getattr(env, "unwrapped", None), "_present", np.asarray)
        self._normalization = getattr(agent, "get_vec_normalize_env", lambda: None)()

        is_adaptive = getattr(getattr(agent, "options", None), "adaptive", False) is True
        self._world = new_world(
            setting, self._period, self._hand_speed, bool(robot_adds_gravity), is_adaptive
        )
        self._records, self._recent = new_memory(arm.n_links, dt)
        self._memory = {
            name: self._records[name][0, ...] for name in self._records.dtype.names or ()
        }
        self._readings = np.zeros((3, arm.n_links))
        self._wish = np.zeros(2 * arm.n_links)

        # Everything compiles now, and not while the arm waits for a command.
        self._start = self._compile(readings.start, self._readings, 0.0)
        self._follow = self._compile(readings.follow, self._readings, 0.0, True)
        self._choose = self._compile(goals.choose, self._wish, True)
        self._next_command = limits.next_command.entry(self._world, self._records, self._wish)
        self._simulated = SimulatedArm(setting)
        if isinstance(agent, Agent):
            agent.predict(self._simulated.observe(), episode_start=_STARTING)
        self._log = None if log is None else Log(log)
        self.reset()

    def _compile(self, kernel: Kernel, array: Array, *examples: float) -> Callable[..., int]:
        """With all its arrays bound."""
        arrays = self._world, self._records, self._recent, array
        return functools.partial(kernel.entry(*arrays, *examples), *arrays)

    def __reduce__(self) -> NoReturn:
        raise TypeError("A Driver belongs to one arm, and cannot be copied: make another")

    @property
    def fault(self) -> str | None:
        """This is None, or a sentence about the first fault, which stays until `reset`."""
        return self._fault

    def reset(self) -> None:
        """Forget any fault, and all that was read, sent and learned."""
        self._fault: str | None = None
        self._clock = readings.Clock(self._period)
        self._is_running = False
        self._held: Array | None = None  # the last command, during a pause
        self._world["motors"] = self._arm.max_torque
        self._readings[...] = math.nan
        self.state: Any = None

    def close(self) -> None:
        """Close the log."""
        if self._log:
            self._log.close()

    def step(
        self,
        time: float,
        q: ArrayLike,
        target: ArrayLike,
        dq: ArrayLike | None = None,
        enabled: bool = True,
    ) -> np.ndarray:
        """Return the command for one reading: torques in N·m, or else set-points in rad.

        Args:
            time: the reading's own stamp in s.
            q: the joints' angles in rad. Only those of joints without limits may be wrapped.
            target: the point in m, followed by whatever else the task aims at.
            dq: the joints' speeds in rad/s, if there is a sensor for them.
            enabled: False while commands have no effect, as under brakes.

        Raises:
            DriverError: while there has been no good reading since the driver was made, reset or
                paused. Send nothing.
            ValueError: for an argument of the wrong shape or type.
        """
        if not isinstance(time, (float, numbers.Real)) or isinstance(time, bool):
            raise ValueError(f"time must be the reading's stamp in seconds; got {time!r:.100}")
        n = self._arm.n_links
        target = self._simulated.checked(target)
        enabled = checks.flag("enabled", enabled)
        self._readings[0] = _numbers("q", q, n)
        self._readings[1] = 0.0 if dq is None else _numbers("dq", dq, n)

        elapsed = self._clock.advance(float(time))
        goes_on = enabled and self._is_running
        if goes_on:
            elapsed = self._believed(elapsed)
        if goes_on and elapsed <= self._longest_gap:
            found = self._follow(elapsed, dq is not None)
        else:
            found = self._begin_run(elapsed, enabled)
        if not enabled:
            return self._hold().copy()

        if found != readings.BETWEEN:
            self._decide(target, found == readings.GUESSED)
        self._next_command(self._world, self._records, command := np.empty(n))
        if self._log:
            self._log.add(time, self._columns(dq is not None))
        return command

    def _believed(self, elapsed: float) -> float:
        """The time since the last call: by the stamps, or one period if they must be wrong."""
        is_pause = elapsed > self._longest_gap
        if elapsed and self._clock.is_off_rate(elapsed, is_pause):
            self._fault = self._fault or (
                f"The readings come about {elapsed:.3g} s apart, and period={self._period:g}. Give "
                "the loop's period, and stamps in seconds."
            )
            return self._period
        if is_pause:  # no arm keeps its speed through one, and yet moves for only one period
            angles, speeds, _ = self._readings
            moved = angles - self._memory["angles"] - self._memory["turns"]
            if math.dist(moved / self._period, speeds) < 0.5 * math.hypot(*speeds) - _UNDER_WAY:
                return self._period
        return elapsed

    def _hold(self) -> Array:
        """A set-point stays while it can. If it followed each reading, live servos would creep."""
        command = self._memory["command"].copy()
        if self._has_servo and self._held is not None:
            lower, upper = np.sort([command, self._memory["q"]], axis=0)
            command = self._held.clip(lower - _PLAY, upper + _PLAY)
        self._held = command
        return command

    def _begin_run(self, elapsed: float, enabled: bool) -> int:
        """Forget all but the fault. A paused driver does so at every call."""
        self._is_running = False
        self._records.view(float)[...] = self._recent.view(float)[...] = 0.0
        self.state = None
        if self._log:
            self._log.add(0.0, {})
        if not self._start(elapsed if enabled else math.inf):
            raise DriverError(f"There is no good reading to start from. {self._sentence()}")
        if enabled:
            self._readings[2] = math.nan
            self._simulated.restart(self._memory["q"])
            self._is_running = self._is_new = True
            self._aimless = 0.0  # s without a usable target
            self._held = None
        return readings.MEASURED

    def _sentence(self) -> str | None:
        if not (fault := float(self._memory["fault"])):
            return self._in_the_way() if self._memory["pushing"] > _PUSHING else None
        joint = self._arm.joint_names[int(self._memory["joint"])]
        return faults.SENTENCES[fault].format(joint=joint)

    def _in_the_way(self) -> str:
        own = "the arm"
        other = "an obstacle"
        if (pair := int(self._memory["pair"])) >= 0:
            own, other = self._task.tables.in_words(pair, self._arm.joint_names)
        elif self._simulated.circles is not None:
            centre = self._simulated.circles[int(self._memory["circle"]), :-1]
            other = f"the obstacle at ({', '.join(f'{x:.3g}' for x in centre)})"
        return f"The arm has stopped short, since the agent keeps moving {own} toward {other}."

    def _decide(self, target: Array, is_guess: bool) -> None:
        """Ask the agent, unless the arm is to be held, and set the goal for the commands."""
        self._fault = self._fault or self._sentence() or self._aim(target)
        if self._simulated.circles is not None:
            self._world["circles"] = self._simulated.circles
        if self._simulated.target and not self._fault:
            try:
                self._play(is_guess)
            except Exception as error:
                self._fault = f"The agent failed: {type(error).__name__}: {error}"
            else:
                self._warn_if_held_back()
                return
        self._wish[...] = 0.0
        self._choose(True)

    def _aim(self, target: Array) -> str | None:
        """Take the target, or say what is wrong with it."""
        self._aimless = 0.0 if self._simulated.aim(target) else self._aimless + self._dt
        if self._aimless and self._aimless > self._world["patience"]:
            return "The target is not finite, or its quaternion is zero."
        if (distance := self._simulated.distance) > self._farthest:
            return f"The target is {distance:.3g} m from the base, far out of reach. Is it in m?"
        return None

    def _play(self, is_guess: bool) -> None:
        """One step of the agent's episode. Under servos it counts once the set-points are near."""
        agent = self._agent
        memory = self._memory
        simulated = self._simulated
        n = self._arm.n_links
        is_ours = isinstance(agent, Agent)
        if not self._has_servo:
            simulated.put(memory["q"], memory["seen_dq"])
        if is_ours and self.state is not None:  # there is nothing to learn of a simulated arm
            steps = math.inf if self._has_servo else float(memory["step"]) / self._dt
            agent.record_timing(self.state, steps, is_guess)
        action, state = self._ask()

        if self._has_servo:
            q, dq, torque = simulated.try_step(action)
            self._wish[:n] = q
            self._wish[n:] = dq
            if not self._choose(False):
                if memory["pushing"] > _STOPPED:  # so that the agent can turn back
                    simulated.stop()
                return
            simulated.put(q, dq)
        else:
            self._wish[:n] = action
            if not self._choose(False) and is_ours and state is not None:
                agent.record_sent_action(state, self._wish[None, :n])
            torque = self._wish[n:]
        simulated.count_step(torque)
        if is_ours or self._has_servo or not is_guess:  # others could not tell a guess
            self.state = state
            self._is_new = False

    def _ask(self) -> tuple[Array, Any]:
        observation = self._present(self._simulated.observe())
        if self._normalization is not None:
            observation = self._normalization.normalize_obs(observation)
        action, state = self._agent.predict(
            observation,
            state=self.state,
            episode_start=_STARTING if self._is_new else _GOING_ON,
            deterministic=True,
        )
        action = _numbers("its action", action, self._action_size).astype(float)
        if not math.isfinite(action.dot(action)):
            raise ValueError(f"its action is not finite: {action}")
        return action, state

    def _warn_if_held_back(self) -> None:
        """A path or a `Task` has a timing of its own, which a point has not."""
        if self._is_timed and self._hand_speed < math.inf:
            velocity = self._arm.jacobian(self._memory["q"]) @ self._memory["dq"]
            if math.hypot(*velocity) > _HELD_BACK * self._world["hand_speed"][0]:
                self._is_timed = False
                warnings.warn(
                    f"max_hand_speed={self._hand_speed:g} holds the hand back, which distorts this "
                    "path or task. Slow that down, or raise the limit if that is safe",
                    stacklevel=4,
                )

    def _columns(self, has_speeds: bool) -> dict[str, Array]:
        """For the log, which has no row for a bad reading, or after a fault."""
        memory = self._memory
        if self._fault or memory["flaw"].any():
            return {}
        columns = {"q": memory["angles"]}
        if has_speeds:
            columns["dq"] = self._readings[1]
        if self._has_servo:
            return columns | {"set": memory["command"]}
        return columns | {"u": memory["command"] + memory["carried"]}


def _numbers(name: str, value: ArrayLike, n: int) -> Array:
    if (array := checks.real_array(name, value)).shape != (n,):
        raise ValueError(f"{name} must be {n} numbers; got the shape {array.shape}")
    return array


def _require_drivable(setting: Setting, robot_adds_gravity: bool | None) -> None:
    arm = setting.arm
    has_servo = setting.task.action != "torque"
    if arm.own_angles:
        raise ValueError(
            "This planar arm's angles are not those that its robot reports. Import it with "
            "spatial=True (--spatial), which keeps the robot's. If you convert the readings and "
            "the commands yourself, give the arm own_angles=False"
        )
    if has_servo and not (arm.max_torque * arm.servo_kp).all():
        raise ValueError("To send set-points, a Driver needs a motor and a servo on every joint")
    if robot_adds_gravity is not None:
        checks.flag("robot_adds_gravity", robot_adds_gravity)
    elif arm.is_spatial and not has_servo:
        raise ValueError(
            "Say who carries the arm's weight. Give robot_adds_gravity=True if the robot adds it "
            "to your torques, as Franka's and UR's do, or False if not, as in a simulator"
        )
