"""Initial guesses for the optimiser, and the choice of the best.

A saved plan is a flat array: each stage's state, then its torque.

No PD can lead an arm with a passive joint along a way, or keep it near a plan.
Left to itself over a long horizon, such an arm tumbles, and the optimiser only polishes the tumble.
So a start is a short, gentle rocking, optimised and then lengthened bit by bit. Meanwhile its last
step's cost stands in for all the steps to come, or no swing would be worth its effort so soon.
"""

import math

import numpy as np

from agents.model_based.actuation import achieved_by, shoot
from agents.model_based.limits import limit_speed, saturate
from agents.model_based.model import Fields, Model, Situation, changed, overcoming, simulate
from agents.model_based.posture import overrun
from agents.model_based.scales import steps_in_a_swing
from agents.planning import motions
from agents.planning.objective import Objective, goal_after, steers_to_target
from agents.solvers.ilqr import Problem, backward_pass, follow, optimize
from arm_envs.compiled.angles import wrap
from arm_envs.compiled.jit import Array, Integer, Record, Vector, compiled, inlined, record
from arm_envs.compiled.lanes import spread
from arm_envs.compiled.random_streams import subkey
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
    zeros,
)
from arm_envs.mechanics import dynamics, goals
from arm_envs.mechanics import inverse_kinematics as inverse
from arm_envs.mechanics.collision import is_clear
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


@compiled
def _restore(plan: Array, stages: Array) -> None:
    for t in range(len(stages)):
        x = view(stages[t].state)
        u = view(stages[t].control)
        start = t * (len(x) + len(u))
        assign(x, load(plan, start, x))
        assign(u, load(plan, start + len(x), u))


@inlined
def resume(swing: Record | None, problem: Problem, stages: Array, plan: Array) -> bool:
    """Fill `stages` with what is left of the last step's `plan`, from the present state.

    Returns whether to try new initial guesses if the plan then misses the target. A user's cost or
    a passive joint may keep every plan from the target, so then that is no use.
    """
    now = problem.data.now
    _restore(plan[3 * len(now.q) :], stages)
    lead = now.q - halves(view(stages[0].state))[0]
    for t in range(len(stages)):  # the observation's angles are wrapped, and the plan's are not
        q = halves(view(stages[t].state))[0]
        q += lead - wrap(lead)
    if swing is None:
        _roll_out(problem, stages, True, now.q, plan[:0])
        return steers_to_target(problem.data.options)
    had_arrived = not misses(problem, stages[:-1])
    last = len(stages) - 2
    _advance(problem, stages, last, view(stages[max(last - 1, 0)].control))
    problem.linearize(problem.data, stages)
    backward_pass(problem.last_control, problem, stages, 0.0)
    follow(problem, stages, join(now.q, now.dq))
    return had_arrived


@inlined
def _guess(swing: Record | None, problem: Problem, stages: Array, start: int) -> None:
    objective = problem.data
    if swing is None:
        pose = _start_pose(objective, start)
        key = subkey(objective.now.key, start)
        detour = _detour(optional(objective.options, "motion"), objective, pose, key)
        _roll_out(problem, stages, False, pose, detour)
    else:
        _grow_swing(swing, problem, stages, start)


@inlined
def _detour(motion: Record | None, objective: Objective, pose: Vector, key: Integer) -> Array:
    """Set-points that lead around the obstacles. There are none if nothing is in the way."""
    if motion is None:
        return empty((0,))
    if not objective.options.has_obstacles and motions.is_straight(objective, pose):
        return empty((0,))
    points, count = motions.detour(objective, pose, key)
    if count <= 0:
        return empty((0,))
    rate = objective.options.guess_rate
    return motions.set_points(objective, points, count, motion.limits.step, rate)


@compiled
def _roll_out(problem: Problem, stages: Array, resumes: bool, pose: Vector, detour: Array) -> None:
    """Follow the plan in `stages`, if it `resumes`; or else a `detour`; or else head for `pose`.

    Feedback keeps the rollout near that plan even where the arm is unstable or was disturbed.
    """
    model, options, now = problem.data[:3]
    rate = options.guess_rate
    x = join(now.q, now.dq)
    q, dq = halves(x)
    mass = zero_matrix(q, q)
    for t in range(len(stages) - 1):
        u = view(stages[t].control)
        bias = dynamics.mass_and_bias(model.chain, q, dq, mass)
        if resumes and t < options.horizon - 1:
            planned_q, planned_dq = halves(view(stages[t].state))
            after = halves(view(stages[t + 1].state))
            pull = rate * rate * (planned_q - q) + 2.0 * rate * (planned_dq - dq)
            wanted = pull + achieved_by(planned_q, planned_dq, *after, model.dt)
        else:
            pull = -2.0 * rate * dq
            if len(detour):
                pull += rate * rate * (load(detour, t * len(q), q) - q)
            elif not resumes:
                pull += rate * rate * limit_speed(model, pose - q, options.guess_speed, rate)
            assign(u, bias + overcoming(model.resistance, dq, dq + model.dt * pull))
            wanted = pull
        then = changed(now, q, dq, now.target, 0.0 * q, mass, bias)
        assign(u, _torque(optional(options, "unstable"), model, then, wanted, u, u + mass @ pull))
        assign(view(stages[t].state), x)
        assign(x, join(*simulate(model, q, dq, u)))
    assign(view(stages[-1].state), x)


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
def _start_pose(objective: Objective, start: int) -> Vector:
    """Where a start heads for. With no target, the first stays put and the others go anywhere.

    Else bit 0 flips the elbow, and bits 1 and 2 take joints 0 and 1 the long way round if they can.
    """
    model, options, now, goal = objective[:4]
    q = now.q
    limits = inverse.Stops(view(options.lower_stops), view(options.upper_stops), q)
    if not now.progress.has_target:
        anywhere = inverse.narrowed(limits, q, math.pi)
        return inverse.random_pose(anywhere, subkey(now.key, -start)) if start else copy(q)
    pose = copy(objective.pose)
    if overrun(now.posture, model, q):  # no other posture is called for
        return pose
    if start & 1:
        flipped = inverse.other_elbow(model.chain, pose, goal)
        pose = inverse.nearest_solution(model.chain, goal, q, flipped, model.stops, 0.0)
    for joint in range(options.long_ways):
        other = pose[joint] - math.copysign(math.tau, pose[joint] - q[joint])
        if start & (2 << joint) and limits.lower[joint] < other < limits.upper[joint]:
            pose[joint] = other
    return pose


@compiled
def best_start(problem: Problem, stages: Array, to_beat: float) -> None:
    """Leave the best of several starts in `stages`.

    `stages` comes in as one more contestant, if its cost `to_beat` is finite. Each round drops the
    worse half and gives the rest twice the iterations.
    """
    options = problem.data.options
    costs = zeros(options.starts + 1)
    plans = empty((len(costs), len(stages) * 3 * len(problem.lower)))
    costs[-1] = to_beat
    save(stages, plans[-1])
    for start in range(options.starts):
        _guess(optional(options, "swing"), problem, stages, start)
        save(stages, plans[start])

    remaining = options.starts
    iterations = options.start_iterations
    while remaining:
        for start in range(len(costs)):
            if costs[start] < math.inf:
                _restore(plans[start], stages)
                costs[start] = optimize(problem, stages, iterations, options.tolerance)[0]
                save(stages, plans[start])
        remaining //= 2
        iterations *= 2
        best = _keep_best(costs, max(remaining, 1))
    _restore(plans[best], stages)


@inlined
def misses(problem: Problem, stages: Array) -> bool:
    """Whether the plan ends away from the target, or touches something on its way."""
    model, options, now = problem.data[:3]
    for t in range(len(stages) // 10, len(stages)):  # no other start avoids an earlier touch
        q = halves(view(stages[t].state))[0]
        if not is_clear(model.chain, now.obstacles, spread(q), 0.0):
            return True
    gap = goals.error(goal_after(problem.data, len(stages) - 2), model.chain, q)
    return now.progress.has_target and largest(gap) > options.arrived * model.reach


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
        if not better:
            best = i
    return best


def swing_fields(arm: SerialArm, dt: float) -> Fields:
    """The options' field `swing`, for an arm that has a passive joint."""
    if arm.max_torque.all():
        return {}
    steps = steps_in_a_swing(arm, dt)
    inertias = arm.swing_inertias
    torque = _ROCKING * np.minimum(inertias * (math.tau / steps / dt) ** 2, arm.max_torque)
    return {"swing": record(steps=steps, piece=math.ceil(steps / _PIECES), torque=torque)[0]}


@compiled
def _grow_swing(swing: Record, problem: Problem, stages: Array, start: int) -> None:
    """Later starts rock for longer. Bit 0 turns the rocking round, and bit 1 doubles its rate."""
    _, options, now = problem.data[:3]
    horizon = len(stages) - 1
    length = min(swing.piece * (1 + 3 * start // 2), horizon)
    rate = math.tau / swing.steps * (2.0 if start & 2 else 1.0)
    assign(view(stages[0].state), join(now.q, now.dq))
    for t in range(length):
        torque = view(swing.torque) * math.cos(rate * t + math.pi * start)
        _advance(problem, stages, t, clip(torque, now.lower, now.upper))

    iterations = 6 * options.start_iterations
    for t in range(length, horizon):
        if (t - length) % swing.piece == 0:
            weight = (horizon - t + 1.0) ** min(t / (_ENOUGH * swing.steps), 1.0) ** 2
            optimize(Problem(*problem[:-1], weight), stages[: t + 1], iterations, options.tolerance)
            iterations = 2 * options.start_iterations
        _advance(problem, stages, t, view(stages[t - 1].control))


@inlined
def _advance(problem: Problem, stages: Array, t: int, u: Vector) -> None:
    after = simulate(problem.data.model, *halves(view(stages[t].state)), u)
    assign(view(stages[t].control), u)
    assign(view(stages[t + 1].state), join(*after))
