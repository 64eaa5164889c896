"""Initial guesses for the optimiser, and the choice of the best.

A saved plan is a flat array: each stage's state, then its torque.

No PD can lead an arm with a passive joint along a way, or keep it near a plan.
Left to itself over a long horizon, such an arm tumbles, and the optimiser only polishes the tumble.
So a start is a short, gentle rocking, optimised and then lengthened bit by bit. Meanwhile its last
step's cost stands in for all the steps to come, or no swing would be worth its effort so soon.
"""

import math

import numpy as np

from agents.controllers.ilqr.problem import cost, expand, linearize, step
from agents.model_based.actuation import achieved_by, shoot
from agents.model_based.goal import limit_speed
from agents.model_based.limits import saturate
from agents.model_based.model import Model, Progress, Situation, changed, overcoming, simulate
from agents.model_based.posture import overrun
from agents.model_based.scales import steps_in_a_swing
from agents.planning import motions, timing
from agents.planning.motions import ENDS
from agents.planning.objective import Objective, goal_after, steers_to_target
from agents.planning.paths import free_space, is_free_between
from agents.solvers.ilqr import Problem, backward_pass, optimize
from arm_envs.compiled.angles import wrap
from arm_envs.compiled.jit import Array, Integer, Record, Vector, compiled, inlined, record
from arm_envs.compiled.lanes import spread
from arm_envs.compiled.random_streams import subkey, uniform
from arm_envs.compiled.small import (
    assign,
    clip,
    copy,
    empty,
    halves,
    join,
    largest,
    load,
    optional,
    store,
    view,
    zero_matrix,
)
from arm_envs.mechanics import dynamics, goals
from arm_envs.mechanics import inverse_kinematics as inverse
from arm_envs.mechanics.collision import Obstacles, is_clear
from arm_envs.mechanics.serial_arm import SerialArm

MAX_STARTS = 8

_PIECES = 8  # in a period: over one, even an arm that is balanced falls only a little
_ROCKING = 0.3  # rad
_ENOUGH = 0.75  # periods: a shorter start would only whirl, if all hung on its last step


@compiled
def save(stages: Array, plan: Array) -> None:
    for t in range(len(stages)):
        both = join(view(stages[t].state), view(stages[t].control))
        store(plan, t * len(both), both)


@inlined
def _saved(plan: Array, t: int, stages: Array) -> tuple[Vector, Vector]:
    x = view(stages[0].state)
    u = view(stages[0].control)
    start = t * (len(x) + len(u))
    return load(plan, start, x), load(plan, start + len(x), u)


@compiled
def _restore(plan: Array, stages: Array) -> None:
    for t in range(len(stages)):
        x, u = _saved(plan, t, stages)
        assign(view(stages[t].state), x)
        assign(view(stages[t].control), u)


@inlined
def resume(
    swing: Record | None, problem: Problem, now: Situation, stages: Array, plan: Array
) -> bool:
    """Fill `stages` with what is left of the last step's `plan`.

    Returns whether to try new initial guesses if the plan then misses the target.

    A user's cost or a passive joint may keep every plan from the target, so then that is no use.
    """
    if swing is None:
        _roll_out(problem, now, stages, plan, now.q, plan[:0])
        return steers_to_target(problem.data.options)
    _restore(plan, stages)
    arrived = not misses(problem, stages)
    _rejoin_swing(problem, now, stages)
    return arrived


@inlined
def _guess(
    swing: Record | None,
    problem: Problem,
    now: Situation,
    stages: Array,
    nearest: Vector,
    start: int,
) -> None:
    if swing is None:
        pose = _start_pose(now.progress, problem, nearest, start)
        motion = optional(problem.data.options, "motion")
        detour = _detour(motion, problem.data, pose, subkey(now.key, start))
        _roll_out(problem, now, stages, detour[:0], pose, detour)
    else:
        _grow_swing(swing, problem, now, stages, start)


@inlined
def _detour(motion: Record | None, objective: Objective, pose: Vector, key: Integer) -> Array:
    """The control points of a motion around the obstacles. It is empty if none is in the way."""
    points = empty((timing.MOST_POINTS * len(pose),))
    if motion is None:
        return points[:0]
    ends = zero_matrix(ENDS, pose)
    ends[0] = objective.now.q
    ends[1] = pose
    space = free_space(objective.model, objective.now.obstacles, ends, 2, motion.margin, 1.0)
    if not objective.options.has_obstacles and is_free_between(space, ends[0], pose):
        return points[:0]
    return points[: max(motions.detour(objective, pose, key, points), 0) * len(pose)]


@compiled
def _roll_out(
    problem: Problem, now: Situation, stages: Array, plan: Array, pose: Vector, detour: Array
) -> None:
    """Follow what is left of the last step's `plan`; or else a `detour`; or else head for `pose`.

    Feedback keeps the rollout near that plan even where the arm is unstable or was disturbed.
    """
    model = problem.data.model
    options = problem.data.options
    rate = problem.data.options.guess_rate
    assign(view(stages[0].state), join(now.q, now.dq))
    assign(view(stages[-1].control), 0.0)
    turns = 0.0 * now.q  # the observation's angles are wrapped, and the plan's are not
    if len(plan):
        lead = now.q - halves(_saved(plan, 1, stages)[0])[0]
        assign(turns, lead - wrap(lead))
    mass = zero_matrix(now.q, now.q)
    for t in range(len(stages) - 1):
        x = view(stages[t].state)
        u = view(stages[t].control)
        q, dq = halves(x)
        bias = dynamics.mass_and_bias(model.chain, q, dq, mass)
        if len(plan) and t < options.horizon - 1:
            planned, start = _saved(plan, t + 1, stages)
            after_q, after_dq = halves(_saved(plan, t + 2, stages)[0])
            planned_q, planned_dq = halves(planned)
            pull = rate * rate * (planned_q + turns - q) + 2.0 * rate * (planned_dq - dq)
            wanted = pull + achieved_by(planned_q, planned_dq, after_q, after_dq, model.dt)
        else:
            pull = -2.0 * rate * dq
            if not len(plan):
                pull += _toward(optional(options, "motion"), problem.data, pose, detour, q, t)
            start = bias + overcoming(model.resistance, dq, dq + model.dt * pull)
            wanted = pull
        then = changed(now, q, dq, now.target, 0.0 * q, mass, bias)
        assign(
            u,
            _torque(optional(options, "unstable"), model, then, wanted, start, start + mass @ pull),
        )
        next_q, next_dq = simulate(model, q, dq, u)
        assign(view(stages[t + 1].state), join(next_q, next_dq))


@inlined
def _toward(
    motion: Record | None, objective: Objective, pose: Vector, detour: Array, q: Vector, t: int
) -> Vector:
    options = objective.options
    rate = options.guess_rate
    if motion is not None and len(detour):
        count = len(detour) // len(q)
        along, dq, ddq = timing.state_at(detour, count, motion.limits.step, t * options.stride, q)
        return rate * rate * (along - q) + 2.0 * rate * dq + ddq
    return rate * rate * limit_speed(objective.model, pose - q, options.guess_speed, rate)


@inlined
def _torque(
    unstable: bool | None,
    model: Model,
    now: Situation,
    wanted: Vector,
    start: Vector,
    guess: Vector,
) -> Vector:
    """Where the arm can collapse within a step, continuous-time feedback cannot hold it."""
    if unstable is None:
        return saturate(now.mass, guess, now.lower, now.upper)
    return shoot(model, now, wanted, start, guess)


@inlined
def _start_pose(progress: Progress | None, problem: Problem, nearest: Vector, start: int) -> Vector:
    """Where a start heads for. With no target, the first stays put and the others go anywhere."""
    if progress is None:
        return _pose_on_target(problem, problem.data.now.q, nearest, start)
    options = problem.data.options
    now = problem.data.now
    pose = copy(problem.data.now.q)
    for i in range(len(pose) if start else 0):
        lower = max(view(options.lower_stops)[i], pose[i] - math.pi)
        upper = min(view(options.upper_stops)[i], pose[i] + math.pi)
        pose[i] = uniform(subkey(now.key, -start), i, lower, upper)
    return pose


@inlined
def _pose_on_target(problem: Problem, q: Vector, nearest: Vector, start: int) -> Vector:
    """Bit 0 flips the elbow. Bits 1 and 2 take joints 0 and 1 the long way round, if they can."""
    pose = copy(nearest)
    options = problem.data.options
    if overrun(problem.data.now.posture, problem.data.model, q):  # no other posture is called for
        return pose
    if start & 1:
        goal = problem.data.goal
        model = problem.data.model
        pose = inverse.nearest_solution(
            model.chain, goal, q, inverse.other_elbow(model.chain, nearest, goal), model.stops, 0.0
        )
    for joint in range(options.long_ways):
        if start & (2 << joint):
            other = pose[joint] - math.copysign(math.tau, pose[joint] - q[joint])
            if view(options.lower_stops)[joint] < other < view(options.upper_stops)[joint]:
                pose[joint] = other
    return pose


@compiled
def best_start(
    problem: Problem, now: Situation, stages: Array, nearest: Vector, to_beat: float
) -> float:
    """Leave the best of several starts in `stages`, and return its cost.

    `stages` comes in as one more contestant, if its cost `to_beat` is finite. Each round drops the
    worse half and gives the rest twice the iterations.
    """
    options = problem.data.options
    costs = empty((options.starts + 1,))
    plans = empty((len(costs), len(stages) * 3 * len(nearest)))
    costs[-1] = to_beat
    save(stages, plans[-1])
    for start in range(options.starts):
        _guess(optional(options, "swing"), problem, now, stages, nearest, start)
        save(stages, plans[start])
        costs[start] = 0.0

    remaining = options.starts
    iterations = options.start_iterations
    while remaining:
        for start in range(len(costs)):
            if costs[start] < math.inf:
                _restore(plans[start], stages)
                costs[start] = optimize(problem, stages, iterations, options.tolerance)[0]
                save(stages, plans[start])
        remaining = remaining // 2
        iterations = 2 * iterations
        best = _keep_best(costs, remaining if remaining else 1)
    _restore(plans[best], stages)
    return costs[best]


@inlined
def misses(problem: Problem, stages: Array) -> bool:
    """Whether the plan ends away from the target, or touches something on its way."""
    model, options, now = problem.data[:3]
    q = halves(view(stages[-1].state))[0]
    gap = goals.error(goal_after(problem.data, len(stages) - 2), model.chain, q)
    is_far = now.progress is None and largest(gap) > options.arrived * model.reach
    return is_far or _touches(now.obstacles, model, stages)


@inlined
def _touches(obstacles: Obstacles | None, model: Model, stages: Array) -> bool:
    if obstacles is not None:
        for t in range(len(stages) // 10, len(stages)):  # no other start avoids an earlier touch
            q = spread(halves(view(stages[t].state))[0])
            if not is_clear(model.chain, obstacles, q, 0.0):
                return True
    return False


@inlined
def _keep_best(costs: Array, count: int) -> int:
    """Raise all but the `count` least costs to infinity. Returns where the very least is."""
    best = 0
    for i in range(len(costs)):
        better = 0
        for j in range(len(costs)):
            better += costs[j] < costs[i] or (costs[j] == costs[i] and j < i)
        if better >= count:
            costs[i] = math.inf
        if costs[i] < costs[best]:
            best = i
    return best


def swing_fields(arm: SerialArm, dt: float) -> dict[str, Record]:
    """The options' field `swing`, for an arm that has a passive joint."""
    if arm.max_torque.all():
        return {}
    steps = steps_in_a_swing(arm, dt)
    inertias = arm.swing_inertias
    torque = _ROCKING * np.minimum(inertias * (math.tau / steps / dt) ** 2, arm.max_torque)
    return {"swing": record(steps=steps, piece=math.ceil(steps / _PIECES), torque=torque)[0]}


@compiled
def _grow_swing(swing: Record, problem: Problem, now: Situation, stages: Array, start: int) -> None:
    """Later starts rock for longer. Bit 0 turns the rocking round, and bit 1 doubles its rate."""
    options = problem.data.options
    horizon = len(stages) - 1
    length = min(swing.piece * (1 + 3 * start // 2), horizon)
    rate = math.tau / swing.steps * (2.0 if start & 2 else 1.0)
    assign(view(stages[0].state), join(now.q, now.dq))
    assign(view(stages[-1].control), 0.0)
    for t in range(length):
        torque = view(swing.torque) * math.cos(rate * t + math.pi * start)
        assign(view(stages[t].control), clip(torque, now.lower, now.upper))
        _advance(problem, stages, t)

    iterations = 6 * options.start_iterations
    for t in range(length, horizon):
        if (t - length) % swing.piece == 0:
            weight = (horizon - t + 1.0) ** min(t / (_ENOUGH * swing.steps), 1.0) ** 2
            part = Problem(
                step,
                linearize,
                cost,
                expand,
                problem.data,
                now.lower,
                now.upper,
                weight,
                problem.usual_gain,
                problem.last_control,
            )
            optimize(part, stages[: t + 1], iterations, options.tolerance)
            iterations = 2 * options.start_iterations
        assign(view(stages[t].control), view(stages[t - 1].control))
        _advance(problem, stages, t)


@compiled
def _rejoin_swing(problem: Problem, now: Situation, stages: Array) -> None:
    """Move the last step's plan on by a step, and follow it from `now` with its own gains."""
    last = len(stages) - 2
    for t in range(last + 1):
        assign(view(stages[t].state), view(stages[t + 1].state))
        assign(view(stages[t].control), view(stages[min(t + 1, last)].control))
    _advance(problem, stages, last)
    problem.linearize(problem.data, stages)
    backward_pass(problem, stages, 0.0)

    planned = copy(view(stages[0].state))
    lead = now.q - halves(planned)[0]  # observed angles are wrapped, and the plan's are not
    turns = join(lead - wrap(lead), 0.0 * lead)
    assign(view(stages[0].state), join(now.q, now.dq))
    for t in range(last + 1):
        u = view(stages[t].control)
        error = view(stages[t].state) - turns - planned
        assign(u, clip(u + view(stages[t].gain) @ error, now.lower, now.upper))
        assign(planned, view(stages[t + 1].state))
        _advance(problem, stages, t)


@inlined
def _advance(problem: Problem, stages: Array, t: int) -> None:
    q, dq = halves(view(stages[t].state))
    next_q, next_dq = simulate(problem.data.model, q, dq, view(stages[t].control))
    assign(view(stages[t + 1].state), join(next_q, next_dq))
