"""An environment's step, as `apg` differentiates it.

The values are the environment's. The derivatives are for each episode's own masses and payload, but
of the smooth step, without friction or joint limits: a joint that these hold would give no gradient
at all, and exact derivatives through them take several times as long as all the rest of training.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from agents.learned import outputs
from arm_envs.compiled.jit import (
    Array,
    Matrix,
    Record,
    Vector,
    by_parts,
    compiled,
    inlined,
    kernel,
    record,
)
from arm_envs.compiled.lanes import WIDTH, lanes_for, less, spread
from arm_envs.compiled.small import (
    join,
    load_rows,
    optional,
    store_rows,
    view,
    zero_matrix,
    zeros_like,
)
from arm_envs.envs.vector import ReachVectorEnv
from arm_envs.mechanics import dynamics, sensitivity, servo
from arm_envs.mechanics.chain import by_kind, origin
from arm_envs.mechanics.stiffness import servo_lead
from benchmarks.common.scoring.episodes import step_and_halt_diverged


class VelocityStep:
    """As `DifferentiableStep`, with the derivatives of a velocity loop that never saturates."""

    def __init__(self, env: ReachVectorEnv) -> None:
        self._env = env
        self._top = torch.tensor(env.definition.action_ends[1]).float()
        self._share = -math.expm1(-env.dt * env.simulation.task["loop"]["rate"].item())

    def __call__(
        self, observations: Array, x: Tensor, output: Tensor
    ) -> tuple[Any, Tensor, Tensor]:
        env = self._env
        q, dq = x.chunk(2, 1)
        speeds = output * self._top
        if env.action_kind == "hand":
            jacobian = torch.Tensor(env.arm.spatial_jacobian(env.q)[:, : len(self._top)])
            speeds = (jacobian.pinverse(rcond=0.03) @ speeds[..., None])[..., 0]
        change = self._share * (speeds - dq)
        torque = (torch.Tensor(env.arm.mass_matrix(env.q)) @ change[..., None])[..., 0] / env.dt
        model = torch.cat([q + env.dt * (dq + change / 2), dq + change, torque], 1)
        results, _ = step_and_halt_diverged(env, output.numpy(force=True))
        true = torch.Tensor(np.hstack([env.q, env.dq, env.simulation.get("torque")]))
        return results, *(true + (model - model.detach())).tensor_split([x.shape[1]], 1)


class DifferentiableStep:
    """Steps a vector environment by a network's outputs. Tensors only carry the gradient."""

    def __init__(self, env: ReachVectorEnv) -> None:
        arm = env.arm
        task = env.definition
        fields = {}
        self._env = env
        self._outputs = outputs.settings_for(task, env.dt)
        self._scale = arm.max_torque  # of a command, for an output of 1
        self._servo = None
        if task.action == "position":
            # While a servo with a lead is not saturated, it is an ordinary one on a heavier rotor.
            lead = servo_lead(arm, env.dt / env.substeps)
            kp = arm.servo_kp
            rotors = arm.armature + lead * (arm.servo_kd + lead * kp)
            arm = arm.replace(armature=rotors, servo_kd=arm.servo_kd + lead * kp)
            fields = servo.servo_fields(arm, env.dt, env.substeps)
            self._servo = fields["servo"]
            self._scale = self._servo["radius"]
            if self._outputs is not None:
                self._scale = outputs.strides(task.arm, env.dt)
        self._settings = record(arm=arm.record[0], dt=env.dt, substeps=env.substeps, **fields)

    def __call__(
        self, observations: Array, x: Tensor, output: Tensor
    ) -> tuple[Any, Tensor, Tensor]:
        """What `env.step` returns, the next x = (q, q̇), and the step's mean torque."""
        env = self._env
        actions = output.numpy(force=True).copy()
        if self._outputs is not None:
            outputs.to_actions(self._outputs, observations, actions)
        commands = servo.commands(env.definition, actions.clip(-1, 1))
        inputs = np.hstack([env.q, env.dq, commands, self._loads()])
        results, halted = step_and_halt_diverged(env, actions)
        torque = env.simulation.torque_shares(actions) * env.arm.max_torque
        return results, *_Step.apply(x, output, self, inputs, halted, env.q, env.dq, torque)

    def _loads(self) -> Array:
        """For each row: the factors on its links' masses and on their damping, and its payload."""
        episodes: Any = self._env.simulation.episodes
        rows = self._env.num_envs
        if "conditions" not in episodes.dtype.names:
            return np.hstack([np.ones((rows, 2 * len(self._scale))), np.zeros((rows, 1))])
        drawn = episodes["conditions"]
        parts = drawn["mass_scale"], drawn["damping_scale"], drawn["payload"][:, None]
        return np.vstack([block.T for block in np.hstack(parts)])[:rows]

    def pull_back(self, inputs: Array, torque: Array, by_x: Array, by_torque: Array) -> Array:
        """From the gradient by a step's results to that by q, q̇ and the network's output."""
        n = len(self._scale)
        gradient = np.zeros((len(inputs), 3 * n))
        by_x = by_x.astype(float)
        by_q = gradient[:, :n]
        by_command = gradient[:, 2 * n :]
        if (gains := self._servo) is None:
            by_command += by_torque
        else:  # the mean torque is about kp·(set-point - (q + q')/2) - kd·(q' - q)/dt
            by_torque = by_torque * (np.abs(torque) < 0.99 * gains["limit"])
            by_x[:, :n] -= (gains["kp"] / 2 + gains["kd"] / self._env.dt) * by_torque
            by_q -= (gains["kp"] / 2 - gains["kd"] / self._env.dt) * by_torque
            by_command += gains["kp"] * by_torque
        _pull_back(self._settings, inputs, by_x, gradient)
        if self._outputs is not None:  # it ignores the clip, so a set-point can leave its end
            by_q += by_command
        by_command *= self._scale
        return gradient


class _Step(torch.autograd.Function):  # type: ignore[misc]
    @staticmethod
    def forward(context: Any, x: Tensor, output: Tensor, *constants: Any) -> Any:
        *_, q, dq, torque = context.constants = constants
        next_x = np.concatenate([q, dq], axis=1, dtype=np.float32)
        return torch.from_numpy(next_x), torch.from_numpy(torque.astype(np.float32))

    @staticmethod
    def backward(context: Any, by_x: Tensor, by_torque: Tensor) -> Any:
        step, inputs, halted, *_, torque = context.constants
        gradient = step.pull_back(inputs, torque, by_x.numpy(), by_torque.numpy())
        gradient[halted] = 0.0
        by_input = torch.from_numpy(gradient).float().nan_to_num_(0.0, 0.0, 0.0)
        return *by_input.tensor_split([by_x.shape[1]], 1), *[None] * len(context.constants)


@inlined
def _accelerate(driven: Any, qs: Matrix, dqs: Matrix, setpoints: Matrix, ddqs: Matrix) -> None:
    """Row 0 is the motion, and the others are its derivatives, as in `sensitivity`."""
    chain, loop = driven
    torques = zeros_like(qs)
    torques[0] = servo.torque_at(loop, qs[0], dqs[0])
    free = less(abs(torques[0]), loop.limit)
    for k in range(1, len(qs)):
        torques[k] = free * (loop.kp * (setpoints[k] - qs[k]) - loop.kd * dqs[k])
    dynamics.accelerate_with_derivatives(chain, qs, dqs, torques, ddqs)


@compiled
def _by_input(
    chain: dynamics.Chain,
    loop: servo.Servo,
    q: Vector,
    dq: Vector,
    dt: float,
    substeps: int,
    by_input: Matrix,
) -> None:
    sensitivity.integrate_derivatives(
        _accelerate, (chain, loop), chain, q, dq, loop.setpoint, dt, substeps, by_input
    )


_servo_derivatives = by_kind(_by_input, by_parts(_by_input, written=(6,)))


@inlined
def _derivatives(
    gains: Record | None,
    settings: Record,
    chain: dynamics.Chain,
    q: Vector,
    dq: Vector,
    command: Vector,
    by_input: Matrix,
) -> None:
    dt = settings.dt
    if gains is None:
        sensitivity.step_derivatives(chain, q, dq, command, dt, settings.substeps, by_input)
    else:
        loop = servo.servo_at(gains, servo.on_turn(gains, command, q))
        _servo_derivatives(chain, loop, q, dq, dt, settings.substeps, by_input)


@kernel
def _pull_back(records: Array, inputs: Array, by_next: Array, gradient: Array) -> None:
    """Add to `gradient`. A row of it has q, q̇ and the command. `inputs` also has the loads."""
    settings = records[0]
    like = view(settings.arm.lengths)
    for first in range(0, len(inputs), WIDTH):
        count = lanes_for(len(inputs) - first)
        n = len(like)
        q = load_rows(inputs, first, count, 0, like)
        dq = load_rows(inputs, first, count, n, like)
        command = load_rows(inputs, first, count, 2 * n, like)
        mass_scale = load_rows(inputs, first, count, 3 * n, like)
        damping_scale = load_rows(inputs, first, count, 4 * n, like)
        payload = load_rows(inputs, first, count, 5 * n, join(0.0))[0]
        no_force = spread(zeros_like(origin(settings.arm)))
        chain = dynamics.loaded_chain(settings.arm, mass_scale, damping_scale, payload, no_force)
        by_input = zero_matrix(join(q, dq, q), join(q, dq))
        _derivatives(optional(settings, "servo"), settings, chain, q, dq, command, by_input)
        weights = load_rows(by_next, first, count, 0, join(like, like))
        before = load_rows(gradient, first, count, 0, join(like, like, like))
        store_rows(gradient, first, count, 0, before + by_input @ weights)
