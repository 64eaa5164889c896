"""At every step, optimise the next `horizon` torques and apply the first.

A new target gets several starts. After that, each call refines the last call's plan.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from agents.base import State, UsersCodeError
from agents.controllers.base import constructor, control_loop
from agents.controllers.ilqr import initial_guesses
from agents.controllers.options import count, per_joint, positive, weight
from agents.controllers.planner import Planner, PlannerOptions
from agents.model_based import feedforward
from agents.model_based.model import (
    Fields,
    Model,
    Situation,
    overcoming,
    simulate_lanes,
    steps_within_episode,
)
from agents.model_based.posture import goal_pose, is_held
from agents.model_based.scales import LONG_CHAIN, steps_in_a_swing
from agents.model_based.state_estimation import unfiltered_state
from agents.planning.cost import expand, step_cost
from agents.planning.objective import Objective, least_margin, steers_to_target, target_after
from agents.solvers.ilqr import Problem, follow, optimize, stage_type, trajectory_cost
from arm_envs import checks
from arm_envs.compiled.jit import Array, Real, Record, Vector, compiled, inlined, kernel
from arm_envs.compiled.lanes import WIDTH, lanes_for, spread
from arm_envs.compiled.small import (
    assign,
    copy,
    empty,
    floats_like,
    get_lane,
    halves,
    join,
    largest,
    load,
    optional,
    set_lane,
    store,
    view,
    zero_matrix,
)
from arm_envs.mechanics import friction_and_limits, goals
from arm_envs.mechanics.dynamics import on_lanes
from arm_envs.mechanics.sensitivity import split_derivatives, step_derivatives
from arm_envs.registration import DT

MAX_HORIZON = 10_000
LONGEST_DEFAULT = 150  # steps of the horizon
_FAR = 0.05  # arm lengths: a target that jumps by this needs new starts

# The memory is the number of calls so far, where that expects the target next, and the plan.
_TARGET = 1
_PLAN = 1 + goals.POSE


@dataclasses.dataclass(frozen=True, kw_only=True)
class ILQROptions(PlannerOptions):
    """The cost's weights are explained in `planning.cost`."""

    horizon: int | None = count(None, 2, MAX_HORIZON, doc="The steps in a plan.")
    distance_weight: float = weight(1.0, doc="The weight on the distance.")
    smoothing: float | None = positive(
        tune=True, doc="Rounds off the cost at the target, in arm lengths."
    )
    arrival_weight: float | None = weight(tune=True, doc="The cost of a step away from the target.")
    arrival_radius: float = positive(0.05, tune=True, doc="The arm lengths that count as arriving.")
    speed_weight: float | None = weight(tune=True, doc="The weight on speed, in s².")
    final_speed_weight: float | None = weight(
        tune=True, doc="Added to speed_weight at the last step."
    )
    spin_weight: float | None = weight(doc="The weight on the links' absolute speeds, in s².")
    effort_weight: float | None = positive(tune=True, doc="The weight on the action.")
    max_angles: tuple[float, ...] | None = per_joint(
        doc="Soft joint limits at ± these rad, or inf for none."
    )
    iterations: int | None = count(
        None, 1, 100_000, doc="The iterations in a call that has a plan to refine."
    )
    starts: int | None = count(
        None, 1, initial_guesses.MAX_STARTS, doc="The initial guesses for a new target."
    )
    start_iterations: int = count(
        4, 1, 100_000, doc="The iterations for each guess in the first round."
    )
    guess_rate: float | None = positive(
        tune=True, doc="The bandwidth of the PD that makes the guesses, in 1/s."
    )
    tolerance: float = weight(
        1e-4, doc="It has converged when the cost would fall by less than this share."
    )


class Plan(NamedTuple):
    """A trajectory. Near it, the best torque is torques[t] + gains[t]·(x - states[t])."""

    states: Array  # (horizon + 1, 2n): q in rad, then q̇ in rad/s
    torques: Array  # (horizon, n), N·m
    gains: Array  # (horizon, n, 2n)
    cost: float
    converged: bool


@inlined
def _step(objective: Objective, x: Vector, u: Vector) -> Vector:
    return join(*simulate_lanes(objective.model, *halves(x), u))


@inlined
def _step_between_stops(arm_and_model: tuple[Record, Model], x: Vector, u: Vector) -> Vector:
    arm, model = arm_and_model
    constraints = friction_and_limits.constraints_of(arm, 0.0)
    chain = on_lanes(model.chain)
    return join(
        *friction_and_limits.step(chain, constraints, *halves(x), u, model.dt, model.substeps)
    )


@compiled
def _linearize(objective: Objective, stages: Array) -> None:
    """Eight stages at a time, one to a lane.

    Dry friction counts as a constant torque. A joint that sticks has no true derivative by its
    torque, and so would never be freed.
    """
    model = objective.model
    x = spread(view(stages[0].state))
    u = spread(model.max_torque)
    by_input = zero_matrix(join(x, u), x)
    one = floats_like(by_input)
    for first in range(0, len(stages) - 1, WIDTH):
        own = stages[first:]
        count = lanes_for(len(own) - 1)
        for k in range(count):
            state = view(own[k].state)
            after = view(own[k + 1].state)
            rubbing = overcoming(model.resistance, halves(state)[1], halves(after)[1])
            set_lane(x, k, state)
            set_lane(u, k, view(own[k].control) - rubbing)
        step_derivatives(on_lanes(model.chain), *halves(x), u, model.dt, model.substeps, by_input)
        for k in range(count):
            for z in range(len(by_input)):
                get_lane(by_input[z], k, one[z])
            split_derivatives(one, view(own[k].A), view(own[k].B))


@inlined
def _cost(objective: Objective, x: Vector, u: Vector, last_u: Vector, t: int) -> Real:
    return step_cost(objective, *halves(x), u, last_u, t, WIDTH)


@compiled
def _solve(
    model: Model,
    options: Record,
    now: Situation,
    memory: Array,
    stages: Array,
    polish: int,
    arms: Array | None,
) -> tuple[float, bool]:
    """Leave a plan in `stages` and `memory`. Returns its cost, and whether it converged.

    `polish` further iterations also renew its gains. The search knows joint limits only as a
    penalty, so the plan is then played on any of `arms`.
    """
    pose = goal_pose(model, now)
    goal = goals.met_by(now.target, model.chain, pose)
    path = feedforward.reachable(now.path, model, pose)
    margin = least_margin(model, options, now, pose)
    objective = Objective(model, options, now, goal, path, pose, is_held(model, now, pose), margin)
    usual = math.inf if steers_to_target(options) else 0.0  # the stock cost has no large constant
    terms = now.lower, now.upper, usual, now.progress.last_u, 1.0
    problem = Problem(_step, _linearize, _cost, expand, objective, *terms)

    stages = stages[: steps_within_episode(now.progress, options.horizon) + 1]
    assign(view(stages[-1].control), 0.0)
    best = math.inf
    converged = False
    is_due = memory[0] % options.horizon == 0
    moved = largest(load(memory, _TARGET, goal) - now.target)
    if memory[0] and (moved < _FAR * model.reach or not now.progress.has_target):
        is_due |= initial_guesses.resume(
            optional(options, "swing"), problem, stages, memory[_PLAN:]
        )
        best = optimize(problem, stages, options.iterations, options.tolerance)[0]
    if best == math.inf or (is_due and initial_guesses.misses(problem, stages)):
        initial_guesses.best_start(problem, stages, best)
    if polish:
        best, converged = optimize(problem, stages, polish, options.tolerance)
    if arms is not None:
        stopped = Problem(_step_between_stops, _linearize, _cost, expand, (arms[0], model), *terms)
        follow(stopped, stages, view(stages[0].state))
        best = trajectory_cost(problem, stages)

    memory[0] += 1.0
    store(memory, _TARGET, target_after(objective, 0))
    initial_guesses.save(stages, memory[_PLAN:])
    return best, converged


@inlined
def ilqr_law(model: Model, options: Record, now: Situation, memory: Array) -> Vector:
    stages = empty((options.horizon + 1,), options.stage)
    _solve(model, options, now, memory, stages, 0, None)
    return copy(view(stages[0].control))


@kernel
def _plan(
    settings: Array,
    observation: Array,
    memory: Array,
    stages: Array,
    polish: int,
    arms: Array | None,
) -> Any:
    """What `_solve` returns, and the plan's steps."""
    model, now = unfiltered_state(settings[0].world, observation)
    outcome = _solve(model, settings[0].options, now, memory, stages, polish, arms)
    return outcome, steps_within_episode(now.progress, len(stages) - 1)


class ILQR(Planner):
    """Model predictive control by the iterative LQR, which plans within the torque limits."""

    Options = ILQROptions
    __init__ = constructor(ILQROptions)
    _kernel = control_loop(ilqr_law)
    _takes_strides = False

    def plan(self, observation: Any, iterations: int = 500) -> Plan:
        """Return a new plan from one observation, refined for up to `iterations` iterations."""
        polish = checks.integer("iterations", iterations, 1, 1_000_000)
        stages = np.zeros(self.options.horizon + 1, stage_type(2 * self._n, self._n))
        memory = np.zeros(self._own_memory_size())
        seen = self._one_observation(observation)
        settings = self.kernel_settings(shows_plans=True)
        arms = self.arm.record if self.arm.has_stops else None
        try:
            outcome, steps = _plan(settings, seen, memory, stages, polish, arms)
        except UsersCodeError:
            raise self._users_fault(settings, seen[None]) from None
        states = stages["state"][: steps + 1].copy()
        moves = stages[:steps]
        return Plan(states, moves["control"].copy(), moves["gain"].copy(), *outcome)

    @property
    def _keeps_posture(self) -> bool:
        """The goal pose knows nothing of `max_angles`."""
        return super()._keeps_posture and not self.options.max_angles

    def planned_path(self, state: State) -> Array:
        """Return where the plan in a single observation's `state` takes the hand, step by step."""
        plan = state[0][0, _PLAN - self._own_memory_size() :]
        return self.arm.hand(
            plan.reshape(-1, 3 * self._n)[: self._planned_steps(state) + 1, : self._n]
        )

    def _complete(self, options: ILQROptions) -> ILQROptions:
        pace = self._scales.pace
        has_obstacles = self.task.has_obstacles
        is_short = self._n <= LONG_CHAIN
        ahead = 3.5 if has_obstacles else 3.0 if self._steerable.has_stops else 2.0
        if self.arm.works_near_home and not has_obstacles:
            ahead = 2.0
        horizon = min(math.ceil(ahead / pace / self.dt), LONGEST_DEFAULT)
        if self._counts_steps:
            horizon = max(horizon, min(self.task.steps, LONGEST_DEFAULT))
        has_branches = has_obstacles or self._counts_steps or not self.arm.works_near_home
        if not self.arm.max_torque.all():
            has_branches = True
            horizon = max(horizon, steps_in_a_swing(self.arm, self.dt))
        if options.adaptive:  # a real arm's noise would make a stiffer plan chatter
            options = options.completed(
                smoothing=0.05,
                arrival_weight=0.05,
                effort_weight=0.005 * max(1.0, DT / self.dt) ** 2,
                spin_weight=0.005 / pace**2 if is_short else None,
            )
        return options.completed(
            iterations=5 if self.arm.is_spatial else 10,
            margin=0.025,
            smoothing=0.02,
            arrival_weight=0.3,
            effort_weight=1e-3,
            horizon=horizon,
            speed_weight=1e-3 / pace**2,
            final_speed_weight=0.1 / pace**2,
            spin_weight=0.0 if is_short else 0.15 / self._n / self._scales.link_speed**2,
            starts=initial_guesses.MAX_STARTS if has_branches and is_short else 1,
            guess_rate=3.5 * pace,
        )

    def _extra_fields(self) -> Fields:
        stops = self.options.max_angles or (math.inf,) * self._n
        if len(stops) != self._n or not all(stop > 0 for stop in stops):
            raise ValueError(f"max_angles must be {self._n} angles above 0; got {stops}")
        shared = super()._extra_fields() | initial_guesses.swing_fields(self.arm, self.dt)
        if self.task.can_touch and self.arm.max_torque.all():
            shared |= self._detour_fields()
        if self._scales.buckling > 1.5:
            shared["unstable"] = True
        return shared | {
            "max_angles": np.array(stops),
            "lower_stops": np.maximum(shared["lower_stops"], np.negative(stops)),
            "upper_stops": np.minimum(shared["upper_stops"], stops),
            "long_ways": 0 if self.arm.works_near_home else 2,  # the first joints, in a start
            "guess_speed": 1e9 if self._n <= LONG_CHAIN else 1.35 * self._scales.link_speed,
            # Against a joint limit, a plan that ends near the target may never get to it.
            "arrived": 0.005 if self._steerable.searches_poses else _FAR,
            "stage": np.zeros(1, stage_type(2 * self._n, self._n)),
        }

    def _optional_memory_size(self) -> int:
        """It reaches a target without its last plan too."""
        return 0 if self._user_cost else super()._optional_memory_size() + self._own_memory_size()

    def _own_memory_size(self) -> int:
        """With a spare stage, so that the plan can be read from its second on."""
        return _PLAN + (self.options.horizon + 2) * 3 * self._n
