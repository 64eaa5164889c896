"""SPSA and FDSA: at every step, descend a black-box cost of the coming commands.

θ holds each link's angular acceleration for each of the next `horizon` steps. That is turned into
a torque by inverse dynamics, limited, and simulated. The cost is the discounted mean of

    √(d² + smoothing²) + speed_weight·|ω|²

where d is the hand's distance from the target, in reaches, after coasting for `coast` seconds,
and ω = cumsum(q̇) are the links' speeds. In joint accelerations the gradient would have every joint
turn the same way, which cracks a long chain like a whip. Between stops and on long chains, d is
measured in the links' angles, to the pose that PD would head for. Circles add `costs.crowding`.
`own_descent` has the same for a user's cost.
"""

import dataclasses
import math
from typing import Any, ClassVar, NamedTuple

import numpy as np

from agents.controllers.base import control_loop
from agents.controllers.options import count, positive, weight
from agents.controllers.planner import Planner, PlannerOptions
from agents.model_based.goal import LONG_CHAIN, goal_pose
from agents.model_based.model import Model, Situation, stride
from agents.model_based.scales import Scales
from agents.planning import costs as pricing
from agents.planning import own_descent
from agents.solvers.descent import ALPHA, Schedule, descend
from arm_envs.compiled.jit import Array, Record, Vector, compiled
from arm_envs.compiled.lanes import WIDTH, lanes_for, maximum, minimum, spread, sqrt
from arm_envs.compiled.random_streams import seeded
from arm_envs.compiled.small import clip, empty, join, load, load_rows, store, store_rows
from arm_envs.mechanics import dynamics, kinematics
from arm_envs.mechanics.arm import Arm

LONGEST_HORIZON = 30
_CAUTION = 0.005  # of the planners' price of crowding, which is too steep for a fixed gain
_OUT_OF_REACH = 1.5  # reaches: where a target that cannot be reached is taken to be


@dataclasses.dataclass(frozen=True, kw_only=True)
class DescentOptions(PlannerOptions):
    horizon: int = count(1, 1, 100)  # steps: θ has horizon·n entries
    iterations: int | None = count(None, 1, 100_000)
    a: float | None = positive(None, tune=True)  # Spall's gains: see `solvers.descent`
    A: float | None = weight(None, tune=True)
    c: float = positive(0.5)  # rad/s²
    tolerance: float = weight(1e-4)  # rad/s²: θ has stopped when it moves less
    coast: float | None = weight(None, tune=True)  # s
    smoothing: float | None = positive(None, tune=True)  # reaches
    speed_weight: float | None = weight(None, tune=True)  # s²
    braking: float | None = weight(None, tune=True)  # 1/s: the descent starts at θ = -braking·ω
    max_acceleration: float | None = positive(None, tune=True)  # rad/s², from that start
    seed: int = count(0, 0, 2**63 - 1)
    discount: float | None = positive(None, 1.0)  # each step's weight, as a share of the last one's

    def warnings_for(self, arm: Arm) -> list[str]:
        return super().warnings_for(arm) + [
            f"The defaults are measured up to a horizon of {LONGEST_HORIZON}, and may not reach "
            f"with {self.horizon}: shorten it, or check and tune the other options"
        ] * (self.horizon > LONGEST_HORIZON)


class Choice(NamedTuple):
    """One call's problem."""

    model: Model
    options: Record
    now: Situation
    target: Vector
    pose: Vector  # on the target: what the cost measures the way to if `guided`


@compiled
def costs(choice: Choice, thetas: Array, values: Array) -> None:
    """Score each row of `thetas`, eight at a time."""
    model, options, now, target, pose = choice
    chain = dynamics.on_lanes(model.chain)
    for first in range(0, len(thetas), WIDTH):
        count = lanes_for(len(thetas) - first)
        q, dq, cost, weight = spread(now.q), spread(now.dq), spread(0.0), options.first_weight
        for step in range(options.horizon):
            ddq = kinematics.to_joints(load_rows(thetas, first, count, step * len(q), now.q))
            torque = (
                dynamics.inverse_dynamics(chain, q, dq, ddq) if step else now.bias + now.mass @ ddq
            )
            q, dq = stride(model, options, q, dq, clip(torque, now.lower, now.upper))
            ahead, spin = q + options.coast * dq, kinematics.to_links(dq)
            if options.guided:
                turn = kinematics.to_links(ahead - pose)
                squared = (turn @ turn) * (0.5 / len(q))
            else:
                gap = (kinematics.hand(model.chain.lengths, ahead) - target) / model.reach
                squared = gap @ gap
            distance = sqrt(squared + options.smoothing**2.0)
            cost += weight * (distance + options.speed_weight * (spin @ spin))
            cost += (
                weight * _CAUTION * pricing.obstacle_penalty(now.circles, model, options, ahead, dq)
            )
            weight *= options.discount
        store_rows(values, first, count, 0, join(cost))


@compiled
def descent_law(model: Model, options: Record, now: Situation, memory: Array) -> Vector:
    if options.own.address:
        return own_descent.torque(model, options, now)
    n, target, braking = len(now.q), now.target, options.braking
    radius = math.sqrt(target @ target) / model.reach
    if radius > 1.0:  # the cost is so flat at full stretch that the arm would sway for long
        target, braking = (
            target * (_OUT_OF_REACH / radius),
            minimum(3.0 * braking, 0.5 / options.stride),
        )
    gap = (kinematics.hand(model.chain.lengths, now.q) - target) / model.reach
    # A straight arm in line with its target has no gradient at all. The nudge bends it.
    nudge = 0.05 * options.braking**2.0 * minimum(math.sqrt(gap @ gap), 1.0) / n
    theta, bounds = empty((options.horizon * n,)), empty((2, options.horizon * n))
    start = kinematics.to_links(nudge - braking * now.dq)
    for step in range(options.horizon):
        store(theta, step * n, start)
        store(bounds[0], step * n, start - options.max_acceleration)
        store(bounds[1], step * n, start + options.max_acceleration)
        start *= maximum(1.0 - braking * options.stride, 0.0)

    schedule = Schedule(
        options.a,
        options.A,
        options.c,
        options.iterations,
        options.tolerance,
        options.simultaneous,
        now.circles is not None,
    )
    pose = goal_pose(model, now) if options.guided else now.q
    choice = Choice(model, options, now, target, pose)
    descend(costs, choice, theta, bounds, schedule, seeded(now.key, options.seed), bounds[:0])
    return clip(
        now.bias + now.mass @ kinematics.to_joints(load(theta, 0, now.q)), now.lower, now.upper
    )


class _Tuning(NamedTuple):
    """A method's defaults, free of units."""

    a: float
    A: float
    coast: float
    smoothing: float
    speed_weight: float
    braking: float
    max_acceleration: float


def _weights(options: Any) -> Array:
    weights = options.discount ** np.arange(options.horizon)
    return np.asarray(weights / weights.sum())


class _Descent(Planner):
    Options = DescentOptions
    _needs_every_motor = True
    _kernel = control_loop(descent_law)
    _simultaneous: ClassVar[bool]
    _tuning: ClassVar[_Tuning]

    def _extra_fields(self) -> dict[str, Any]:
        return super()._extra_fields() | {
            "simultaneous": self._simultaneous,
            "guided": self._guided,
            "first_weight": _weights(self.options)[0],
        }

    @property
    def _guided(self) -> bool:
        """The hand's straight way may lead through a stop, and says little about many links
        or about the edge of the workspace, to which a path may lead.
        """
        return self.arm._has_stops or self.arm.n_links > LONG_CHAIN or "path" in self._seen

    @property
    def _plans(self) -> bool:
        return self.options.cost is not None

    def _complete(self, options: DescentOptions, scales: Scales) -> DescentOptions:
        tuning, pace = self._tuning, scales.pace
        caution = min(1.0, 3 / self.arm.n_links)  # the tuning is for 3 links, and more whip sooner
        crowded = self._simultaneous and self._n > LONG_CHAIN  # each direction says less
        if options.cost:
            options = options.completed(iterations=20, A=20.0, a=1.5 * 21**ALPHA, sampled=False)
            options = options.completed(
                coast=0.9 / pace, braking=min(2.5 * pace, 0.5 / self._stride)
            )
        options = options.completed(
            iterations=7 * self._n if crowded else 20,
            A=tuning.A,
            margin=0.1,  # they are greedy, and so have to feel a circle early
            coast=tuning.coast / pace,
            smoothing=tuning.smoothing,
            speed_weight=tuning.speed_weight / pace**2,
            braking=tuning.braking * pace,
            max_acceleration=tuning.max_acceleration * scales.link_speed * pace * caution**0.5,
            sampled=scales.stiff,
            discount=1.0 if options.horizon <= 4 else 0.7,
        )
        return options.completed(
            a=(0.4 if crowded else 1.0) * caution * tuning.a / self._curvature(options)
        )

    def _curvature(self, options: Any) -> float:
        """The trace of the cost's Hessian on the target. Descent is stable up to about 2 / this."""
        later = np.arange(options.horizon)  # steps from a command to a moment that is scored
        effects = self._stride * (self._stride * (later + 0.5) + options.coast)
        shares = self.arm.lengths / self.arm.reach
        per_link = _weights(options) @ np.cumsum(effects**2) / options.smoothing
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
