"""What SPSA and FDSA share: the cost that they descend, where they start, and their defaults.

θ holds each link's angular acceleration for each of the next `horizon` steps. That becomes a torque
by inverse dynamics, is clipped, and is simulated. In joint accelerations the gradient would have
every joint turn the same way, which makes the tip of a long chain lash out.

The built-in cost, `cost.after_coasting`, has a known curvature, so the gain is known too. Of a
user's cost nothing is known. There θ acts on top of braking, which goes on for `coast` seconds, and
each call first probes how the cost curves along each entry of θ.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np

from agents.controllers.base import control_loop
from agents.controllers.options import count, positive, weight
from agents.controllers.planner import Planner, PlannerOptions
from agents.model_based import feedforward
from agents.model_based.goal import LONG_CHAIN
from agents.model_based.limits import within_speed_limit
from agents.model_based.model import (
    Model,
    Situation,
    last_command_on_lanes,
    overcoming,
    steps_within_episode,
    stride,
)
from agents.model_based.posture import goal_pose, is_held
from agents.model_based.scales import Scales
from agents.planning.cost import step_cost
from agents.planning.objective import Objective, least_margin
from agents.solvers.descent import ALPHA, Schedule, descend, precondition, spsa_gradient
from arm_envs.compiled.jit import Array, Record, Vector, compiled, inlined
from arm_envs.compiled.lanes import WIDTH, lanes_for, maximum, minimum, spread
from arm_envs.compiled.random_streams import seeded
from arm_envs.compiled.small import (
    assign,
    clip,
    copy,
    empty,
    join,
    largest,
    load,
    load_rows,
    optional,
    store,
    store_rows,
    window,
    zeros,
)
from arm_envs.mechanics import chain, dynamics, goals
from arm_envs.mechanics.inverse_kinematics import within_workspace

LONGEST_HORIZON = 30
_NEAR_THE_EDGE = 0.04  # arm lengths
_TRIES = 3  # at a step that lowers a user's cost
_OUT_OF_REACH = 1.5  # arm lengths: where a target that cannot be reached is taken to be


@dataclasses.dataclass(frozen=True, kw_only=True)
class DescentOptions(PlannerOptions):
    horizon: int | None = count(None, 1, 100, doc="The steps in a plan.")
    iterations: int | None = count(None, 1, 100_000, doc="The most iterations in a call.")
    a: float | None = positive(None, tune=True, doc="The gain in aₖ = a / (A + k + 1)^0.602.")
    A: float | None = weight(None, tune=True, doc="The stability constant in aₖ.")
    c: float = positive(0.5, doc="The first perturbation, in rad/s².")
    tolerance: float = weight(1e-4, doc="θ has stopped when it moves less, in rad/s².")
    coast: float | None = weight(
        None, tune=True, doc="The s by which the cost looks beyond the plan."
    )
    smoothing: float | None = positive(
        None, tune=True, doc="Rounds off the cost at the target, in arm lengths."
    )
    speed_weight: float | None = weight(None, tune=True, doc="The weight on speed, in s².")
    braking: float | None = weight(
        None, tune=True, doc="In 1/s. The descent starts from θ = -braking·ω."
    )
    max_acceleration: float | None = positive(
        None, tune=True, doc="How far θ may move from its start, in rad/s²."
    )
    seed: int = count(0, 0, 2**63 - 1, doc="The seed of the random draws.")
    discount: float | None = positive(
        None, 1.0, doc="Each step's weight, as a share of the last one's."
    )


class Braking(NamedTuple):
    """What θ acts on top of, under a user's cost."""

    feedforward_term: Array  # for each step, what a target that moves adds to q̈
    units: Array  # rad/s² for a unit of each entry of θ


class Rollouts(NamedTuple):
    objective: Objective
    steps: int
    braking: Braking | None


@compiled
def costs(rollouts: Rollouts, thetas: Array, values: Array) -> None:
    """Score each row of `thetas`, eight at a time."""
    objective, steps, braking = rollouts
    model = objective.model
    options = objective.options
    now = objective.now
    on_lanes = dynamics.on_lanes(model.chain)
    for first in range(0, len(thetas), WIDTH):
        count = lanes_for(len(thetas) - first)
        q = spread(now.q)
        dq = spread(now.dq)
        cost = spread(0.0)
        weight = options.first_weight
        last_u = last_command_on_lanes(now.progress, q)
        for t in range(steps):
            theta = load_rows(thetas, first, count if t < options.horizon else 0, t * len(q), now.q)
            ddq = _acceleration(braking, objective, theta, dq, t)
            ddq = within_speed_limit(model.speed_limit, dq, ddq, options.stride)
            torque = (
                dynamics.inverse_dynamics(on_lanes, q, dq, ddq) if t else now.bias + now.mass @ ddq
            )
            torque = _within_limits(objective, torque, dq, ddq)
            q, dq = stride(model, options, q, dq, torque)
            cost += weight * step_cost(objective, q, dq, torque, last_u, t, count)
            weight *= options.step_weight
            assign(last_u, torque)
        store_rows(values, first, count, 0, join(cost))


@inlined
def _acceleration(
    braking: Braking | None, objective: Objective, theta: Vector, dq: Vector, t: int
) -> Vector:
    """q̈ in step t, for that step's entries of θ."""
    if braking is None:
        return chain.joint_motion(objective.model.chain, theta)
    like = objective.now.q
    options = objective.options
    units = load(braking.units, min(t, options.horizon - 1) * len(like), like)
    slowing = load(braking.feedforward_term, t * len(like), like) - options.braking * dq
    return slowing + chain.joint_motion(objective.model.chain, theta * units)


@inlined
def _within_limits(objective: Objective, torque: Vector, dq: Vector, ddq: Vector) -> Vector:
    rubbing = overcoming(objective.model.resistance, dq, dq + objective.options.stride * ddq)
    return clip(torque + rubbing, objective.now.lower, objective.now.upper)


@compiled
def descent_law(model: Model, options: Record, now: Situation, memory: Array) -> Vector:
    size = options.horizon * len(now.q)
    theta = empty((size,))
    bounds = empty((2, size))
    return _descend(optional(options, "residuals"), model, options, now, theta, bounds)


@inlined
def _descend(
    own: Record | None, model: Model, options: Record, now: Situation, theta: Array, bounds: Array
) -> Vector:
    if own is None:
        target = _start_toward_target(model, options, now, theta, bounds)
        pose = goal_pose(model, now)
        is_guided = _is_guided(model, options, now) or is_held(model, now, pose)
        margin = least_margin(model, options, now, pose)
        objective = Objective(model, options, now, target, None, pose, is_guided, margin)
        rollouts = Rollouts(objective, options.horizon, None)
        return _first_torque(rollouts, theta, bounds, options.a, options.checks_steps)
    steps = steps_within_episode(
        now.progress, options.horizon + int(options.coast / options.stride + 0.5)
    )
    braking = Braking(_feedforward_terms(model, options, now, steps), zeros(len(theta)))
    margin = least_margin(model, options, now, now.q)
    objective = Objective(model, options, now, now.target, None, now.q, False, margin)
    probed = Rollouts(objective, steps, braking)
    curvature = precondition(
        costs, probed, theta, braking.units, bounds, options.c, options.max_acceleration
    )
    return _first_torque(probed, theta, bounds, options.a / (len(theta) * curvature), _TRIES)


@inlined
def _is_guided(model: Model, options: Record, now: Situation) -> bool:
    """The hand's distance is also a poor guide where a path nears the edge of the workspace."""
    if now.path is None or options.guided:
        return options.guided  # type: ignore[no-any-return]
    inside = within_workspace(model.chain, now.target, _NEAR_THE_EDGE)
    return largest(inside - now.target) > 0  # type: ignore[no-any-return]


@inlined
def _first_torque(rollouts: Rollouts, theta: Array, bounds: Array, a: float, tries: int) -> Vector:
    objective = rollouts.objective
    options = rollouts.objective.options
    now = rollouts.objective.now
    schedule = Schedule(
        a,
        options.A,
        options.c,
        options.iterations,
        options.tolerance,
        options.simultaneous,
        tries,
    )
    descend(costs, rollouts, theta, bounds, schedule, seeded(now.key, options.seed), bounds[:0])
    ddq = _acceleration(rollouts.braking, objective, load(theta, 0, now.q), now.dq, 0)
    ddq = within_speed_limit(objective.model.speed_limit, now.dq, ddq, options.stride)
    return _within_limits(objective, now.bias + now.mass @ ddq, now.dq, ddq)


@inlined
def _start_toward_target(
    model: Model, options: Record, now: Situation, theta: Array, bounds: Array
) -> Vector:
    """Fill in θ as braking, and its bounds. Returns the point to head for."""
    n = len(now.q)
    target = copy(now.target)
    braking = options.braking
    base = chain.origin(model.chain)
    point = window(target, 0, base)
    radius = math.sqrt((point - base) @ (point - base)) / model.reach
    if radius > 1.0:  # the cost is so flat at full stretch that the arm would sway for long
        assign(point, base + (point - base) * (_OUT_OF_REACH / radius))
        braking = minimum(3.0 * braking, 0.5 / options.stride)
    gap = goals.error(target, model.chain, now.q) / model.reach
    # A straight arm in line with its target has no gradient at all. The nudge bends it.
    nudge = 0.05 * options.braking**2.0 * minimum(math.sqrt(gap @ gap), 1.0) / n
    start = chain.link_motion(model.chain, nudge - braking * now.dq)
    for step in range(options.horizon):
        store(theta, step * n, start)
        store(bounds[0], step * n, start - options.max_acceleration)
        store(bounds[1], step * n, start + options.max_acceleration)
        start *= maximum(1.0 - braking * options.stride, 0.0)
    return target


@inlined
def _feedforward_terms(model: Model, options: Record, now: Situation, steps: int) -> Array:
    """So that the arm brakes to the speed that keeps up with the target, and not to rest."""
    q = copy(now.q)
    speeds = feedforward.joint_speeds(now.path, model, now.q, 0.0)
    feedforward_term = empty((len(q) * steps,))
    for t in range(steps):
        q += options.stride * speeds
        after = feedforward.joint_speeds(now.path, model, q, (t + 1) * options.pace)
        store(
            feedforward_term,
            t * len(q),
            options.braking * speeds + (after - speeds) / options.stride,
        )
        assign(speeds, after)
    return feedforward_term


class Tuning(NamedTuple):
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


class Descent(Planner):
    """At every step, it descends the cost of the coming commands along the estimate `_gradient`."""

    Options = DescentOptions
    _needs_every_motor = True
    _kernel = control_loop(descent_law)
    _gradient: ClassVar[Callable[..., None]]
    _tuning: ClassVar[Tuning]

    def _check(self, options: Any) -> list[str]:
        cautions = super()._check(options)
        if (options.horizon or 0) > LONGEST_HORIZON:
            cautions.append(
                f"The defaults are measured up to a horizon of {LONGEST_HORIZON}, and may not "
                f"reach with {options.horizon}: shorten it, or check and tune the other options"
            )
        return cautions

    def _extra_fields(self) -> dict[str, Any]:
        fields = super()._extra_fields() | {"simultaneous": self._simultaneous}
        if self._user_cost:
            return fields | {"first_weight": 1.0, "step_weight": 1.0}
        weights = {"first_weight": _weights(self.options)[0], "step_weight": self.options.discount}
        return (
            fields
            | weights
            | {
                "coasting": True,
                "checks_steps": int(self.task.has_obstacles),
                "guided": self.is_guided,
            }
        )

    @property
    def _simultaneous(self) -> bool:
        """One kernel serves both estimates, so that it compiles only once."""
        return type(self)._gradient is spsa_gradient

    @property
    def is_guided(self) -> bool:
        """The hand's straight line may cross a joint limit, and says little about many links."""
        return self._steerable.searches_poses or self.arm.n_links > LONG_CHAIN

    @property
    def _plans(self) -> bool:
        return self._user_cost is not None

    def _complete(self, options: DescentOptions, scales: Scales) -> DescentOptions:
        tuning = self._tuning
        pace = scales.pace
        # The tuning is for 3 links. In a plane more whip sooner, since their turns add up.
        caution = min(1.0, 3 / self._n)
        if self.arm.is_spatial:  # a robot is heavier, and has to brake earlier
            caution = 0.5
            tuning = tuning._replace(coast=1.6 * tuning.coast)
        crowded = self._simultaneous and self._n > LONG_CHAIN  # each direction says less
        if self._counts_steps:  # what is due at a set time has to be seen early
            options = options.completed(horizon=4, coast=1.6 / pace)
        options = options.completed(horizon=1)
        if self._user_cost:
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
            discount=1.0 if (options.horizon or 1) <= 4 else 0.7,
        )
        return options.completed(
            a=(0.4 if crowded else 1.0) * caution * tuning.a / self.cost_curvature(options)
        )

    def cost_curvature(self, options: Any) -> float:
        """The trace of the cost's Hessian on the target. Descent is stable up to about 2 / this."""
        later = np.arange(options.horizon)  # steps from a command to a moment that is scored
        effects = self._stride * (self._stride * (later + 0.5) + options.coast)
        shares = self.arm.lengths / self.arm.reach
        per_link = _weights(options) @ np.cumsum(effects**2) / options.smoothing
        # A spatial arm is always guided, by half of the mean square of the joints' errors.
        return float(per_link * (shares @ shares if self.arm.dimensions == 2 else 0.5))
