"""A MuJoCo plant with the flaws of a real arm, and every controller on it through a `Driver`.

    python examples/flawed_arm.py
    python examples/flawed_arm.py --agents osc:adaptive --flaws backlash all --episodes 50

Every flaw comes on top of the scenario `hardware`, and no controller has a model of any. The plant
is written as a real arm's interface would be: `read`, `send` and `wait`.
"""

import argparse
import collections
import math
import warnings
from collections.abc import Collection
from typing import Any

import gymnasium as gym
import mujoco
import numpy as np

import agents
import arm_envs

FLAWS = {
    "backlash": "0.2° to 1° of play in each gear, with the encoder on the motor",
    "elastic": "gears that ring at 10 to 25 Hz, with the encoder on the motor",
    "droop": "the torque falls with speed, to none at 5 to 20 rad/s",
    "jitter": "periods of 16 to 24 ms, 5% of commands lost, 12-bit angles and no speed sensor",
    "others": "torque constants ±15%, friction of 5 to 15% of the load, cogging, a cable's spring "
    "and readings that are 5 to 25 ms old",
}
TICK = 0.002  # s in which the plant's torques and readings are renewed
_MUJOCO_STEPS = 4  # in a tick
_ROTOR = 2.5e-4  # kg·m² for each N·m of a geared joint's limit


class Plant:
    """One arm, with its flaws drawn from a seed. It starts at rest in the pose `q`."""

    def __init__(
        self, arm: Any, q: np.ndarray, flaws: Collection[str], seed: int, action: str = "torque"
    ) -> None:
        self.arm = arm
        self._flaws = flaws
        self._has_servo = action == "position"
        self._random = random = np.random.default_rng(seed)
        n = arm.n_links
        limit = arm.max_torque

        def drawn(flaw: str, low: float, high: float, otherwise: float = 0.0) -> np.ndarray:
            values = random.uniform(low, high, n)  # also if unused, so the others stay the same
            return values if flaw in (*flaws, "hardware") else np.full(n, otherwise)

        self.model = self._build(drawn("backlash", 0.2, 1.0), drawn("elastic", 10, 25))
        self.data = mujoco.MjData(self.model)
        self._motors = np.array([self.model.joint(name).dofadr[0] for name in arm.joint_names])
        self._friction = arm.friction + drawn("hardware", 0, 0.04) * limit
        self._lag = np.exp(-TICK / drawn("hardware", 1e-6, 0.015)[0])
        self._top_speed = drawn("droop", 5, 20, np.inf)
        self._constant = drawn("others", 0.85, 1.15, 1.0)
        self._load_friction = drawn("others", 0.05, 0.15)
        self._cogging = drawn("others", 0, 0.02) * limit
        self._cable = drawn("others", 0, 0.02) * limit
        latency = drawn("hardware", 0, 0.04)[0]
        age = drawn("others", 0.005, 0.025)[0]

        self._settle(q)
        holding = self.data.qfrc_bias[self._motors] / self._constant
        self._command = self._acting = q + holding / arm.servo_kp if self._has_servo else holding
        self._commands = _delay_line(self._command, latency)
        self._readings = _delay_line(self._encoders(), age)

    def _build(self, play: np.ndarray, ringing: np.ndarray) -> mujoco.MjModel:
        """A gear is one more hinge on the same axis, between the motor's rotor and the link."""
        arm = self.arm
        random = self._random
        masses, damping = random.uniform(0.9, 1.1, (2, arm.n_links))
        spec = mujoco.MjSpec.from_string(arm.to_mjcf())
        spec.option.timestep = TICK / _MUJOCO_STEPS
        spec.option.integrator = mujoco.mjtIntegrator.mjINT_IMPLICITFAST
        inertias = np.diagonal(arm.mass_matrix(np.zeros(arm.n_links)))
        for i, name in enumerate(arm.joint_names):
            body = spec.body(f"link{i}")
            motor = spec.joint(name)
            body.mass = body.mass * masses[i]
            body.inertia = body.inertia * masses[i]
            motor.damping = motor.damping * damping[i]
            rotor = _ROTOR * arm.max_torque[i] * bool(play[i] or ringing[i])
            motor.armature += rotor
            gap = np.radians(play[i]) / 2
            rate = 2 * np.pi * ringing[i]
            gear = rotor and body.add_joint(name=f"gear{i}", axis=motor.axis)
            if rate:  # a spring that is slack within the gap
                spring = spec.add_tendon(stiffness=inertias[i] * rate**2, springlength=[-gap, gap])
                spring.wrap_joint(gear.name, 1.0)
                gear.damping[0] = 0.04 * inertias[i] * rate
            elif gap:
                gear.range = [-gap, gap]
                gear.solref_limit = [0.002, 1]
                gear.solimp_limit = [0.99, 0.999, 1e-3, 0.5, 2]
        hand = spec.site("hand")
        load = hand.parent.add_body(pos=hand.pos, explicitinertial=True)
        load.mass = random.uniform(1e-6, 0.3)
        load.inertia = [1e-9] * 3
        load.ipos = [0] * 3
        return spec.compile()

    def _settle(self, q: np.ndarray) -> None:
        """Let the gears take up the arm's weight while brakes hold the motors."""
        armature = self.model.dof_armature.copy()
        self.model.dof_armature[self._motors] = 1e6
        self.data.qpos[self._motors] = q
        mujoco.mj_step(self.model, self.data, 1000)
        self.model.dof_armature = armature
        self.data.qvel = 0.0
        self.data.time = 0.0
        mujoco.mj_forward(self.model, self.data)

    def _encoders(self) -> tuple[np.ndarray, np.ndarray]:
        return self.data.qpos[self._motors], self.data.qvel[self._motors]

    @property
    def hand(self) -> np.ndarray:
        """Where it truly is."""
        return np.array(self.data.site("hand").xpos[: len(self.arm.hand(self.arm.home))])

    def read(self) -> tuple[float, np.ndarray, np.ndarray | None]:
        """The time in s, the angles, and the speeds if there is a sensor for them."""
        q, dq = self._readings[0]
        is_cheap = "jitter" in self._flaws
        step = 2 * np.pi / (4096 if is_cheap else 16384)
        dq = dq + self._random.normal(0, 0.02, len(q))
        return self.data.time, step * np.round(q / step), None if is_cheap else dq

    def send(self, command: np.ndarray) -> None:
        if "jitter" not in self._flaws or self._random.random() > 0.05:
            self._command = command

    def wait(self) -> None:
        """For one period of the control loop."""
        arm = self.arm
        q, dq = self._encoders()
        for _ in range(self._random.integers(8, 13) if "jitter" in self._flaws else 10):
            self._commands.append(self._command)
            self._acting = self._commands[0] + self._lag * (self._acting - self._commands[0])
            wanted = self._acting
            if self._has_servo:
                wanted = arm.servo_kp * (wanted - q) - arm.servo_kd * dq
            room = arm.max_torque * np.clip(1 - np.sign(wanted) * dq / self._top_speed, 0, 1)
            torque = self._constant * np.clip(wanted, -room, room)
            others = self._cogging * np.sin(50 * q) - self._cable * q
            self.data.qfrc_applied[self._motors] = torque + others
            friction = self._friction + self._load_friction * np.abs(torque)
            self.model.dof_frictionloss[self._motors] = friction
            mujoco.mj_step(self.model, self.data, _MUJOCO_STEPS)
            self._readings.append(
                (q := self.data.qpos[self._motors], dq := self.data.qvel[self._motors])
            )


def _delay_line(first: Any, seconds: float) -> collections.deque[Any]:
    length = 1 + round(seconds / TICK)
    return collections.deque([first] * length, length)


def play(agent: Any, env: Any, flaws: Collection[str], seed: int) -> tuple[bool, str | None]:
    """Whether the hand ends a 2 s episode of `env` with 0.2 s within 1 cm; and any fault."""
    env.reset(seed=seed)
    plant = Plant(env.arm, env.q, flaws, seed, env.action_kind)
    target = env.target
    driver = agents.Driver(agent, env, max_hand_speed=None)
    distances = []
    for _ in range(100):
        time, q, dq = plant.read()
        plant.send(driver.step(time, q, target, dq))
        plant.wait()
        distances.append(math.dist(plant.hand, target))
    return max(distances[-10:]) <= 0.01 and not driver.fault, driver.fault


def main() -> None:
    plants = {"hardware": [], **{name: [name] for name in FLAWS}, "all": list(FLAWS)}
    names = ["pd", "lqr", "spsa", "fdsa", "osc", "ilqr", "mppi"]
    parser = argparse.ArgumentParser(description=(__doc__ or "").partition("\n")[0])
    defaults = [*names, "pid", *(f"{name}:adaptive" for name in names), "ppo-hardware"]
    parser.add_argument("--agents", nargs="+", default=defaults, metavar="NAME[:adaptive]")
    parser.add_argument("--flaws", nargs="+", default=list(plants), choices=plants)
    parser.add_argument("--action", default="torque", choices=["torque", "position"])
    parser.add_argument("--episodes", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    flags = parser.parse_args()
    warnings.filterwarnings("ignore", ".* cannot explain how the arm moves")  # as is expected

    env = gym.make("ArmReach-v0", arm=arm_envs.THREE_LINK, action=flags.action).unwrapped
    print("Success in %, and in brackets the episodes in % in which the driver saw a fault")
    print(f"{'':14}", *(f"{name:>9}" for name in flags.flaws))
    for name in flags.agents:
        options: Any = {"adaptive": True} if name.endswith(":adaptive") else {}
        agent = agents.load(name.removesuffix(":adaptive"), env, **options)
        cells = []
        for flaws in map(plants.__getitem__, flags.flaws):
            seeds = range(flags.seed, flags.seed + flags.episodes)
            reached, faults = zip(*(play(agent, env, flaws, seed) for seed in seeds), strict=True)
            alarms = 100 * np.mean(list(map(bool, faults)))
            cells.append(f"{100 * np.mean(reached):.0f}" + f" ({alarms:.2g})" * bool(alarms))
        print(f"{name:14}", *(f"{cell:>9}" for cell in cells), flush=True)


if __name__ == "__main__":
    main()
