"""Solutions of the inverse kinematics that touch nothing, from eight random seeds at a time."""

import math

from agents.model_based.model import Model
from arm_envs.compiled.jit import Integer, Matrix, Real, Vector, compiled, inlined
from arm_envs.compiled.lanes import WIDTH, any_lane, lane, less, select, spread, sqrt
from arm_envs.compiled.random_streams import subkey, uniform
from arm_envs.compiled.small import (
    assign,
    clip,
    in_lane,
    join,
    largest,
    set_lane,
    zero_matrix,
    zeros_like,
)
from arm_envs.mechanics import collision, goals
from arm_envs.mechanics.collision import Obstacles
from arm_envs.mechanics.inverse_kinematics import (
    Stops,
    eased_motion,
    narrowed,
    random_pose,
    shortest_turn,
)

KEPT = 8  # solutions
OUT_OF_REACH = -1

_SEEDS = 48
_WORSE = 0.25  # rad: at first, no pose that much worse than the best is kept
_CHANCE = 4.0  # rad
_STEPS = 14  # of Newton's method
_SLIDES = 12  # steps toward the start, along the self-motions
_ON_TARGET = 1e-4  # arm lengths
_LEAST_ROOM = 5e-4  # arm lengths, for the error of tracking
_ALIKE = 0.15  # rad
_CRAMPED = 1.0  # rad of turning that are worth the whole margin


@inlined
def search_range(stops: Stops | None, q: Vector) -> Stops:
    """The joint limits, and no more than a turn from q."""
    if stops is None:
        return Stops(q - math.tau, q + math.tau, zeros_like(q) + 1.0)
    return narrowed(stops, q, math.tau)


@compiled
def free_poses(
    model: Model,
    obstacles: Obstacles | None,
    target: Vector,
    q: Vector,
    margin: float,
    level: int,
    key: Integer,
) -> tuple[Matrix, int]:
    """The best `KEPT`, in order; and how many there are, or OUT_OF_REACH if none meets the target.

    A good one is soon reached from q, and keeps the margin. Each `level` above 0 doubles the
    seeds and leaves more to chance, and from level 2 on joints may go the long way round.
    """
    stops = search_range(model.stops, q)
    best = zero_matrix(KEPT, q)
    costs = join(zero_matrix(KEPT, join(0.0))) + math.inf
    count = OUT_OF_REACH
    goes_round = level > 1
    for first in range(0, _SEEDS << level, WIDTH):
        poses = spread(q)
        for k in range(WIDTH):
            radius = min(0.25 * (first + k), math.tau if goes_round else math.pi)
            set_lane(poses, k, random_pose(narrowed(stops, q, radius), subkey(key, first + k)))
        # Each is offered as it is found, and again after it has slid toward q.
        for slides in (0, _SLIDES):
            meets = _solve(model, target, q, stops, poses, slides)
            if not any_lane(meets):
                break
            if not goes_round:
                assign(poses, q + shortest_turn(q, poses, stops))
            count = max(count, 0)
            turns = (poses - q) / stops.ease
            cost = largest(turns) + 0.1 * sqrt(turns @ turns)
            least = _LEAST_ROOM * model.reach
            meets *= less(-1e-12, collision.clearance(model.chain, obstacles, poses, least, 0.0))
            if not any_lane(meets):
                continue
            cost -= collision.clearance(model.chain, obstacles, poses, margin, 0.0) * (
                _CRAMPED / (margin + 1e-9)
            )
            for k in range(WIDTH):
                if lane(meets, k):
                    luck = uniform(key, first + k, 0.0, _CHANCE * level)
                    count = _offer(best, costs, count, in_lane(poses, k), lane(cost, k) + luck)
    while count > 1 and costs[count - 1] > costs[0] + _WORSE and not level:
        count -= 1
    return best, count


@inlined
def _solve(
    model: Model, target: Vector, q: Vector, stops: Stops, poses: Vector, slides: int
) -> Real:
    """Damped least squares on `poses`, in place. Returns a flag for those that meet the target."""
    ease = spread(stops.ease)
    meets = spread(0.0)
    steps = max(_STEPS, slides + 5)
    for step in range(steps + 1):
        gap, jacobian = goals.error_and_jacobian(target, model.chain, poses)
        meets = less(gap @ gap, (_ON_TARGET * model.reach) ** 2)
        if step == steps:
            break
        # The joints that have the longest way take the most pull, as those decide the time.
        back = (q - poses) / stops.ease
        share = back / (largest(back) + 1e-9)
        pull = ease * clip(back, -1.0, 1.0) * (0.05 + 0.6 * (share * share) * (share * share))
        floor = 1e-6 * model.reach**2
        moved = poses + eased_motion(jacobian, ease, -gap, floor)
        if step < slides:  # a small change is hardly damped
            moved += pull - 1e3 * eased_motion(jacobian, ease, 1e-3 * (jacobian @ pull), floor)
        assign(poses, clip(moved, stops.lower, stops.upper))
        assign(ease, select(abs(moved - poses), 0.0, stops.ease))  # at its stop, it sits out a step
    return meets


@inlined
def _offer(best: Matrix, costs: Vector, count: int, pose: Vector, cost: float) -> int:
    """Put a pose in its place by cost. It replaces the worst, or a worse one that is alike."""
    place = min(count, KEPT - 1)
    for i in range(count):
        if largest(best[i] - pose) < _ALIKE:
            place = i
    if not cost < costs[place]:
        return count
    count = max(count, place + 1)
    while place and cost < costs[place - 1]:
        best[place] = best[place - 1]
        costs[place] = costs[place - 1]
        place -= 1
    best[place] = pose
    costs[place] = cost
    return count
