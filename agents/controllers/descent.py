"""SPSA and FDSA: at every step, descend a black-box cost of the coming commands.

θ holds each link's angular acceleration for each of the next `horizon` steps. That is turned into
a torque by inverse dynamics, limited, and simulated. The cost is the mean over those steps of

    √(d² + smoothing²) + speed_weight·|ω|²

where d is the hand's distance from the target, in reaches, after coasting for `coast` seconds,
and ω = cumsum(q̇) are the links' speeds. In joint accelerations the gradient would have every joint
turn the same way, which cracks a long chain like a whip.
"""

import dataclasses
import math
from typing import Any, ClassVar, NamedTuple

import numpy as np

from agents.controllers.actuation import actuation
from agents.controllers.base import Controller, control_loop
from agents.controllers.model import Model, Situation, simulate
from agents.controllers.options import Options, count, positive, switch, weight
from agents.controllers.scales import Scales
from agents.solvers.descent import Schedule, descend
from arm_envs.compiled.draws import seeded
from arm_envs.compiled.jit import Array, Matrix, Record, Vector, compiled
from arm_envs.compiled.lanes import WIDTH, lane, spread, sqrt
from arm_envs.compiled.small import assign, clip, load, set_lane, store, zero_matrix, zeros_like
from arm_envs.mechanics import dynamics, kinematics

_OUT_OF_REACH = 1.5  # reaches: where a target that cannot be reached is taken to be


@dataclasses.dataclass(frozen=True, kw_only=True)
class DescentOptions(Options):
    horizon: int = count(1, 1, 100)  # steps: θ has horizon·n entries
    iterations: int = count(20, 1, 100_000)
    a: float | None = positive(None, tune=True)  # Spall's gains: see `solvers.descent`
    A: float | None = weight(None, tune=True)
    c: float = positive(0.5)  # rad/s²
    tolerance: float = weight(1e-4)  # rad/s²: θ has stopped when it moves less
    coast: float | None = weight(None, tune=True)  # s
    smoothing: float | None = positive(None, tune=True)  # reaches
    speed_weight: float | None = weight(None, tune=True)  # s²
    braking: float | None = weight(None, tune=True)  # 1/s: the descent starts at θ = -braking·ω
    max_acceleration: float | None = positive(None, tune=True)  # rad/s², from that start
    sampled: bool | None = switch(None)  # see `actuation`
    seed: int = count(0, 0, 2**63 - 1)


class Choice(NamedTuple):
    """One call's problem."""

    model: Model
    options: Record
    now: Situation
    base: Vector  # the first step's torque is base + inertia·θ
    inertia: Matrix


@compiled
def costs(choice: Choice, thetas: Array, values: Array) -> None:
    """Score each row of `thetas`, eight at a time."""
    model, options, now, base, inertia = choice
    for first in range(0, len(thetas), WIDTH):
        count = min(WIDTH, len(thetas) - first)
        q, dq, cost = spread(1.0) * now.q, spread(1.0) * now.dq, spread(0.0)
        for step in range(options.horizon):
            theta = zeros_like(q)
            for k in range(count):
                set_lane(theta, k, load(thetas[first + k], step * len(q), now.q))
            ddq = kinematics.to_joints(theta)
            torque = (
                dynamics.inverse_dynamics(model.chain, q, dq, ddq) if step else base + inertia @ ddq
            )
            q, dq = simulate(model, q, dq, clip(torque, now.lower, now.upper))
            hand = kinematics.hand(model.chain.lengths, q + options.coast * dq)
            gap = (hand - now.target) / model.reach
            spin = kinematics.to_links(dq)
            cost += sqrt(gap @ gap + options.smoothing**2) + options.speed_weight * (spin @ spin)
        for k in range(count):
            values[first + k, 0] = lane(cost, k) / options.horizon


@compiled
def descent_law(model: Model, options: Record, now: Situation, memory: Array) -> Vector:
    n, inertia = len(now.q), zero_matrix(now.q, now.q)
    radius = math.sqrt(now.target @ now.target) / model.reach
    braking = options.braking
    if radius > 1.0:  # the cost is so flat at full stretch that the arm would sway for long
        braking = min(3.0 * braking, 0.5 / model.dt)
        assign(now.target, now.target * (_OUT_OF_REACH / radius))
    base = actuation(model, options, now.q, now.dq, inertia)
    gap = (kinematics.hand(model.chain.lengths, now.q) - now.target) / model.reach
    # A straight arm in line with its target has no gradient at all. The nudge bends it.
    nudge = 0.05 * options.braking**2 * min(math.sqrt(gap @ gap), 1.0) / n
    theta, bounds = np.empty(options.horizon * n), np.empty((2, options.horizon * n))
    start = kinematics.to_links(nudge - braking * now.dq)
    for step in range(options.horizon):
        store(theta, step * n, start)
        store(bounds[0], step * n, start - options.max_acceleration)
        store(bounds[1], step * n, start + options.max_acceleration)
        start *= max(0.0, 1.0 - braking * model.dt)

    schedule = Schedule(
        options.a, options.A, options.c, options.iterations, options.tolerance, options.simultaneous
    )
    choice, key = (
        Choice(model, options, now, base, inertia),
        seeded(now.key, options.seed),
    )
    descend(costs, choice, theta, bounds, schedule, key, bounds[:0])
    return clip(base + inertia @ kinematics.to_joints(load(theta, 0, now.q)), now.lower, now.upper)


class _Tuning(NamedTuple):
    """A method's defaults, free of units."""

    a: float
    A: float
    coast: float
    smoothing: float
    speed_weight: float
    braking: float
    max_acceleration: float


class _Descent(Controller):
    Options = DescentOptions
    _kernel = control_loop(descent_law)
    _simultaneous: ClassVar[bool]
    _tuning: ClassVar[_Tuning]

    def _extra_fields(self) -> dict[str, Any]:
        return {"simultaneous": self._simultaneous}

    def _complete(self, options: DescentOptions, scales: Scales) -> DescentOptions:
        tuning, pace = self._tuning, scales.pace
        caution = min(1.0, 3 / self.arm.n_links)  # the tuning is for 3 links, and more whip sooner
        options = options.completed(
            A=tuning.A,
            coast=tuning.coast / pace,
            smoothing=tuning.smoothing,
            speed_weight=tuning.speed_weight / pace**2,
            braking=tuning.braking * pace,
            max_acceleration=tuning.max_acceleration * scales.link_speed * pace * caution**0.5,
            sampled=scales.stiff,
        )
        return options.completed(a=caution * tuning.a / self._curvature(options))

    def _curvature(self, options: Any) -> float:
        """The trace of the cost's Hessian on the target. Descent is stable up to about 2 / this."""
        later = np.arange(options.horizon)  # steps from a command to a moment that is scored
        effects = self.dt * (self.dt * (later + 0.5) + options.coast)
        shares = self.arm.lengths / self.arm.reach
        per_link = np.mean(np.cumsum(effects**2)) / options.smoothing
        return float(per_link * (shares @ shares))


class SPSA(_Descent):
    """Descent with 2 simulations an iteration. `DescentOptions` lists the options."""

    _simultaneous = True
    _tuning = _Tuning(
        a=0.82,
        A=0.53,
        coast=0.22,
        smoothing=0.084,
        speed_weight=0.0018,
        braking=1.5,
        max_acceleration=2.0,
    )


class FDSA(_Descent):
    """Descent with 2·n·horizon simulations an iteration. `DescentOptions` lists the options."""

    _simultaneous = False
    _tuning = _Tuning(
        a=0.75,
        A=1.8,
        coast=0.23,
        smoothing=0.127,
        speed_weight=0.0026,
        braking=0.97,
        max_acceleration=2.8,
    )
