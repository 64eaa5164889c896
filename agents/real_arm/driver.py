"""`Driver`: the one thing to write a real arm's loop around. See docs/real-arm.md."""

import math
import numbers
import os
from typing import Any

import numpy as np

from agents.base import Agent
from agents.environment import Setting, model_of
from agents.real_arm import commands, faults, readings
from agents.real_arm.log import Log
from agents.real_arm.memory import new_memory, settings_for
from agents.real_arm.observations import Observer
from arm_envs import checks
from arm_envs.compiled.jit import Array
from arm_envs.envs.common import spaces

_STARTING, _GOING_ON = np.ones(1, bool), np.zeros(1, bool)


class Driver:
    """Turns a real arm's readings into commands for it, by any agent that has SB3's `predict`.

    It has run on simulated plants only, and is no substitute for an emergency stop.

    Args:
        agent: one that was built or trained on `env`.
        env: it gives the arm, dt, the task and the kind of action, and is never stepped.
        log: a new CSV file for the readings and the torques, which `arm-bench identify` reads.

    Attributes:
        state: the agent's, as its `estimates` takes it.
    """

    def __init__(self, agent: Any, env: Any, *, log: str | os.PathLike[str] | None = None) -> None:
        setting = model_of(env)
        self._agent, self._arm, self._dt = agent, setting.arm, setting.dt
        self._has_servo = setting.task.action == "position"
        self._present = getattr(getattr(env, "unwrapped", None), "_present", np.asarray)
        self._normalization = getattr(agent, "get_vec_normalize_env", lambda: None)()
        _require_fit(agent, setting)
        # An adaptive controller learns how old its speeds are. The nominal model would mislead it.
        is_adaptive = getattr(getattr(agent, "options", None), "adaptive", False) is True
        self._world = settings_for(setting.task, self._dt, corrects_speeds=not is_adaptive)
        self._observer = Observer(setting)
        n = self._arm.n_links
        self._reading, self._action = np.zeros(1 + 2 * n), np.zeros(n)
        self._records, self._recent = new_memory(n, self._dt)
        self._memory = {
            name: self._records[name][0, ...] for name in self._records.dtype.names or ()
        }
        self._arguments = self._world, self._records, self._recent
        # Everything compiles now, and not while the arm waits for a command.
        self._take_reading = readings.take_reading.entry(
            *self._arguments, self._reading, True, True
        )
        self._choose_command = commands.choose_command.entry(*self._arguments, self._action, 0)
        if isinstance(agent, Agent):
            agent.warm_up(self._observer.observe(self._arm.home, np.zeros(n)))
        self._log = None if log is None else Log(log)
        self._sent: Array | None = None
        self.reset()

    @property
    def fault(self) -> str | None:
        """None, or a sentence with the cause of the first fault. It stays until `reset`."""
        return self._fault

    def reset(self) -> None:
        """Forget any fault and all that the agent has learned. The next step starts gently."""
        self._records[...], self._recent[...] = 0, 0.0
        self._observer.restart()
        self.state: Any = None
        self._fault: str | None = None
        self._row: tuple[Any, ...] | None = None  # of the log, which waits for a servo's torque
        self._was_enabled, self._is_new, self._aimless = False, True, 0.0

    def close(self) -> None:
        """Close the log."""
        if self._log:
            self._log.close()

    def step(
        self, time: float, q: Any, target: Any, dq: Any = None, enabled: bool = True
    ) -> np.ndarray:
        """The command for one reading, in N·m, or in rad under `action="position"`.

        Call it about every dt. Only an argument of the wrong shape or type raises an error.

        Args:
            time: the reading's own stamp in s.
            q: the joints' angles in rad, wrapped or not.
            target: the point in m, followed by whatever else the task aims at.
            dq: the joints' speeds in rad/s, if there is a sensor for them.
            enabled: False while commands have no effect, as under brakes.
        """
        target, enabled = self._observer.checked(target), checks.flag("enabled", enabled)
        self._write_reading(time, q, dq)
        is_live = enabled and (self._was_enabled or not self._memory["started"])
        self._was_enabled = enabled
        found = self._take_reading(*self._arguments, self._reading, dq is not None, is_live)
        self._aimless = (
            0.0 if self._observer.aim(target) or not enabled else self._aimless + self._dt
        )
        if self._memory["fault"] and not self._fault:
            joint, value = self._arm.joint_names[int(self._memory["joint"])], self._memory["value"]
            self._fault = faults.SENTENCES[float(self._memory["fault"])].format(
                joint=joint, value=value
            )
        if self._aimless > max(faults.PATIENCE, 1.5 * self._dt):
            self._fault = self._fault or "The target is not finite, or its quaternion is zero."
        if found == readings.BLIND:
            return self._blind_command()

        # The agent takes over only from a good reading.
        is_ready = enabled and (self._memory["running"] or found != readings.GUESSED)
        source = commands.WAIT
        if is_ready and self._observer.has_target and not self._fault:
            source = commands.AGENT
            self._ask_agent(found)
        source = commands.STOP if self._fault and enabled else source
        was_changed = self._choose_command(*self._arguments, self._action, source)
        if (
            was_changed
            and source == commands.AGENT
            and isinstance(self._agent, Agent)
            and self.state is not None
        ):
            self._agent.record_sent_action(self.state, self._action[None])
        command = self._memory["command"]
        self._observer.note(self._memory["torque"] if self._has_servo else command)
        if self._log:
            self._write_row(self._log, found, enabled, dq is not None)
        self._sent = command + self._memory["turns"] if self._has_servo else command.copy()
        return self._sent.copy()

    def _write_reading(self, time: Any, q: Any, dq: Any) -> None:
        if not isinstance(time, (float, numbers.Real)) or isinstance(time, bool):
            raise ValueError(f"time must be the reading's stamp in seconds; got {time!r:.100}")
        n = len(self._action)
        q, dq = _per_joint("q", q, n), 0.0 if dq is None else _per_joint("dq", dq, n)
        self._reading[0], self._reading[1 : 1 + n], self._reading[1 + n :] = time, q, dq

    def _ask_agent(self, found: int) -> None:
        """Leave its action in `_action`. An agent that is not ours keeps nothing of a guess."""
        agent, memory, is_guess = self._agent, self._memory, found == readings.GUESSED
        try:
            observation = self._present(self._observer.observe(memory["q"], memory["dq"]))
            if self._normalization is not None:
                observation = self._normalization.normalize_obs(observation)
            if isinstance(agent, Agent) and self.state is not None:
                steps = memory["period"] / self._dt if memory["running"] else math.inf
                agent.record_timing(self.state, steps, is_guess)
            action, state = agent.predict(
                observation,
                state=self.state,
                episode_start=_STARTING if self._is_new else _GOING_ON,
                deterministic=True,
            )
            self._action[:] = _per_joint("its action", action, len(self._action))
            if not math.isfinite(self._action.dot(self._action)):
                raise ValueError(f"its action is not finite: {action}")
        except Exception as error:
            self._action[:] = 0.0
            self._fault = f"The agent failed: {type(error).__name__}: {error}"
            return
        if isinstance(agent, Agent) or not is_guess:
            self.state, self._is_new = state, False

    def _blind_command(self) -> Array:
        """Before any good reading: the last one from before a reset, or else no torque."""
        if self._sent is not None:
            return self._sent.copy()
        if not self._has_servo:
            return np.zeros(len(self._action))
        self._fault = self._fault or "The first reading is bad, so no set-point is safe to send."
        return self._arm.home.copy()

    def _write_row(self, log: Log, found: int, enabled: bool, has_speeds: bool) -> None:
        """A servo's mean torque is known only at the next reading, so its rows come a tick late."""
        memory, waiting, self._row = self._memory, self._row, None
        if waiting and enabled and found == readings.MEASURED:
            log.add(*waiting, memory["torque"], has_speeds)  # type: ignore[call-arg]
        if enabled and found != readings.GUESSED and not self._fault:
            row = float(memory["stamp"]), memory["q"] + memory["turns"], memory["dq"].copy()
            if self._has_servo:
                self._row = row
            else:
                log.add(*row, memory["command"], has_speeds)


def _per_joint(name: str, value: Any, n: int) -> Array:
    if (array := checks.real_array(name, value)).shape != (n,):
        raise ValueError(f"{name} must be {n} numbers, one for each joint; got {array.shape}")
    return array


def _require_fit(agent: Any, setting: Setting) -> None:
    if isinstance(agent, type) or not callable(getattr(agent, "predict", None)):
        raise ValueError(f"Driver(agent, env) needs an agent with predict; got {agent!r:.100}")
    own = spaces(setting.task)[0].shape
    shape = getattr(getattr(agent, "observation_space", None), "shape", None)
    differences = {"task": shape not in (None, own)}
    if isinstance(agent, Agent):
        differences["kind of action"] = agent._task.action != setting.task.action
        differences["dt"] = getattr(agent, "dt", setting.dt) != setting.dt
    for name in (name for name, differs in differences.items() if differs):
        raise ValueError(f"The agent was made for another {name}: build it on this environment")
