"""Initial guesses for the optimiser, and the choice of the best.

A saved plan is a flat array: each stage's state, then its torque.
"""

import math

from agents.controllers.ilqr import swing_up
from agents.model_based import discretization
from agents.model_based.goal import limit_speed
from agents.model_based.model import Model, Situation, changed, overcoming, simulate
from agents.model_based.posture import overrun
from agents.model_based.progress import Progress
from agents.model_based.saturation import saturate
from agents.planning import detours
from agents.planning.cost import steers_to_target
from agents.planning.objective import Objective, goal_after
from agents.solvers.ilqr import Problem, optimize
from arm_envs.compiled.angles import wrap
from arm_envs.compiled.jit import Array, Matrix, Record, Vector, compiled, inlined
from arm_envs.compiled.random_streams import subkey, uniform
from arm_envs.compiled.small import (
    assign,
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
from arm_envs.task import circles

MAX_STARTS = 8
_TRIES = 400  # for each guess's detour around any obstacles


@compiled
def save(stages: Array, plan: Array) -> None:
    for t in range(len(stages)):
        both = join(view(stages[t].state), view(stages[t].control))
        store(plan, t * len(both), both)


@inlined
def _saved(plan: Array, t: int, stages: Array) -> tuple[Vector, Vector]:
    x, u = view(stages[0].state), view(stages[0].control)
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
        _roll_out(problem, now, stages, plan, detours.straight(now.q, now.q))
        return steers_to_target(problem.data.options)
    _restore(plan, stages)
    arrived = not misses(problem, stages)
    swing_up.rejoin(problem, now, stages)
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
        pose, key = _start_pose(now.progress, problem, nearest, start), subkey(now.key, start)
        detour = detours.find_detour(now.circles, problem.data, pose, key, _TRIES)
        _roll_out(problem, now, stages, empty((1,))[:0], detour)
    else:
        swing_up.grow(swing, problem, now, stages, start)


@compiled
def _roll_out(
    problem: Problem, now: Situation, stages: Array, plan: Array, detour: detours.Detour
) -> None:
    """Follow what is left of the last step's `plan`, which may be empty, and then go the `detour`.

    Feedback keeps the rollout near that plan even where the arm is unstable or was disturbed.
    """
    model, options, rate = problem.data.model, problem.data.options, problem.data.options.guess_rate
    assign(view(stages[0].state), join(now.q, now.dq))
    assign(view(stages[-1].control), 0.0)
    turns = 0.0 * now.q  # the observation's angles are wrapped, and the plan's are not
    if len(plan):
        lead = now.q - halves(_saved(plan, 1, stages)[0])[0]
        assign(turns, lead - wrap(lead))
    mass = zero_matrix(now.q, now.q)
    for t in range(len(stages) - 1):
        x, u = view(stages[t].state), view(stages[t].control)
        q, dq = halves(x)
        bias = dynamics.mass_and_bias(model.chain, q, dq, mass)
        if len(plan) and t < options.horizon - 1:
            (planned, start), (after_q, after_dq) = (
                _saved(plan, t + 1, stages),
                halves(_saved(plan, t + 2, stages)[0]),
            )
            planned_q, planned_dq = halves(planned)
            pull = rate * rate * (planned_q + turns - q) + 2.0 * rate * (planned_dq - dq)
            wanted = pull + discretization.achieved_by(
                planned_q, planned_dq, after_q, after_dq, model.dt
            )
        else:
            pull = -2.0 * rate * dq
            if not len(plan):
                pull += _toward(now.circles, problem.data, detour, q, t)
            start, wanted = bias + overcoming(model.resistance, dq, dq + model.dt * pull), pull
        then = changed(now, q, dq, now.target, 0.0 * q, mass, bias)
        assign(
            u,
            _torque(optional(options, "unstable"), model, then, wanted, start, start + mass @ pull),
        )
        next_q, next_dq = simulate(model, q, dq, u)
        assign(view(stages[t + 1].state), join(next_q, next_dq))


@inlined
def _toward(
    found: Matrix | None, objective: Objective, detour: detours.Detour, q: Vector, t: int
) -> Vector:
    """Among obstacles it follows the detour, and otherwise it heads straight for the end."""
    options, start, rate = objective.options, objective.now.q, objective.options.guess_rate
    if found is None:
        return (
            rate * rate * limit_speed(objective.model, detour.pose - q, options.guess_speed, rate)
        )
    pose, dq, ddq = detours.along(
        start, detour, t * options.stride, detours.duration_of(objective, detour)
    )
    return rate * rate * (pose - q) + 2.0 * rate * dq + ddq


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
    return discretization.shoot(model, now, wanted, start, guess)


@inlined
def _start_pose(progress: Progress | None, problem: Problem, nearest: Vector, start: int) -> Vector:
    """Where a start heads for. With no target, the first stays put and the others go anywhere."""
    if progress is None:
        return _pose_on_target(problem, problem.data.now.q, nearest, start)
    options, now, pose = problem.data.options, problem.data.now, copy(problem.data.now.q)
    for i in range(len(pose) if start else 0):
        lower = max(view(options.lower_stops)[i], pose[i] - math.pi)
        upper = min(view(options.upper_stops)[i], pose[i] + math.pi)
        pose[i] = uniform(subkey(now.key, -start), i, lower, upper)
    return pose


@inlined
def _pose_on_target(problem: Problem, q: Vector, nearest: Vector, start: int) -> Vector:
    """Bit 0 flips the elbow. Bits 1 and 2 take joints 0 and 1 the long way round, if they can."""
    pose, options = copy(nearest), problem.data.options
    if overrun(problem.data.now.posture, problem.data.model, q):  # no other posture is called for
        return pose
    if start & 1:
        goal, model = problem.data.goal, problem.data.model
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

    remaining, iterations = options.starts, options.start_iterations
    while remaining:
        for start in range(len(costs)):
            if costs[start] < math.inf:
                _restore(plans[start], stages)
                costs[start] = optimize(problem, stages, iterations, options.tolerance)[0]
                save(stages, plans[start])
        remaining, iterations = remaining // 2, 2 * iterations
        best = _keep_best(costs, remaining if remaining else 1)
    _restore(plans[best], stages)
    return costs[best]


@inlined
def misses(problem: Problem, stages: Array) -> bool:
    """Whether the plan ends away from the target, or cuts a circle on its way."""
    (model, options, now, _, _, _, _), q = problem.data, halves(view(stages[-1].state))[0]
    gap = goals.error(goal_after(problem.data, len(stages) - 2), model.chain, q)
    is_far = now.progress is None and largest(gap) > options.arrived * model.reach
    return is_far or _cuts(now.circles, model, stages)


@inlined
def _cuts(found: Matrix | None, model: Model, stages: Array) -> bool:
    if found is not None:
        for t in range(len(stages) // 10, len(stages)):  # no other start avoids an earlier touch
            links = circles.links_of(model.chain, halves(view(stages[t].state))[0])
            if circles.clearance(links, found) < 0:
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
