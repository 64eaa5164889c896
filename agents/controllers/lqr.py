"""A linear-quadratic regulator, designed anew at every step.

    u = g(q) - K·(wrap(q - q*), q̇)

K is optimal for the one-step map linearised at the current state, under the cost

    Σ position_weight·eᵀ·W·e + speed_weight·q̇ᵀ·W·q̇ + uᵀ·W⁻¹·u,    e = q - q*

W = M + b·dt/2 is how hard the arm is to move in one step. Weighing by it makes the same weights
mean the same motion on any arm.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import numpy as np

from agents.controllers.base import (
    FeedbackController,
    FeedbackOptions,
    constructor,
    control_loop,
    with_integral,
)
from agents.controllers.options import count, one_of, positive, weight
from agents.model_based import linearization
from agents.model_based.goal import LONG_CHAIN, limit_error
from agents.model_based.model import Model, Situation
from agents.model_based.posture import goal_pose
from agents.model_based.scales import Scales
from agents.model_based.state_estimation import unfiltered_state
from agents.solvers.quadratic import regulator
from arm_envs.compiled.jit import (
    Array,
    Kernel,
    Matrix,
    Record,
    Vector,
    compiled,
    inlined,
    kernel,
    record,
)
from arm_envs.compiled.linalg import inverse
from arm_envs.compiled.small import assign, copy, join, view, zero_matrix
from arm_envs.mechanics import dynamics
from arm_envs.mechanics.sensitivity import split_derivatives


@dataclasses.dataclass(frozen=True, kw_only=True)
class LQROptions(FeedbackOptions):
    position_weight: float | None = positive(
        None, tune=True, doc="The weight on the joints' errors, in 1/s⁴."
    )
    speed_weight: float | None = weight(
        None, tune=True, doc="The weight on the joints' speeds, in 1/s²."
    )
    max_speed: float | None = positive(
        None, tune=True, doc="The rough limit on each link's speed, in rad/s."
    )
    linearization: str = one_of(
        *linearization.METHODS,
        doc='How A and B are found: "fdsa", "spsa", "orthogonal" or "analytic".',
    )
    samples: int | None = count(None, 1, 10_000, doc='The pairs of simulations, for "spsa".')
    perturbation: float = positive(
        1e-4, doc="The finite difference, in rad, rad/s and shares of max_torque."
    )
    seed: int = count(0, 0, 2**63 - 1, doc="The seed of the random draws.")


class Design(NamedTuple):
    """x' ≈ A·x + B·u for x = (q, q̇), the cost xᵀ·Q·x + uᵀ·R·u, and its optimal gain K, (n, 2n)."""

    A: Array
    B: Array
    Q: Array
    R: Array
    K: Array


@functools.cache
def _kernels(method: str) -> tuple[Kernel, Kernel]:
    """The law's and `design`'s, with the code of just this way to linearise."""
    linearize = linearization.METHODS[method]

    @inlined
    def design(model: Model, options: Record, now: Situation, hold: Vector) -> Design:
        q = now.q
        x = join(now.q, now.dq)
        by_input = zero_matrix(join(x, q), x)
        A = zero_matrix(x, x)
        B = zero_matrix(x, q)
        linearize(model, options, now, hold, by_input)
        split_derivatives(by_input, A, B)
        Q, R = _costs(model, options, now)
        K = zero_matrix(q, x)
        regulator(A, B, Q, R, K)
        return Design(A, B, Q, R, K)

    @compiled
    def law(model: Model, options: Record, now: Situation, memory: Array) -> Vector:
        rate = options.position_weight**0.25
        hold = dynamics.gravity_torque(model.chain, now.q)
        error = -limit_error(model, now, goal_pose(model, now) - now.q, options.max_speed, rate)
        push = -(design(model, options, now, hold).K @ join(error, now.dq))
        return with_integral(model, options, now, memory, hold, push)

    @kernel
    def design_at(settings: Array, observation: Array, designs: Array) -> None:
        model, now = unfiltered_state(settings[0].world, observation)
        out = designs[0]
        found = design(model, settings[0].options, now, dynamics.gravity_torque(model.chain, now.q))
        assign(view(out.A), found.A)
        assign(view(out.B), found.B)
        assign(view(out.Q), found.Q)
        assign(view(out.R), found.R)
        assign(view(out.K), found.K)

    return control_loop(law), design_at


@inlined
def _costs(model: Model, options: Record, now: Situation) -> tuple[Matrix, Matrix]:
    n = len(now.q)
    W = copy(now.mass)
    x = join(now.q, now.dq)
    Q = zero_matrix(x, x)
    for i in range(n):
        W[i, i] += 0.5 * model.dt * model.chain.damping[i]
        Q[i] = join(options.position_weight * W[i], 0.0 * W[i])
        Q[n + i] = join(0.0 * W[i], options.speed_weight * W[i])
    return Q, inverse(W)


class LQR(FeedbackController):
    """LQR with a fresh linearisation at every step."""

    Options = LQROptions
    __init__ = constructor(LQROptions)

    @property
    def _kernel(self) -> Kernel:  # type: ignore[override]
        return _kernels(self.options.linearization)[0]

    def design(self, observation: Any) -> Design:
        """The matrices A, B, Q, R and K for one observation, in SI units."""
        n = self.arm.n_links
        shapes = (2 * n, 2 * n), (2 * n, n), (2 * n, 2 * n), (n, n), (n, 2 * n)
        out = record(**dict(zip(Design._fields, map(np.zeros, shapes), strict=True)))
        _kernels(self.options.linearization)[1](
            self._settings, self._one_observation(observation), out
        )
        return Design(*(out[name][0].copy() for name in Design._fields))

    def _complete(self, options: LQROptions, scales: Scales) -> LQROptions:
        position_weight = options.position_weight or (6.65 * scales.pace) ** 4
        long = self._n > LONG_CHAIN  # whose tip lashes out unless it is slower and more damped
        return options.completed(
            position_weight=position_weight,
            speed_weight=(2.5 if long else 1.3) * math.sqrt(position_weight),
            max_speed=(1.5 if long else 2.0) * scales.link_speed,
            sampled=scales.stiff,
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
