"""What SPSA and FDSA share: the cost that they descend, where they start, and their defaults.

θ holds each link's angular acceleration for each of the next `horizon` steps. That becomes a torque
by inverse dynamics, is clipped, and is simulated. In joint accelerations the gradient would have
every joint turn the same way, which makes the tip of a long chain lash out.

The built-in cost, which is in `planning.cost`, has a known curvature, so the gain is known too. Of
a user's cost nothing is known. There θ acts on top of braking, which goes on for `coast` seconds,
and each call first probes how the cost curves along each entry of θ.
"""

import dataclasses
import math
from typing import Any, ClassVar, NamedTuple

import numpy as np

from agents.controllers.base import control_loop
from agents.controllers.options import count, positive, random_seed, weight
from agents.controllers.planner import Planner, PlannerOptions
from agents.model_based import feedforward
from agents.model_based.limits import within_speed_limit
from agents.model_based.model import Fields, Model, Situation, overcoming
from agents.model_based.posture import goal_pose, is_held
from agents.model_based.scales import LONG_CHAIN
from agents.planning.cost import Rollouts, costs
from agents.planning.objective import Objective, least_margin
from agents.solvers.descent import ALPHA, Schedule, descend, precondition
from arm_envs.compiled.jit import Array, Kernel, Record, Vector, compiled, inlined
from arm_envs.compiled.lanes import maximum, minimum, spread
from arm_envs.compiled.random_streams import seeded
from arm_envs.compiled.small import clip, copy, empty, in_lane, largest, load, load_rows, store
from arm_envs.mechanics import chain, dynamics, goals
from arm_envs.mechanics.inverse_kinematics import within_workspace

LONGEST_HORIZON = 30
_NEAR_THE_EDGE = 0.04  # arm lengths
_OUT_OF_REACH = 1.5  # arm lengths: where a target that cannot be reached is taken to be
_TRIES = 3  # at a step that lowers a user's cost


@dataclasses.dataclass(frozen=True, kw_only=True)
class DescentOptions(PlannerOptions):
    horizon: int | None = count(None, 1, 100, doc="The steps in a plan.")
    iterations: int | None = count(None, 1, 100_000, doc="The most iterations in a call.")
    a: float | None = positive(tune=True, doc="The gain in aₖ = a / (A + k + 1)^0.602.")
    A: float | None = weight(tune=True, doc="The stability constant in aₖ.")
    c: float = positive(0.5, doc="The first perturbation, in rad/s².")
    tolerance: float = weight(1e-4, doc="θ has stopped when it moves less, in rad/s².")
    coast: float | None = weight(tune=True, doc="The s by which the cost looks beyond the plan.")
    smoothing: float | None = positive(
        tune=True, doc="Rounds off the cost at the target, in arm lengths."
    )
    speed_weight: float | None = weight(tune=True, doc="The weight on speed, in s².")
    braking: float | None = weight(tune=True, doc="In 1/s. The descent starts from θ = -braking·ω.")
    max_acceleration: float | None = positive(
        tune=True, doc="How far θ may move from its start, in rad/s²."
    )
    seed: int = random_seed()
    discount: float | None = positive(
        None, 1.0, doc="Each step's weight, as a share of the last one's."
    )


class Braking(NamedTuple):
    """What θ acts on top of, under a user's cost."""

    carry: Array  # for each step, what a target that moves adds to q̈
    units: Array  # rad/s² for a unit of each entry of θ


@compiled
def descent_law(model: Model, options: Record, now: Situation, memory: Array) -> Vector:
    pose = goal_pose(model, now)
    target = copy(now.target)
    braking = options.braking
    is_guided = options.guided or is_held(model, now, pose)
    # At the edge of a planar workspace the cost is so flat that the arm would sway for long.
    if largest(within_workspace(model.chain, target, _NEAR_THE_EDGE) - target):
        radius = math.sqrt(target @ target) / model.reach
        is_guided |= now.path is not None
        if radius > 1.0:
            target *= _OUT_OF_REACH / radius
            braking = minimum(3.0 * braking, 0.5 / options.stride)
    margin = least_margin(model, options, now, pose)
    objective = Objective(model, options, now, target, None, pose, is_guided, margin)

    # θ starts as braking. A straight arm in line with its target has no gradient at all, so a nudge
    # bends it.
    n = len(now.q)
    gap = goals.error(target, model.chain, now.q) / model.reach
    nudge = 0.05 * options.braking**2.0 * minimum(math.sqrt(gap @ gap), 1.0) / n
    start = chain.link_motion(model.chain, nudge - braking * now.dq)
    theta = empty((options.horizon * n,))
    bounds = empty((2, len(theta)))
    for step in range(options.horizon):
        store(theta, step * n, start)
        store(bounds[0], step * n, start - options.max_acceleration)
        store(bounds[1], step * n, start + options.max_acceleration)
        start *= maximum(1.0 - braking * options.stride, 0.0)
    rollouts = Rollouts(objective, options.horizon, torque_in_step, None)
    return _first_torque(rollouts, theta, bounds, options.a)


@compiled
def own_cost_law(model: Model, options: Record, now: Situation, memory: Array) -> Vector:
    steps = options.horizon + int(options.coast / options.stride + 0.5)
    theta = empty((options.horizon * len(now.q),))
    bounds = empty((2, len(theta)))
    units = empty(theta.shape)
    carry = feedforward.carrying(model, options, now, options.braking, steps, theta[:0])
    margin = options.margin * model.reach
    objective = Objective(model, options, now, now.target, None, now.q, False, margin)
    rollouts = Rollouts(objective, steps, torque_in_step, Braking(carry, units))
    curvature = precondition(
        costs, rollouts, theta, units, bounds, options.c, options.max_acceleration
    )
    return _first_torque(rollouts, theta, bounds, options.a / (len(theta) * curvature))


@inlined
def _first_torque(rollouts: Rollouts, theta: Array, bounds: Array, a: float) -> Vector:
    """Descend from θ, with the gain a."""
    _, options, now = rollouts.objective[:3]
    schedule = Schedule(
        a,
        options.A,
        options.c,
        options.iterations,
        options.tolerance,
        options.simultaneous,
        options.tries,
    )
    descend(costs, rollouts, theta, bounds, schedule, seeded(now.key, options.seed), bounds[:0])
    return in_lane(
        torque_in_step(rollouts, theta[None, :], 0, 1, 0, spread(now.q), spread(now.dq)), 0
    )


@inlined
def torque_in_step(
    rollouts: Rollouts, thetas: Array, first: int, count: int, t: int, q: Vector, dq: Vector
) -> Vector:
    model, options, now = rollouts.objective[:3]
    theta = load_rows(thetas, first, count if t < options.horizon else 0, t * len(q), now.q)
    ddq = _acceleration(rollouts.data, rollouts.objective, theta, dq, t)
    ddq = within_speed_limit(model.speed_limit, dq, ddq, options.stride)
    torque = now.bias + now.mass @ ddq
    if t:
        torque = dynamics.inverse_dynamics(dynamics.on_lanes(model.chain), q, dq, ddq)
    rubbing = overcoming(model.resistance, dq, dq + options.stride * ddq)
    return clip(torque + rubbing, now.lower, now.upper)


@inlined
def _acceleration(
    braking: Braking | None, objective: Objective, theta: Vector, dq: Vector, t: int
) -> Vector:
    model, options, now = objective[:3]
    if braking is None:
        return chain.joint_motion(model.chain, theta)
    units = load(braking.units, min(t, options.horizon - 1) * len(dq), now.q)
    slowing = load(braking.carry, t * len(dq), now.q) - options.braking * dq
    return slowing + chain.joint_motion(model.chain, theta * units)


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
    return weights / weights.sum()


class Descent(Planner):
    """At every step, it descends the cost of the coming commands along an estimated gradient."""

    Options = DescentOptions
    _needs_every_motor = True
    _plans = False
    _simultaneous: ClassVar[bool]  # one kernel serves both estimates, so it compiles only once
    _tuning: ClassVar[Tuning]

    @property
    def _kernel(self) -> Kernel:  # type: ignore[override]
        return control_loop(own_cost_law if self._user_cost else descent_law)

    def _check(self, options: Any) -> list[str]:
        cautions = super()._check(options)
        if (options.horizon or 0) > LONGEST_HORIZON:
            cautions.append(
                f"The defaults are measured up to a horizon of {LONGEST_HORIZON}, and may not "
                f"reach with {options.horizon}: shorten it, or check and tune the other options"
            )
        return cautions

    def _extra_fields(self) -> Fields:
        fields = super()._extra_fields() | {"simultaneous": self._simultaneous}
        if self._user_cost:
            return fields | {"tries": _TRIES}
        return fields | {
            "first_weight": _weights(self.options)[0],
            "step_weight": self.options.discount,
            "tries": int(self.task.has_obstacles),
            "coasting": True,
            # The hand's straight line may cross a joint limit, and says little about many links.
            "guided": self._steerable.searches_poses or self._n > LONG_CHAIN,
        }

    def _complete(self, options: DescentOptions) -> DescentOptions:
        tuning = self._tuning
        pace, link_speed, stiff, _ = self._scales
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
            options = options.completed(
                iterations=20,
                A=20.0,
                a=1.5 * 21**ALPHA,
                sampled=False,
                coast=0.9 / pace,
                braking=min(2.5 * pace, 0.5 / self._stride),
            )
        options = options.completed(
            iterations=7 * self._n if crowded else 20,
            A=tuning.A,
            margin=0.1,  # they are greedy, and so have to feel a circle early
            coast=tuning.coast / pace,
            smoothing=tuning.smoothing,
            speed_weight=tuning.speed_weight / pace**2,
            braking=tuning.braking * pace,
            max_acceleration=tuning.max_acceleration * link_speed * pace * caution**0.5,
            sampled=stiff,
            discount=1.0 if (options.horizon or 1) <= 4 else 0.7,
        )
        return options.completed(
            a=(0.4 if crowded else 1.0) * caution * tuning.a / self.cost_curvature(options)
        )

    def cost_curvature(self, options: Any) -> float:
        """Return the trace of the cost's Hessian on the target. A gain up to 2 / this is stable."""
        later = np.arange(options.horizon)  # steps from a command to a moment that is scored
        effects = self._stride * (self._stride * (later + 0.5) + options.coast)
        shares = self.arm.lengths / self.arm.reach
        per_link = _weights(options) @ np.cumsum(effects**2) / options.smoothing
        # A spatial arm is always guided, by half of the mean square of the joints' errors.
        return per_link * (shares @ shares if self.arm.dimensions == 2 else 0.5)
