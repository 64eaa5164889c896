"""A linear-quadratic regulator, designed anew at every step.

    u = g(q) - K·(wrap(q - q*), q̇)

K is optimal for the one-step map linearised at the current state, under the cost

    Σ position_weight·eᵀ·W·e + speed_weight·q̇ᵀ·W·q̇ + uᵀ·W⁻¹·u,    e = q - q*

W = M + b·dt/2 is how hard the arm is to move in one step. Weighing by it makes the same weights
mean the same motion on any arm.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from agents.controllers import linearization
from agents.controllers.base import Controller, control_loop, situation_of
from agents.controllers.goal import way_to
from agents.controllers.model import Model, Situation, model_in
from agents.controllers.options import Options, count, one_of, positive, weight
from agents.controllers.saturation import within_limits
from agents.controllers.scales import Scales
from agents.solvers.riccati import regulator
from arm_envs.compiled.jit import Array, Matrix, Record, Vector, compiled, kernel, record
from arm_envs.compiled.linalg import add_to_diagonal, factor, substitute
from arm_envs.compiled.small import join, view, zero_matrix
from arm_envs.mechanics import dynamics
from arm_envs.mechanics.inverse_kinematics import inverse_kinematics


@dataclasses.dataclass(frozen=True, kw_only=True)
class LQROptions(Options):
    position_weight: float | None = positive(None, tune=True)  # 1/s⁴
    speed_weight: float | None = weight(None, tune=True)  # 1/s²
    max_speed: float | None = positive(None, tune=True)  # rad/s, roughly, of any link
    linearization: str = one_of(*linearization.METHODS)
    samples: int | None = count(None, 1, 10_000)  # pairs of simulations, for "spsa"
    perturbation: float = positive(1e-4)  # c: rad, rad/s, and shares of max_torque
    seed: int = count(0, 0, 2**63 - 1)


class Design(NamedTuple):
    """x' ≈ A·x + B·u for x = (q, q̇), the cost xᵀ·Q·x + uᵀ·R·u, and its optimal gain K, (n, 2n)."""

    A: Array
    B: Array
    Q: Array
    R: Array
    K: Array


@compiled
def design(
    model: Model,
    options: Record,
    now: Situation,
    A: Matrix,
    B: Matrix,
    Q: Matrix,
    R: Matrix,
    K: Matrix,
) -> Vector:
    """Fill in a `Design`, from zeros. Returns g(q), the torque that it is linearised about."""
    q, n = now.q, len(now.q)
    hold = dynamics.gravity_torque(model.chain, q)
    linearization.linearize(model, options, q, now.dq, hold, now.key, A, B)
    mass = zero_matrix(q, q)
    dynamics.mass_matrix(model.chain, q, mass)
    for i in range(n):
        mass[i, i] += 0.5 * model.dt * model.chain.damping[i]
        for j in range(n):
            Q[i, j] = options.position_weight * mass[i, j]
            Q[n + i, n + j] = options.speed_weight * mass[i, j]
    factor(mass)
    add_to_diagonal(R, 1.0)
    substitute(mass, R)
    regulator(A, B, Q, R, K)
    return hold


@compiled
def lqr_law(model: Model, options: Record, now: Situation, memory: Array) -> Vector:
    q = now.q
    pose = inverse_kinematics(model.chain.lengths, now.target, q)
    x = join(-1.0 * way_to(pose, q, options.max_speed, options.position_weight**0.25), now.dq)
    A, B, Q, R = zero_matrix(x, x), zero_matrix(x, q), zero_matrix(x, x), zero_matrix(q, q)
    K = zero_matrix(q, x)
    hold = design(model, options, now, A, B, Q, R, K)
    return within_limits(model, q, hold - K @ x, now.lower, now.upper)


@kernel
def _design_at(settings: Array, observation: Array, designs: Array) -> None:
    model, out = model_in(settings[0]), designs[0]
    A, B, Q, R, K = view(out.A), view(out.B), view(out.Q), view(out.R), view(out.K)
    design(model, settings[0].options, situation_of(model, observation), A, B, Q, R, K)


class LQR(Controller):
    """LQR with a fresh linearisation at every step. `LQROptions` lists the options."""

    Options = LQROptions
    _kernel = control_loop(lqr_law)

    def design(self, observation: Any) -> Design:
        """The matrices A, B, Q, R and K for one observation, in SI units."""
        n = self.arm.n_links
        shapes = (2 * n, 2 * n), (2 * n, n), (2 * n, 2 * n), (n, n), (n, 2 * n)
        out = record(**dict(zip(Design._fields, map(np.zeros, shapes), strict=True)))
        _design_at(self._settings, self._one_observation(observation), out)
        return Design(*(out[name][0].copy() for name in Design._fields))

    def _complete(self, options: LQROptions, scales: Scales) -> LQROptions:
        position_weight = options.position_weight or (6.65 * scales.pace) ** 4
        return options.completed(
            position_weight=position_weight,
            speed_weight=1.3 * math.sqrt(position_weight),
            max_speed=2.0 * scales.link_speed,
            samples=6 * self.arm.n_links + 2,
        )

    def _extra_fields(self) -> dict[str, Any]:
        parameters = 3 * self.arm.n_links
        if self.options.samples < parameters:
            raise ValueError(
                f"samples={self.options.samples} is too few: the directions would be singular. "
                f"This arm's {parameters} parameters need at least {parameters}"
            )
        return {"ridge": 0.0}
