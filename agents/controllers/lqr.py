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
from agents.controllers.options import count, option, positive, random_seed, weight
from agents.model_based.limits import limit_error
from agents.model_based.linearization import METHODS, linearize
from agents.model_based.model import Fields, Model, Situation
from agents.model_based.posture import goal_pose
from agents.model_based.scales import LONG_CHAIN
from agents.model_based.state_estimation import unfiltered_state
from agents.solvers.quadratic import regulator
from arm_envs import checks
from arm_envs.compiled.jit import Array, Record, Vector, compiled, inlined, kernel, record
from arm_envs.compiled.linalg import inverse, plus_diagonal
from arm_envs.compiled.small import join, store, zeros_like
from arm_envs.mechanics import dynamics


@dataclasses.dataclass(frozen=True, kw_only=True)
class LQROptions(FeedbackOptions):
    position_weight: float | None = positive(
        tune=True, doc="The weight on the joints' errors, in 1/s⁴."
    )
    speed_weight: float | None = weight(tune=True, doc="The weight on the joints' speeds, in 1/s².")
    max_speed: float | None = positive(
        tune=True, doc="The rough limit on each link's speed, in rad/s."
    )
    linearization: str = option(
        "fdsa",
        functools.partial(checks.choice, choices=METHODS),
        doc='How A and B are found: "fdsa", "spsa", "orthogonal" or "analytic".',
    )
    samples: int | None = count(None, 1, 10_000, doc='The pairs of simulations, for "spsa".')
    perturbation: float = positive(
        1e-4, doc="The finite difference, in rad, rad/s and shares of max_torque."
    )
    seed: int = random_seed()


class Design(NamedTuple):
    """x' ≈ A·x + B·u for x = (q, q̇), the cost xᵀ·Q·x + uᵀ·R·u, and its optimal gain K, (n, 2n)."""

    A: Array
    B: Array
    Q: Array
    R: Array
    K: Array


@compiled
def lqr_law(model: Model, options: Record, now: Situation, memory: Array) -> Vector:
    rate = options.position_weight**0.25
    error = -limit_error(model, now, goal_pose(model, now) - now.q, options.max_speed, rate)
    hold = dynamics.gravity_torque(model.chain, now.q)
    push = -(_design(model, options, now, hold).K @ join(error, now.dq))
    return with_integral(model, options, now, memory, hold, push)


@inlined
def _design(model: Model, options: Record, now: Situation, hold: Vector) -> Design:
    A, B = linearize(model, options, now, hold)
    W = plus_diagonal(now.mass, 0.5 * model.dt * model.chain.damping)
    Q = zeros_like(A)
    for i in range(len(W)):
        Q[i] = join(options.position_weight * W[i], 0.0 * W[i])
        Q[len(W) + i] = join(0.0 * W[i], options.speed_weight * W[i])
    R = inverse(W)
    return Design(A, B, Q, R, regulator(A, B, Q, R))


@kernel
def _write_design(settings: Array, observation: Array, entries: Array) -> None:
    model, now = unfiltered_state(settings[0].world, observation)
    hold = dynamics.gravity_torque(model.chain, now.q)
    store(entries, 0, join(*_design(model, settings[0].options, now, hold)))


class LQR(FeedbackController):
    """A linear-quadratic regulator, which linearises the arm anew at every step."""

    Options = LQROptions
    __init__ = constructor(LQROptions)
    _kernel = control_loop(lqr_law)

    def design(self, observation: Any) -> Design:
        """Return the matrices A, B, Q, R and K for one observation, in SI units."""
        n = self._n
        shapes = (2 * n, 2 * n), (2 * n, n), (2 * n, 2 * n), (n, n), (n, 2 * n)
        out = record(**dict(zip(Design._fields, map(np.zeros, shapes), strict=True)))
        _write_design(self._settings, self._one_observation(observation), out.view(float))
        return Design(*out.item())

    def _complete(self, options: LQROptions) -> LQROptions:
        position_weight = options.position_weight or (6.65 * self._scales.pace) ** 4
        long = self._n > LONG_CHAIN  # whose tip lashes out unless it is slower and more damped
        return options.completed(
            position_weight=position_weight,
            speed_weight=(2.5 if long else 1.3) * math.sqrt(position_weight),
            max_speed=(1.5 if long else 2.0) * self._scales.link_speed,
            sampled=self._scales.stiff,
            samples=6 * self._n + 2,
        )

    def _extra_fields(self) -> Fields:
        parameters = 3 * self._n
        if self.options.samples < parameters:
            raise ValueError(
                f"samples={self.options.samples} is too few: the directions would be singular. "
                f"This arm's {parameters} parameters need at least {parameters}"
            )
        fields = {"linearization": METHODS.index(self.options.linearization), "ridge": 0.0}
        if self.options.linearization == "analytic":
            fields["analytic"] = True
        return fields
