"""MuJoCo as the real arm behind a `Driver`, and an agent that needs one."""

import collections
from types import SimpleNamespace

import mujoco
import numpy as np

_STEP = 0.001


class Plant:
    """Commands act `latency` late. `push(plant)` gives further joint torques.

    `weight` is a force in N that pulls the last link down.
    """

    def __init__(self, arm, action, q=None, *, latency=0.0, push=None, weight=0.0):
        self.arm, self.action, self.push = arm, action, push
        self.model = mujoco.MjModel.from_xml_string(arm.to_mjcf())
        self.model.opt.timestep = _STEP
        self.model.opt.integrator = mujoco.mjtIntegrator.mjINT_IMPLICITFAST
        if action == "position":  # MuJoCo's own servos, which it integrates implicitly
            self.model.actuator_ctrllimited, self.model.actuator_forcelimited = False, True
            self.model.actuator_forcerange = np.outer(arm.max_torque, [-1, 1])
            self.model.actuator_biastype = mujoco.mjtBias.mjBIAS_AFFINE
            self.model.actuator_gainprm[:, 0] = arm.servo_kp
            self.model.actuator_biasprm[:, 1:3] = -np.column_stack([arm.servo_kp, arm.servo_kd])
        self.data = mujoco.MjData(self.model)
        self.data.xfrc_applied[-1, 2] = -weight
        self.q, self.dq = self.data.qpos, self.data.qvel
        self._line = collections.deque(maxlen=1 + round(latency / _STEP))
        self.place(arm.home if q is None else q)

    def place(self, q):
        """At rest, as if under brakes."""
        self.q[:], self.dq[:] = q, 0.0
        self._line.clear()

    def send(self, command, period):
        if not self._line:
            self._line.extend([command] * self._line.maxlen)
        controls = self.data.ctrl
        for _ in range(round(period / _STEP)):
            self._line.append(command)
            controls[:] = self._line[0]
            if self.push:
                self.data.qfrc_applied[:] = self.push(self)
            mujoco.mj_step(self.model, self.data)

    def run(self, driver, target, seconds, period=0.02, read=lambda *reading: reading, **more):
        """`read(time, q, dq)` may falsify a reading. A fault does not end the run."""
        rows, fault_time = [], np.inf
        for _ in range(round(seconds / period)):
            time, q, dq = read(self.data.time, self.q.copy(), self.dq.copy())
            aim = target(self.data.time) if callable(target) else target
            command = driver.step(time, q, aim, dq, **more)
            fault_time = min(fault_time, self.data.time if driver.fault else np.inf)
            rows.append((self.q.copy(), self.dq.copy(), command))
            self.send(command, period)
        q, dq, commands = np.array(rows).transpose(1, 0, 2)
        hands = self.arm.hand(q)
        return SimpleNamespace(q=q, dq=dq, commands=commands, hands=hands, fault_time=fault_time)

    def miss(self, target):
        return np.linalg.norm(self.arm.hand(self.q) - target[:3])


class Reckless:
    """It jumps between random actions, often or seldom, and may keep to the extremes."""

    def __init__(self, n, seed):
        self.random = np.random.default_rng(seed)
        self.chance, self.size = self.random.choice([1, 0.2, 0.03]), self.random.choice([1, 100])
        self.action = self.random.uniform(-1, 1, n)

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        if self.random.random() < self.chance:
            self.action = self.random.uniform(-1, 1, len(self.action))
        return self.size * self.action, None


def hand_speed(arm, q, period):
    """The highest, in m/s."""
    return np.linalg.norm(np.diff(arm.hand(q), axis=0), axis=1).max() / period
