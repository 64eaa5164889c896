"""SPSA and FDSA: at every step, descend a black-box cost of the coming commands.

θ holds a joint acceleration for each of the next `horizon` steps. Each is turned into a torque by
inverse dynamics, limited, and simulated. The cost is the mean over those steps of

    √(d² + smoothing²) + speed_weight·|q̇|²

where d is the hand's distance from the target, in reaches, after coasting for `coast` seconds.
"""

import dataclasses
import math
from typing import Any, ClassVar

import numpy as np

from agents.controllers.base import Controller, control_loop
from agents.controllers.model import Model, Situation, simulate
from agents.controllers.options import Options, count, positive, weight
from agents.solvers.descent import Schedule, descend
from arm_envs.compiled.draws import subkey
from arm_envs.compiled.jit import Array, Record, Vector, compiled, inlined
from arm_envs.compiled.lanes import WIDTH, lane, spread, sqrt
from arm_envs.compiled.small import clip, load, set_lane, store, zeros_like
from arm_envs.mechanics import dynamics, kinematics
from arm_envs.mechanics.inverse_kinematics import inverse_kinematics


@dataclasses.dataclass(frozen=True, kw_only=True)
class DescentOptions(Options):
    horizon: int = count(1, 1, 100)  # steps: θ has horizon·n entries
    iterations: int | None = count(None, 1, 100_000)
    a: float | None = positive(None, tune=True)  # Spall's gains: see `solvers.descent`
    A: float = weight(1.0, tune=True)
    c: float = positive(0.5)  # rad/s²
    tolerance: float = weight(1e-4)  # rad/s²: θ has stopped when it moves less
    coast: float | None = weight(None, tune=True)  # s
    smoothing: float = positive(0.07, tune=True)  # reaches
    speed_weight: float | None = weight(None, tune=True)  # s²
    braking: float | None = weight(None, tune=True)  # 1/s: the descent starts at θ = -braking·q̇
    seed: int = count(0, 0, 2**63 - 1)


@inlined
def _torque(model: Model, now: Situation, q: Vector, dq: Vector, ddq: Vector) -> Vector:
    return clip(dynamics.inverse_dynamics(model.chain, q, dq, ddq), now.lower, now.upper)


@compiled
def _costs(problem: tuple[Model, Record, Situation], thetas: Array, costs: Array) -> None:
    """Score each row of `thetas`, eight at a time."""
    model, options, now = problem
    for first in range(0, len(thetas), WIDTH):
        count = min(WIDTH, len(thetas) - first)
        q, dq, cost = spread(1.0) * now.q, spread(1.0) * now.dq, spread(0.0)
        for step in range(options.horizon):
            ddq = zeros_like(q)
            for k in range(count):
                set_lane(ddq, k, load(thetas[first + k], step * len(q), now.q))
            q, dq = simulate(model, q, dq, _torque(model, now, q, dq, ddq))
            hand = kinematics.hand(model.chain.lengths, q + options.coast * dq)
            gap = (hand - now.target) / model.reach
            cost += sqrt(gap @ gap + options.smoothing**2) + options.speed_weight * (dq @ dq)
        for k in range(count):
            costs[first + k, 0] = lane(cost, k) / options.horizon


@compiled
def descent_law(model: Model, options: Record, now: Situation, memory: Array) -> Vector:
    """`memory` is the rest of the last plan, and a count of the evaluations so far."""
    n = len(now.q)
    theta, bounds = np.zeros(options.horizon * n), np.empty((2, options.horizon * n))
    bounds[0].fill(-np.inf)
    bounds[1].fill(np.inf)
    gap = (kinematics.hand(model.chain.lengths, now.q) - now.target) / model.reach
    # A straight arm in line with its target has no gradient at all. The nudge bends it.
    nudge = 0.05 * options.braking**2 * math.sqrt(gap @ gap)
    store(theta, 0, nudge - options.braking * now.dq)

    schedule = Schedule(
        options.a, options.A, options.c, options.iterations, options.tolerance, options.simultaneous
    )
    key = np.int64(subkey(now.key, options.seed))
    descend(_costs, (model, options, now), theta, bounds, schedule, key, bounds[:0])
    return _torque(model, now, now.q, now.dq, load(theta, 0, now.q))


class _Descent(Controller):
    Options = DescentOptions
    _kernel = control_loop(descent_law)
    _simultaneous: ClassVar[bool]

    def _extra_fields(self) -> dict[str, Any]:
        return {"simultaneous": self._simultaneous}

    def _complete(self, options: DescentOptions, pace: float) -> DescentOptions:
        options = options.completed(coast=0.4 / pace, speed_weight=0.012 / pace**2, braking=2*pace)
        lever = np.cumsum(self.arm.lengths[::-1]) / self.arm.reach
        lead = self.dt * (self.dt / 2 + options.coast)
        curvature = lead**2 * (lever @ lever) / options.smoothing
        return options.completed(a=3 / curvature, iterations=30)


class SPSA(_Descent):
    """Descent with 2 simulations an iteration, along a random ±1 direction."""

    _simultaneous = True


class FDSA(_Descent):
    """Descent with 2 simulations an iteration for each entry of θ."""

    _simultaneous = False
