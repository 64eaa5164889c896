"""MPPI: at every step, simulate many random variations of the last plan, and average the good ones.

`solvers.mppi` has the update, and `planning.cost` the cost.

A plan is a set-point r for each step. As far as its motors allow, the arm follows it with

    q̈ = rate²·(r - q) - 2·rate·q̇

A variation moves each link's set-points by a spline through a few knots, so it is smooth.
"""

import dataclasses
import math
from typing import Any, NamedTuple

from agents.base import State
from agents.controllers.base import constructor, control_loop
from agents.controllers.options import count, positive, weight
from agents.controllers.planner import Planner, PlannerOptions
from agents.model_based import feedforward
from agents.model_based.goal import LONG_CHAIN, limit_speed
from agents.model_based.limits import saturate_by_scaling, within_speed_limit
from agents.model_based.model import (
    Model,
    Situation,
    last_command_on_lanes,
    overcoming,
    steps_within_episode,
    stride,
)
from agents.model_based.posture import goal_pose, is_held
from agents.model_based.scales import Scales, scales_of, steps_in_a_swing
from agents.planning import cost as costs
from agents.planning import motions, timing
from agents.planning.objective import Objective, goal_after, least_margin
from agents.solvers.mppi import CHECKS, update
from arm_envs.compiled.angles import wrap
from arm_envs.compiled.jit import Array, Matrix, Record, Vector, compiled, inlined
from arm_envs.compiled.lanes import WIDTH, lanes_for, spread
from arm_envs.compiled.linalg import factor, solve
from arm_envs.compiled.random_streams import seeded
from arm_envs.compiled.small import (
    assign,
    empty,
    get_lane,
    join,
    largest,
    load,
    load_rows,
    optional,
    store,
    store_rows,
    window,
    zero_matrix,
    zeros_like,
)
from arm_envs.mechanics import chain as chains
from arm_envs.mechanics import dynamics, goals
from arm_envs.mechanics import inverse_kinematics as inverse

_MIDDLE = 0.5  # of a step: a torque that is held should suit the pose there

_LONGEST_DEFAULT = 60  # steps of the horizon on a user's task
_ARRIVED = 0.05  # arm lengths: a plan that ends farther from the target is compared with a detour


class Rollouts(NamedTuple):
    objective: Objective
    plan: Array  # the set-points, one after the other
    carry: Array  # likewise: what a target that moves adds to q̈


@compiled
def simulate(rollouts: Rollouts, changes: Array, values: Array) -> None:
    """The cost of the plan under each row of `changes`, eight at a time."""
    objective = rollouts.objective
    now = rollouts.objective.now
    for first in range(0, len(changes), WIDTH):
        rows = lanes_for(len(changes) - first)
        cost = spread(0.0)
        q = spread(now.q)
        dq = spread(now.dq)
        inertia = zero_matrix(q, q)
        last_u = last_command_on_lanes(now.progress, q)
        for t in range(steps_within_episode(now.progress, objective.options.horizon)):
            moved = variation(objective, changes, first, rows, t, now.q)
            torque = _torque(rollouts, t, moved, q, dq, inertia, _MIDDLE)[0]
            q, dq = stride(objective.model, objective.options, q, dq, torque)
            cost += costs.step_cost(objective, q, dq, torque, last_u, t, rows)
            assign(last_u, torque)
        store_rows(values, first, rows, 0, join(cost))


@inlined
def variation(
    objective: Objective, changes: Array, first: int, rows: int, t: int, like: Vector
) -> Vector:
    """At step t, on lanes. The knots are denser near the present, where the plan acts."""
    options = objective.options
    place = (options.knots - 1) * math.sqrt(t / (options.horizon - 1))
    knot = min(int(place), options.knots - 2)
    share = (place - knot) * (place - knot) * (3.0 - 2.0 * (place - knot))
    before = load_rows(changes, first, rows, knot * len(like), like)
    after = load_rows(changes, first, rows, (knot + 1) * len(like), like)
    return chains.joint_motion(objective.model.chain, before + share * (after - before))


@compiled
def _torque(
    rollouts: Rollouts, t: int, moved: Vector, q: Vector, dq: Vector, inertia: Matrix, lead: float
) -> tuple[Vector, Vector]:
    """What the motors give, and what was wanted of them. It is worked out `lead` steps ahead."""
    objective, plan, carry = rollouts
    model, options, now = objective[:3]
    chain = dynamics.on_lanes(model.chain)
    point = load(plan, t * len(q), now.q) + moved
    error = point - q
    near = (
        limit_speed(model, error, options.max_speed, options.rate) if len(q) > LONG_CHAIN else error
    )
    ddq = options.rate * (options.rate * near - 2.0 * dq) + load(carry, t * len(q), now.q)
    unbounded = ddq
    ddq = within_speed_limit(model.speed_limit, dq, ddq, options.stride)
    bias = dynamics.mass_and_bias(chain, q + lead * options.stride * dq, dq, inertia)
    bias += overcoming(model.resistance, dq, dq + options.stride * ddq)
    for i in range(len(q)):
        inertia[i, i] += 0.55 * options.stride * chain.damping[i]
    push = inertia @ ddq
    wanted = bias + push + inertia @ (error - near) * options.rate**2 + inertia @ (unbounded - ddq)
    return saturate_by_scaling(bias, push, now.lower, now.upper), wanted


@inlined
def first_torque(rollouts: Rollouts) -> Vector:
    now = rollouts.objective.now
    q = spread(now.q)
    torque = zeros_like(now.q)
    # `sampled` allows for the motion within the step. Twice would destabilise a long chain.
    lead = 0.0 if rollouts.objective.options.sampled else _MIDDLE
    first = _torque(rollouts, 0, zeros_like(q), q, spread(now.dq), zero_matrix(q, q), lead)[0]
    get_lane(first, 0, torque)
    return torque


@inlined
def unwind(rollouts: Rollouts) -> None:
    """Draw each set-point in to where it asks for just what the motors give.

    That changes no torque. But far beyond it, no variation would change one either.
    """
    objective = rollouts.objective
    now = rollouts.objective.now
    q = spread(now.q)
    dq = spread(now.dq)
    inertia = zero_matrix(q, q)
    for t in range(objective.options.horizon):
        torque, wanted = _torque(rollouts, t, zeros_like(q), q, dq, inertia, _MIDDLE)
        factor(inertia)
        point = window(rollouts.plan, t * len(q), now.q)
        get_lane(point + solve(inertia, torque - wanted) / objective.options.rate**2, 0, point)
        q, dq = stride(objective.model, objective.options, q, dq, torque)


@dataclasses.dataclass(frozen=True, kw_only=True)
class MPPIOptions(PlannerOptions):
    """The cost's weights are explained in `planning.cost`."""

    horizon: int | None = count(None, 2, 10_000, doc="The steps in a plan, each of at least 20 ms.")
    samples: int | None = count(None, 2 * CHECKS, 1_000_000, doc="The rollouts in an iteration.")
    iterations: int = count(2, 1, 10_000, doc="The updates in a call.")
    knots: int = count(3, 2, 1000, doc="The knots in each sample's spline.")
    noise: float = positive(1.0, tune=True, doc="The largest samples' standard deviation, in rad.")
    least_noise: float | None = positive(
        None, tune=True, doc="The smallest samples' standard deviation, in rad."
    )
    temperature: float = positive(
        0.5, tune=True, doc="A lower value gives the best samples more weight."
    )
    rate: float | None = positive(
        None, tune=True, doc="The bandwidth of the PD that follows the plan, in 1/s."
    )
    smoothing: float = positive(
        0.02, tune=True, doc="Rounds off the cost at the target, in arm lengths."
    )
    speed_weight: float | None = weight(None, tune=True, doc="The weight on speed, in s².")
    spin_weight: float | None = weight(None, doc="The weight on the links' absolute speeds, in s².")
    effort_weight: float = weight(1e-3, tune=True, doc="The weight on the action.")
    seed: int = count(0, 0, 2**63 - 1, doc="The seed of the random draws.")


@compiled
def mppi_law(model: Model, options: Record, now: Situation, memory: Array) -> Vector:
    n = len(now.q)
    plan = memory[1 + len(now.q) :]
    key = seeded(now.key, options.seed)
    pose = goal_pose(model, now)
    goal = inverse.within_workspace(model.chain, now.target, 0.0)
    path = feedforward.reachable(now.path, model, pose)
    margin = least_margin(model, options, now, pose)
    objective = Objective(model, options, now, goal, path, pose, is_held(model, now, pose), margin)
    _shift(objective, memory, plan)
    rollouts = Rollouts(objective, plan, _feed_forward(objective, plan))
    unwind(rollouts)
    _try_a_detour(optional(options, "motion"), rollouts, seeded(key, -1))
    changes = empty((1, options.knots * n))
    sizes = (options.least_noise, options.noise)
    for iteration in range(options.iterations):
        update(
            simulate,
            rollouts,
            changes[0],
            options.samples,
            sizes,
            options.temperature,
            seeded(key, iteration),
        )
        for t in range(options.horizon):
            point = window(plan, t * n, now.q)
            get_lane(point + variation(objective, changes, 0, 1, t, now.q), 0, point)
    return first_torque(rollouts)


@inlined
def _shift(objective: Objective, memory: Array, plan: Array) -> None:
    """Move the plan on by a step, or begin one. Where there is none, it keeps up with the target.

    The memory is a mark that there is a plan, the last q, and the plan.
    """
    model, options, now = objective[:3]
    n = len(now.q)
    moved = now.q - load(memory, 1, now.q)
    turns = moved - wrap(moved)  # the observation's angles are wrapped, and the plan's are not
    point = now.q + (now.dq - feedforward.joint_speeds(now.path, model, now.q, 0.0)) / options.rate
    for t in range(options.horizon):
        if memory[0] and t < options.horizon - 1:
            this = load(plan, t * n, now.q)
            then = load(plan, (t + 1) * n, now.q)
            assign(point, this + (then - this) / options.pace + turns)
        else:
            speeds = feedforward.joint_speeds(now.path, model, point, (t - 0.5) * options.pace)
            point += options.stride * speeds * (t > 0)
        store(plan, t * n, point)
    memory[0] = 1.0
    store(memory, 1, now.q)


@inlined
def _feed_forward(objective: Objective, plan: Array) -> Array:
    model, options, now = objective[:3]
    carry = empty((len(plan),))
    speeds = feedforward.joint_speeds(now.path, model, now.q, 0.0)
    for t in range(options.horizon):
        point = load(plan, min(t + 1, options.horizon - 1) * len(speeds), speeds)
        after = feedforward.joint_speeds(now.path, model, point, (t + 1) * options.pace)
        store(
            carry, t * len(speeds), 2.0 * options.rate * speeds + (after - speeds) / options.stride
        )
        assign(speeds, after)
    return carry


@inlined
def _try_a_detour(motion: Record | None, rollouts: Rollouts, key: int) -> None:
    """Obstacles and joint limits make local minima. A detour may replace a plan stuck in one."""
    if motion is None:
        return
    objective, plan, carry = rollouts
    model, options, now = objective[:3]
    n = len(now.q)
    rate = options.rate
    end = load(plan, len(plan) - n, now.q)
    goal = goal_after(objective, options.horizon - 1)
    if largest(goals.error(goal, model.chain, end)) < _ARRIVED * model.reach:
        return
    points = empty((timing.MOST_POINTS * n,))
    count = motions.detour(objective, objective.pose, key, points)
    if count <= 0:
        return
    alternative = empty((len(plan),))
    step = motion.limits.step
    if not options.has_obstacles:  # a plan that ends on the goal pose needs the least sampling
        step = min(step, 0.85 * options.horizon * options.stride / (count - 3))
    for t in range(options.horizon):
        q, dq, ddq = timing.state_at(points, count, step, t * options.stride, now.q)
        store(alternative, t * n, q + (2.0 * dq + ddq / rate) / rate)
    unchanged = empty((1, options.knots * n))
    both = empty((2, 1))
    for j in range(unchanged.shape[1]):
        unchanged[0, j] = 0.0
    simulate(rollouts, unchanged, both[:1])
    simulate(Rollouts(objective, alternative, carry), unchanged, both[1:])
    for i in range(len(plan) if not both[0, 0] <= both[1, 0] else 0):
        plan[i] = alternative[i]


class MPPI(Planner):
    """Sampling model predictive control, with no derivatives."""

    Options = MPPIOptions
    __init__ = constructor(MPPIOptions)
    _kernel = control_loop(mppi_law)

    def _complete(self, options: MPPIOptions, scales: Scales) -> MPPIOptions:
        pace = scales.pace
        long = self._n > LONG_CHAIN
        # Past the preview a path is a guess, which would only pull the plan off the true one.
        ahead = 0.9 if "path" in self.task.layout else 3.5 if self.is_guided else 1.5
        if self.arm.works_near_home and not self.task.has_obstacles:
            ahead = min(ahead, 1.2)
        if self._counts_steps:
            options = options.completed(horizon=max(min(self.task.steps, _LONGEST_DEFAULT), 2))
        if not self.arm.max_torque.all():
            options = options.completed(horizon=steps_in_a_swing(self.arm, self._stride))
        return options.completed(
            sampled=scales.stiff and long and not self._user_cost,
            margin=0.025,
            horizon=math.ceil(ahead / pace / self._stride),
            samples=64,
            least_noise=0.0005 if self.arm.is_spatial else 0.002,
            rate=3.5 * pace,
            speed_weight=1e-3 / pace**2,
            spin_weight=0.15 / self._n / scales.link_speed**2 if long else 0.0,
        )

    @property
    def is_guided(self) -> bool:
        has_minima = self._steerable.searches_poses or self.task.can_touch
        return "target" in self.task.layout and has_minima and bool(self.arm.max_torque.all())

    def _extra_fields(self) -> dict[str, Any]:
        unused = {
            "distance_weight": 1.0,
            "arrival_weight": 0.0,
            "arrival_radius": 1.0,
            "final_speed_weight": 0.0,
        }
        speed = {"max_speed": 1.35 * scales_of(self.arm, self.dt).link_speed}  # of a long chain
        detours = self._detour_fields() if self.is_guided else {}
        return super()._extra_fields() | unused | detours | speed

    def _own_memory_size(self) -> int:
        return int(1 + (1 + self.options.horizon) * self._n)

    def planned_path(self, state: State) -> Array:
        """Roughly where the plan in a single observation's `state` takes the hand."""
        q, *points = state[0][0, 1 - self._own_memory_size() :].reshape(-1, self._n)
        share = min(0.5 * self.options.rate * self._stride, 1.0)
        poses = [q]
        for point in points[: self._planned_steps(state)]:
            poses.append(poses[-1] + share * (point - poses[-1]))
        return self.arm.hand(poses)
