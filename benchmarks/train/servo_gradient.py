"""A step under position servos, as `apg` differentiates it.

The values are the environment's. The derivatives are those of the smooth step, without friction or
joint limits: set-points lie within the limits, and a stuck joint would give no gradient at all.
"""

import functools
from typing import Any

import numpy as np
import torch

from agents.learned import outputs
from arm_envs.compiled.jit import Array, Matrix, Vector, by_parts, compiled, inlined, kernel, record
from arm_envs.compiled.lanes import WIDTH, lanes_for, less
from arm_envs.compiled.small import (
    join,
    load_rows,
    store_rows,
    transposed,
    view,
    zero_matrix,
    zeros_like,
)
from arm_envs.mechanics import dynamics, sensitivity, servo
from arm_envs.mechanics.chain import by_kind
from arm_envs.mechanics.stiffness import servo_lead
from arm_envs.task.definition import TaskDefinition
from arm_envs.torch import differentiable


class ServoStep:
    def __init__(self, env: Any, task: TaskDefinition) -> None:
        arm, self._env = env.arm, env
        # While a servo with a lead is not saturated, it is an ordinary one on a heavier rotor.
        lead, kp = servo_lead(arm, env.dt / env.substeps), arm.servo_kp
        rotors = arm.armature + lead * (arm.servo_kd + lead * kp)
        arm = arm._changed(armature=rotors, servo_kd=arm.servo_kd + lead * kp)
        gains = servo.servo_fields(arm, env.dt, env.substeps)
        self._settings = record(arm=arm._record[0], dt=env.dt, **gains)
        self._kp, self._kd = (_tensor(gains["servo"][name]) for name in ("kp", "kd"))
        self._task, self._outputs = task, outputs.settings_for(task, env.dt)
        self._strides = _tensor(outputs.strides(task, env.dt))

    def setpoints(self, observations: Array, q: Any, output: Any) -> tuple[Array, Any]:
        """The actions that a network's outputs stand for, and their set-points as a tensor."""
        actions, gains = output.numpy(force=True).copy(), self._settings[0]["servo"]
        linear = output * _tensor(gains["radius"])
        if self._outputs is not None:
            outputs.to_actions(self._outputs, observations, actions)
            linear = q + self._strides * output
        # The gradient ignores the clip, so that a set-point at its end can still come back.
        return actions, _tensor(servo.commands(self._task, actions)) + (linear - linear.detach())

    def __call__(self, q: Any, dq: Any, setpoint: Any) -> tuple[Any, Any, Any]:
        """The state after the step that the environment has just taken, and its mean torque."""
        next_q, next_dq = differentiable(self._physics, [q, dq, setpoint])[:2]
        torque, limit = (
            _tensor(self._env._simulation.get("torque")),
            _tensor(self._env.arm.max_torque),
        )
        linear = self._kp * (setpoint - (q + next_q) / 2) - self._kd / self._env.dt * (next_q - q)
        return next_q, next_dq, torque + (linear - linear.detach()) * (torque.abs() < 0.99 * limit)

    def _physics(self, given: list[Any], linearize: bool) -> list[Any]:
        results, n = [_tensor(self._env.q), _tensor(self._env.dq)], self._env.arm.n_links
        if linearize:
            inputs = np.concatenate([each.numpy(force=True) for each in given], axis=1)
            _jacobians(
                self._settings, inputs, jacobians := np.empty((len(inputs), 6 * n * n), np.float32)
            )
            results.append(torch.from_numpy(jacobians).view(-1, 2 * n, 3 * n))
        return results


_tensor = functools.partial(torch.tensor, dtype=torch.float32)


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


_derivatives = by_kind(_by_input, by_parts(_by_input, written=(6,)))


@kernel
def _jacobians(records: Array, inputs: Array, jacobians: Array) -> None:
    settings = records[0]
    chain, like = (
        dynamics.on_lanes(dynamics.nominal_chain(settings.arm)),
        view(settings.arm.lengths),
    )
    for first in range(0, len(inputs), WIDTH):
        count, n = lanes_for(len(inputs) - first), len(like)
        q, dq = load_rows(inputs, first, count, 0, like), load_rows(inputs, first, count, n, like)
        loop = servo.servo_at(settings.servo, load_rows(inputs, first, count, 2 * n, like))
        by_input = zero_matrix(join(q, dq, q), join(q, dq))
        _derivatives(chain, loop, q, dq, settings.dt, settings.servo.substeps, by_input)
        store_rows(jacobians, first, count, 0, join(transposed(by_input)))
