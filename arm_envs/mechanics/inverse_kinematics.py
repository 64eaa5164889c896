"""Joint angles that meet a goal: a point for the hand (the end effector), or a pose.

The Levenberg-Marquardt method finds a solution within the joint limits, from several initial
guesses if need be. On a redundant arm, steps in the Jacobian's null space then move that solution
toward the starting pose.

A planar arm has a closed form that projects any pose onto a solution. With no joint limits it needs
no iteration that could fail, and its `stops` are None. Those of a spatial arm never are.
"""

import math
from typing import Any, NamedTuple

from arm_envs.compiled.angles import wrap
from arm_envs.compiled.jit import (
    Integer,
    Matrix,
    Record,
    Vector,
    compiled,
    has_length,
    inlined,
    overloaded,
)
from arm_envs.compiled.lanes import less, maximum, minimum, select
from arm_envs.compiled.linalg import add_to_diagonal, solved
from arm_envs.compiled.random_streams import uniform
from arm_envs.compiled.small import (
    assign,
    clip,
    copy,
    largest,
    smallest,
    transposed,
    view,
    zeros_like,
)
from arm_envs.mechanics import goals, planar
from arm_envs.mechanics.chain import by_kind, reach

_NULL_SPACE_STEPS = 6
_NEAR_ENOUGH = 0.05  # rad: with a solution this near, the other elbow is not tried
_NEAR = 0.25  # rad
_NEWTON_STEPS = 40
_RANDOM_STARTS = 40
_ON_TARGET = 1e-9  # arm lengths
# With too few joints to meet every goal, a spatial arm misses one by as much as it was rounded.
_NEARLY_ON_TARGET = 1e-6
_ERROR_WEIGHT = 1e7  # rad² for each arm length of error


class Stops(NamedTuple):
    lower: Vector  # rad, or -inf
    upper: Vector
    ease: Vector  # up to 1: a joint's turn counts as itself divided by this, so slow ones turn less


@inlined
def stops_in(stops: Record | None) -> Stops | None:
    """`Stops` from a record with the same fields. An arm without joint limits has None."""
    return stops if stops is None else Stops(view(stops.lower), view(stops.upper), view(stops.ease))


@inlined
def narrowed(stops: Stops | None, q: Vector, radius: float) -> Any:
    """The limits, and no more than `radius` from q."""
    if stops is None:
        return None
    return Stops(maximum(stops.lower, q - radius), minimum(stops.upper, q + radius), stops.ease)


@inlined
def random_pose(stops: Stops, key: Integer) -> Vector:
    pose = zeros_like(stops.lower)
    for i in range(len(pose)):
        pose[i] = uniform(key, i, stops.lower[i], stops.upper[i])
    return pose


@inlined
def _same_pose(chain: Any, goal: Vector, q: Vector) -> Vector:
    return copy(q)


@inlined
def _unchanged(chain: Any, vector: Vector, _: Any) -> Vector:
    return copy(vector)


@inlined
def _least_motion(jacobian: Matrix, change: Vector, floor: float) -> Vector:
    gram = jacobian @ transposed(jacobian)
    add_to_diagonal(gram, 0.25 * (change @ change) + floor)
    return solved(gram, change) @ jacobian


# Shortcuts that a planar arm has. On a spatial one they change nothing.
# (chain, goal, q): a pose near q that meets the goal, ignoring the joint limits.
_project = by_kind(planar.project_onto_target, _same_pose)
least_turning = by_kind(planar.least_turning, _same_pose)
# (chain, q, goal): an initial guess for the solution whose elbow bends the other way.
other_elbow = by_kind(planar.mirrored, _unchanged)
# (chain, point, margin): the nearest point that lies `margin` arm lengths inside the workspace.
within_workspace = by_kind(planar.within_ring, _unchanged)

# (J, Δx, floor): damped least squares, Jᵀ·(J·Jᵀ + λ·I)⁻¹·Δx. λ is `floor`, and grows with Δx, which
# keeps the result within about a radian.
least_motion = overloaded(has_length(2), planar.least_motion, _least_motion)


@compiled
def inverse_kinematics(
    chain: Any, goal: Vector, q0: Vector, stops: Stops | None, slack: float
) -> Vector:
    """A solution near `q0`, with no stop on the way. For a goal out of reach, the closest pose.

    `slack` is a relative tolerance. Far from `q0`, the null-space steps end once a step or its gain
    is smaller than that.
    """
    best = nearest_solution(chain, goal, q0, q0, stops, slack)
    least = _pose_cost(chain, goal, q0, best, stops)
    if _is_planar(goal) and least > _NEAR_ENOUGH**2:
        other = nearest_solution(chain, goal, q0, other_elbow(chain, best, goal), stops, slack)
        # The margin keeps rounding from choosing between two solutions that are equally near.
        if _pose_cost(chain, goal, q0, other, stops) < least - 1e-9:
            assign(best, other)
    if stops is not None:
        _try_other_starts(chain, goal, q0, best, stops)
    return best


@inlined
def any_solution(chain: Any, goal: Vector, seed: Vector, stops: Stops | None) -> Vector:
    """A pose that is close to `seed`. It may miss the goal, or lie beyond the joint limits."""
    pose = _project(chain, goal, seed)
    if stops is not None and not _is_planar(goal):
        solve_within_limits(chain, goal, pose, stops)
    return pose


@inlined
def _ease(stops: Stops | None, like: Vector) -> Vector:
    return zeros_like(like) + 1.0 if stops is None else stops.ease


@inlined
def eased_motion(jacobian: Matrix, ease: Vector, change: Vector, floor: float) -> Vector:
    weighted = copy(jacobian)
    for row in range(len(weighted)):
        weighted[row] *= ease
    return ease * least_motion(weighted, change, floor)


@inlined
def _is_planar(goal: Vector) -> bool:
    return len(goal) == 2


@inlined
def shortest_turn(start: Vector, end: Vector, stops: Stops | None) -> Vector:
    """Each joint's turn from `start` to `end`: the short way round, unless a stop blocks that."""
    short = wrap(end - start)
    if stops is None:
        return short
    past = _limit_violation(start + short, stops)
    long = short - math.tau * (less(0.0, past) - less(past, 0.0))
    return select(less(abs(_limit_violation(start + long, stops)), abs(past)), long, short)


@inlined
def _limit_violation(q: Vector, stops: Stops) -> Vector:
    return q - clip(q, stops.lower, stops.upper)


@inlined
def _pose_cost(chain: Any, goal: Vector, q0: Vector, pose: Vector, stops: Stops | None) -> float:
    """The squared distance from `q0`. Where a pose can miss the goal, that adds a large penalty."""
    turn = (pose - q0) / _ease(stops, q0)
    squared = turn @ turn
    if stops is not None:
        squared += _ERROR_WEIGHT * maximum(miss(chain, goal, pose), 0.0)
    return squared


@compiled
def miss(chain: Any, goal: Vector, pose: Vector) -> float:
    """Arm lengths by which the pose misses the goal. At most 0 if it counts as meeting it."""
    gap = goals.error(goal, chain, pose)
    tolerance = _ON_TARGET if _is_planar(goal) else _NEARLY_ON_TARGET
    return math.sqrt(gap @ gap) / reach(chain) - tolerance


@compiled
def nearest_solution(
    chain: Any, goal: Vector, q0: Vector, seed: Vector, stops: Stops | None, slack: float
) -> Vector:
    """From `seed`, take null-space steps to the solution that is locally nearest to `q0`."""
    best = copy(seed)
    least = math.inf
    step_size = 1.0
    floor = 1e-12 * reach(chain) * reach(chain)
    for iteration in range(_NULL_SPACE_STEPS + 1 if len(q0) > min(len(goal), 6) else 1):
        start = copy(best)
        if iteration:
            back = q0 - best
            jacobian = goals.error_and_jacobian(goal, chain, best)[1]
            # Without the closed form, a step that left the goal would be slow to undo. A small
            # change is hardly damped.
            scale = 1.0 if _is_planar(goal) else 1e-6
            ease = _ease(stops, q0)
            undone = eased_motion(jacobian, ease, scale * (jacobian @ back), floor) / scale
            null_step = step_size * (back - undone)
            if largest(null_step) < 1e-6 + slack * maximum(largest(back) - _NEAR, 0.0):
                break
            start += null_step
        candidate = q0 + shortest_turn(q0, _project(chain, goal, start), stops)
        if stops is not None:
            solve_within_limits(chain, goal, candidate, stops)
        cost = _pose_cost(chain, goal, q0, candidate, stops)
        settled = abs(cost - least) < 0.3 * slack * (cost - _NEAR * _NEAR)
        if cost < least or not iteration:
            best = candidate
            least = cost
        else:
            step_size *= 0.4
        if settled:
            break
    return best


@compiled
def solve_within_limits(chain: Any, goal: Vector, q: Vector, stops: Stops) -> None:
    """Levenberg-Marquardt on `q`, in place. A joint that presses on its stop is left out of a step.

    Without damping, it would oscillate about the nearest pose to a goal that is out of reach.
    """
    assign(q, clip(q, stops.lower, stops.upper))
    size = reach(chain)
    floor = 1e-12
    gap, jacobian = goals.error_and_jacobian(goal, chain, q)
    error = math.sqrt(gap @ gap) / size
    for _ in range(_NEWTON_STEPS):
        step = eased_motion(jacobian, stops.ease, -gap, floor * size * size)
        ease = copy(stops.ease)
        for i in range(len(q)):
            if (q[i] <= stops.lower[i] and step[i] < 0) or (q[i] >= stops.upper[i] and step[i] > 0):
                ease[i] = 0.0
        if not smallest(ease):
            assign(step, eased_motion(jacobian, ease, -gap, floor * size * size))
        trial = clip(q + step, stops.lower, stops.upper)
        trial_gap, trial_jacobian = goals.error_and_jacobian(goal, chain, trial)
        trial_error = math.sqrt(trial_gap @ trial_gap) / size
        moved = largest(trial - q)
        if trial_error < error:
            assign(q, trial)
            assign(gap, trial_gap)
            assign(jacobian, trial_jacobian)
            error = trial_error
            floor = maximum(0.5 * floor, 1e-12)
        else:
            floor = maximum(4.0 * floor, 0.05 * error)
        if moved < 1e-3 * _ON_TARGET + 1e-5 * error or error < 1e-3 * _ON_TARGET:
            break


@inlined
def _try_other_starts(chain: Any, goal: Vector, q0: Vector, best: Vector, stops: Stops) -> None:
    """While `best` misses the goal, restart from random poses within the joint limits.

    A spatial arm has many branches of solutions, so its first starts lie near `q0`.
    """
    missed = miss(chain, goal, best)
    for start in range(_RANDOM_STARTS):
        if missed <= 0:
            break
        radius = math.tau if _is_planar(goal) else 0.5 + 0.1 * start
        seed = random_pose(narrowed(stops, q0, radius), start)
        solve_within_limits(chain, goal, seed, stops)
        assign(seed, clip(q0 + shortest_turn(q0, seed, stops), stops.lower, stops.upper))
        now_missed = miss(chain, goal, seed)
        if missed - now_missed > 1e3 * _ON_TARGET or now_missed <= 0:
            assign(best, seed)
            missed = now_missed
