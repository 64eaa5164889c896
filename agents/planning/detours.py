"""A detour around the obstacles, found by sampling, as a planner's initial guess.

Planners improve a motion bit by bit, so by themselves they stay behind the first circle that they
meet. A detour is `circles.on_curve`, to any pose on the target, with any joint going the long way.
"""

import math
from typing import NamedTuple

from agents.model_based.limits import share_of_speed_limit
from agents.model_based.model import Model
from agents.planning.objective import Objective
from arm_envs.compiled.jit import Integer, Matrix, Vector, compiled, inlined
from arm_envs.compiled.lanes import WIDTH, counting, least_lane, maximum, minimum
from arm_envs.compiled.random_streams import subkey, uniform
from arm_envs.compiled.small import assign, clip, copy, view
from arm_envs.mechanics import chain
from arm_envs.mechanics import inverse_kinematics as inverse
from arm_envs.mechanics.inverse_kinematics import shortest_turn
from arm_envs.task import circles

_POSES = 32
_AMPLE_CLEARANCE = 0.06  # arm lengths: a detour that keeps this clear is judged by its length alone
_CLEARANCE_WEIGHT = 100.0  # rad of length that are worth an arm length of clearance
_DETOUR = 8.0  # rad by which `via` may lie aside, shared among the joints
_PEAK_SPEED = 1.5  # of `along`, as a multiple of the mean
_LONG_WAY = 0.25  # the chance of it, for each of the first two joints


class Detour(NamedTuple):
    via: Vector
    pose: Vector


@inlined
def straight(q: Vector, pose: Vector) -> Detour:
    return Detour(0.5 * (q + pose), pose)


@inlined
def find_detour(
    found: Matrix | None, objective: Objective, pose: Vector, key: Integer, tries: int
) -> Detour:
    """The best of so many tries, of which the first goes straight to `pose`."""
    via, end = straight(objective.now.q, pose)
    if found is not None:
        _search(objective, key, tries, via, end)
    return Detour(via, end)


@compiled
def _search(
    objective: Objective, key: Integer, tries: int, best_via: Vector, best_end: Vector
) -> None:
    """The first tries are drawn anywhere, and the rest ever nearer to the best so far."""
    q = objective.now.q
    stops = objective.model.stops
    lower = view(objective.options.lower_stops)
    upper = view(objective.options.upper_stops)
    least = _detour_cost(objective, best_via, best_end, math.inf)
    via = copy(q)
    end = copy(q)
    turn = math.pi * minimum(3.0 / len(q), 1.0)
    for attempt in range(tries):
        draws = subkey(key, attempt)
        spread = minimum(3.0 * (1.0 - attempt / tries), 1.0)
        for j in range(len(q)):
            end[j] = best_end[j] + spread * turn * uniform(draws, 2 * j, -1.0, 1.0)
            via[j] = spread * uniform(draws, 2 * j + 1, -_DETOUR, _DETOUR) / len(q)
        assign(end, inverse.any_solution(objective.model.chain, objective.goal, end, stops))
        if spread < 1.0:
            assign(end, best_end + shortest_turn(best_end, end, stops))
            assign(via, best_via + 0.5 * (via + end - best_end))
        else:
            assign(end, q + shortest_turn(q, end, stops))
            for j in range(objective.options.long_ways):
                if uniform(draws, -1 - j, 0.0, 1.0) < _LONG_WAY:
                    end[j] -= math.copysign(math.tau, end[j] - q[j])
            assign(via, 0.5 * (q + end) + via)
        assign(via, clip(via, lower, upper))
        past = end - clip(end, lower, upper)
        misses = (
            len(objective.goal) > 2 and inverse.miss(objective.model.chain, objective.goal, end) > 0
        )
        cost = math.inf if past @ past or misses else _detour_cost(objective, via, end, least)
        if cost < least:
            least = cost
            assign(best_via, via)
            assign(best_end, end)


@inlined
def length_of(model: Model, q: Vector, detour: Detour) -> float:
    """In rad: nearly the root mean square of what each link turns."""
    first = chain.link_motion(model.chain, detour.via - q)
    last = chain.link_motion(model.chain, detour.pose - detour.via)
    both = (
        math.sqrt(first @ first)
        + math.sqrt(last @ last)
        + math.sqrt((first + last) @ (first + last))
    )
    return 0.5 * both / math.sqrt(len(q))


@inlined
def duration_of(objective: Objective, detour: Detour) -> float:
    """Seconds in which the motors can do it with some ease."""
    model = objective.model
    options = objective.options
    q = objective.now.q
    eased = (0.3 + 1.3 * math.sqrt(length_of(model, q, detour))) * float(options.way_time)
    travel = abs(detour.via - q) + abs(detour.pose - detour.via)
    return max(eased, _PEAK_SPEED * share_of_speed_limit(model.speed_limit, travel))


@inlined
def _detour_cost(objective: Objective, via: Vector, end: Vector, to_beat: float) -> float:
    """Length plus a penalty, given up once over `to_beat`. Near the start, less room will do."""
    q = objective.now.q
    model = objective.model
    found = objective.now.circles
    cost = length_of(model, q, Detour(via, end))
    worst = 0.0
    for first in range(0, _POSES, WIDTH):
        if cost + _CLEARANCE_WEIGHT * worst >= to_beat:
            break
        # Each pass looks at poses from all along the way, so that most ways fail in the first.
        share = (counting(0) * (_POSES // WIDTH) + (_POSES - WIDTH - first) // WIDTH + 1.0) / _POSES
        links = circles.links_of(model.chain, circles.on_curve(q, via, end, share))
        gaps = circles.clearance(links, found) / model.reach
        wanted = _AMPLE_CLEARANCE * minimum(0.3 + 4.0 * share, 1.0)
        worst = maximum(-least_lane(gaps - wanted + 3.0 * minimum(gaps - 0.01, 0.0)), worst)
    return cost + _CLEARANCE_WEIGHT * worst


@inlined
def along(q: Vector, detour: Detour, time: float, duration: float) -> tuple[Vector, Vector, Vector]:
    """The pose, speed and acceleration of an arm that takes so long, from rest to rest."""
    x = minimum(time / duration, 1.0)
    share = x * x * (3.0 - 2.0 * x)
    rate = 6.0 * x * (1.0 - x) / duration
    change = (6.0 - 12.0 * x) / (duration * duration) if x < 1.0 else 0.0
    slope = 2.0 * ((1.0 - share) * (detour.via - q) + share * (detour.pose - detour.via))
    pose = circles.on_curve(q, detour.via, detour.pose, share)
    bend = 2.0 * (q + detour.pose - 2.0 * detour.via)
    return pose, rate * slope, change * slope + rate * rate * bend
