"""MPPI: at every step, simulate many random variations of the last plan, and average the good ones.

`solvers.mppi` has the update, and `planning.cost` the cost.

A plan is a set-point r for each step. As far as its motors allow, the arm follows it with

    q̈ = rate²·(r - q) - 2·rate·q̇

A variation moves each link's set-points by a spline through a few knots, so it is smooth.
"""

import dataclasses
import math

from agents.base import State
from agents.controllers.base import constructor, control_loop
from agents.controllers.options import count, positive, random_seed, weight
from agents.controllers.planner import Planner, PlannerOptions
from agents.model_based import feedforward
from agents.model_based.limits import limit_speed, saturate_by_scaling, within_speed_limit
from agents.model_based.model import Fields, Model, Situation, overcoming, stride
from agents.model_based.posture import goal_pose, is_held
from agents.model_based.scales import LONG_CHAIN, steps_in_a_swing
from agents.planning import motions
from agents.planning.cost import Rollouts, costs
from agents.planning.objective import Objective, goal_after, least_margin
from agents.solvers.mppi import CHECKS, update
from arm_envs.compiled.angles import wrap
from arm_envs.compiled.jit import Array, Matrix, Record, Vector, compiled, inlined
from arm_envs.compiled.lanes import spread
from arm_envs.compiled.linalg import solved
from arm_envs.compiled.random_streams import seeded
from arm_envs.compiled.small import (
    assign,
    empty,
    empty_matrix,
    get_lane,
    in_lane,
    largest,
    load,
    load_rows,
    optional,
    store,
    window,
    zeros,
    zeros_like,
)
from arm_envs.mechanics import chain as chains
from arm_envs.mechanics import dynamics, goals
from arm_envs.mechanics import inverse_kinematics as inverse

_MIDDLE = 0.5  # of a step: a torque that is held should suit the pose there

_LONGEST_DEFAULT = 60  # steps of the horizon on a user's task
_ARRIVED = 0.05  # arm lengths: a plan that ends farther from the target is compared with a detour
_SLOW_DETOUR = 0.85  # of the horizon


@dataclasses.dataclass(frozen=True, kw_only=True)
class MPPIOptions(PlannerOptions):
    """The cost's weights are explained in `planning.cost`."""

    horizon: int | None = count(None, 2, 10_000, doc="The steps in a plan, each of at least 20 ms.")
    samples: int | None = count(None, 2 * CHECKS, 1_000_000, doc="The rollouts in an iteration.")
    iterations: int = count(2, 1, 10_000, doc="The updates in a call.")
    knots: int = count(3, 2, 1000, doc="The knots in each sample's spline.")
    noise: float = positive(1.0, tune=True, doc="The largest samples' standard deviation, in rad.")
    least_noise: float | None = positive(
        tune=True, doc="The smallest samples' standard deviation, in rad."
    )
    temperature: float = positive(
        0.5, tune=True, doc="A lower value gives the best samples more weight."
    )
    rate: float | None = positive(
        tune=True, doc="The bandwidth of the PD that follows the plan, in 1/s."
    )
    smoothing: float = positive(
        0.02, tune=True, doc="Rounds off the cost at the target, in arm lengths."
    )
    speed_weight: float | None = weight(tune=True, doc="The weight on speed, in s².")
    spin_weight: float | None = weight(doc="The weight on the links' absolute speeds, in s².")
    effort_weight: float = weight(1e-3, tune=True, doc="The weight on the action.")
    seed: int = random_seed()


@compiled
def mppi_law(model: Model, options: Record, now: Situation, memory: Array) -> Vector:
    n = len(now.q)
    plan = memory[1 + n :]
    key = seeded(now.key, options.seed)
    pose = goal_pose(model, now)
    goal = inverse.within_workspace(model.chain, now.target, 0.0)
    path = feedforward.reachable(now.path, model, pose)
    margin = least_margin(model, options, now, pose)
    objective = Objective(model, options, now, goal, path, pose, is_held(model, now, pose), margin)
    _shift(objective, memory, plan)
    carry = feedforward.carrying(model, options, now, 2.0 * options.rate, options.horizon, plan)
    rollouts = Rollouts(objective, options.horizon, _varied_torque, (plan, carry))
    _unwind(rollouts)
    _try_a_detour(optional(options, "motion"), rollouts, seeded(key, -1))
    sizes = (options.least_noise, options.noise)
    for iteration in range(options.iterations):
        change = zeros(options.knots * n)
        draws = seeded(key, iteration)
        update(costs, rollouts, change, options.samples, sizes, options.temperature, draws)
        for t in range(options.horizon):
            point = window(plan, t * n, now.q)
            get_lane(point + _variation(objective, change[None, :], 0, 1, t), 0, point)
    # `sampled` allows for the motion within the step. Twice would destabilise a long chain.
    lead = 0.0 if options.sampled else _MIDDLE
    q = spread(now.q)
    torque = _torque(rollouts, 0, 0.0 * q, q, spread(now.dq), empty_matrix(q, q), lead)[0]
    return in_lane(torque, 0)


@inlined
def _varied_torque(
    rollouts: Rollouts, changes: Array, first: int, rows: int, t: int, q: Vector, dq: Vector
) -> Vector:
    moved = _variation(rollouts.objective, changes, first, rows, t)
    return _torque(rollouts, t, moved, q, dq, empty_matrix(q, q), _MIDDLE)[0]


@inlined
def _variation(objective: Objective, changes: Array, first: int, rows: int, t: int) -> Vector:
    """At step t, on lanes. The knots are denser near the present, where the plan acts."""
    model, options, now = objective[:3]
    place = (options.knots - 1) * math.sqrt(t / (options.horizon - 1))
    knot = min(int(place), options.knots - 2)
    share = (place - knot) * (place - knot) * (3.0 - 2.0 * (place - knot))
    before = load_rows(changes, first, rows, knot * len(now.q), now.q)
    after = load_rows(changes, first, rows, (knot + 1) * len(now.q), now.q)
    return chains.joint_motion(model.chain, before + share * (after - before))


@compiled
def _torque(
    rollouts: Rollouts, t: int, moved: Vector, q: Vector, dq: Vector, inertia: Matrix, lead: float
) -> tuple[Vector, Vector]:
    """What the motors give, and what was wanted of them. It is worked out `lead` steps ahead."""
    model, options, now = rollouts.objective[:3]
    plan, carry = rollouts.data  # the set-points, and what a target that moves adds to q̈
    chain = dynamics.on_lanes(model.chain)
    point = load(plan, t * len(q), now.q) + moved
    error = point - q
    near = (
        limit_speed(model, error, options.max_speed, options.rate) if len(q) > LONG_CHAIN else error
    )
    unbounded = options.rate * (options.rate * near - 2.0 * dq) + load(carry, t * len(q), now.q)
    ddq = within_speed_limit(model.speed_limit, dq, unbounded, options.stride)
    bias = dynamics.mass_and_bias(chain, q + lead * options.stride * dq, dq, inertia)
    bias += overcoming(model.resistance, dq, dq + options.stride * ddq)
    for i in range(len(q)):
        inertia[i, i] += 0.55 * options.stride * chain.damping[i]
    push = inertia @ ddq
    wanted = bias + inertia @ (unbounded + (error - near) * options.rate**2)
    return saturate_by_scaling(bias, push, now.lower, now.upper), wanted


@inlined
def _unwind(rollouts: Rollouts) -> None:
    """Draw each set-point in to where it asks for just what the motors give.

    That changes no torque. But far beyond it, no variation would change one either.
    """
    model, options, now = rollouts.objective[:3]
    q = spread(now.q)
    dq = spread(now.dq)
    inertia = empty_matrix(q, q)
    for t in range(options.horizon):
        torque, wanted = _torque(rollouts, t, zeros_like(q), q, dq, inertia, _MIDDLE)
        point = window(rollouts.data[0], t * len(q), now.q)
        get_lane(point + solved(inertia, torque - wanted) / options.rate**2, 0, point)
        q, dq = stride(model, options, q, dq, torque)


@inlined
def _shift(objective: Objective, memory: Array, plan: Array) -> None:
    """Move the plan on by a step, or begin one. Where there is none, it keeps up with the target.

    The memory is a mark that there is a plan, the last q, and the plan.
    """
    model, options, now = objective[:3]
    q = now.q
    n = len(q)
    moved = q - load(memory, 1, q)
    turns = moved - wrap(moved)  # the observation's angles are wrapped, and the plan's are not
    point = q + (now.dq - feedforward.joint_speeds(now.path, model, q, 0.0)) / options.rate
    for t in range(options.horizon):
        if memory[0] and t < options.horizon - 1:
            this = load(plan, t * n, q)
            then = load(plan, (t + 1) * n, q)
            assign(point, this + (then - this) / options.pace + turns)
        else:
            speeds = feedforward.joint_speeds(now.path, model, point, (t - 0.5) * options.pace)
            point += options.stride * speeds * (t > 0)
        store(plan, t * n, point)
    memory[0] = 1.0
    store(memory, 1, q)


@inlined
def _try_a_detour(motion: Record | None, rollouts: Rollouts, key: int) -> None:
    """Obstacles and joint limits make local minima. A detour may replace a plan stuck in one."""
    if motion is None:
        return
    objective = rollouts.objective
    plan, carry = rollouts.data
    model, options, now = objective[:3]
    end = load(plan, len(plan) - len(now.q), now.q)
    goal = goal_after(objective, options.horizon - 1)
    if largest(goals.error(goal, model.chain, end)) < _ARRIVED * model.reach:
        return
    points, count = motions.detour(objective, objective.pose, key)
    if count <= 0:
        return
    unchanged = zeros(options.knots * len(end))[None, :]
    both = empty((2, 1))
    # A cost on effort would turn down the quickest motion, but not one that takes its time.
    slow = _SLOW_DETOUR * options.horizon * options.stride / (count - 3)
    for step in (motion.limits.step, slow):
        alternative = motions.set_points(objective, points, count, step, options.rate)
        costs(rollouts, unchanged, both[:1])
        costs(Rollouts(*rollouts[:3], (alternative, carry)), unchanged, both[1:])
        if not both[0, 0] <= both[1, 0]:
            store(plan, 0, alternative)


class MPPI(Planner):
    """Model predictive path integral control, which improves a plan by sampling variations."""

    Options = MPPIOptions
    __init__ = constructor(MPPIOptions)
    _kernel = control_loop(mppi_law)

    def _complete(self, options: MPPIOptions) -> MPPIOptions:
        pace = self._scales.pace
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
            sampled=self._scales.stiff and long and not self._user_cost,
            margin=0.025,
            horizon=math.ceil(ahead / pace / self._stride),
            samples=64,
            least_noise=0.0005 if self.arm.is_spatial else 0.002,
            rate=3.5 * pace,
            speed_weight=1e-3 / pace**2,
            spin_weight=0.15 / self._n / self._scales.link_speed**2 if long else 0.0,
        )

    @property
    def is_guided(self) -> bool:
        """This is true if it tries detours, since obstacles or joint limits may trap a plan."""
        has_minima = self._steerable.searches_poses or self.task.can_touch
        return "target" in self.task.layout and has_minima and bool(self.arm.max_torque.all())

    def _extra_fields(self) -> Fields:
        fields = super()._extra_fields() | {
            "max_speed": 1.35 * self._scales.link_speed,  # of a long chain
            # The weights that only iLQR has as options:
            "distance_weight": 1.0,
            "arrival_weight": 0.0,
            "arrival_radius": 1.0,
            "final_speed_weight": 0.0,
        }
        return fields | self._detour_fields() if self.is_guided else fields

    def _own_memory_size(self) -> int:
        return 1 + (1 + self.options.horizon) * self._n

    def planned_path(self, state: State) -> Array:
        """Return roughly where the plan in a single observation's `state` takes the hand."""
        q, *points = state[0][0, 1 - self._own_memory_size() :].reshape(-1, self._n)
        share = min(0.5 * self.options.rate * self._stride, 1.0)
        poses = [q]
        for point in points[: self._planned_steps(state)]:
            poses.append(poses[-1] + share * (point - poses[-1]))
        return self.arm.hand(poses)
