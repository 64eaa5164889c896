"""One call's planning problem, as every cost is given it."""

from typing import NamedTuple

from agents.model_based import feedforward
from agents.model_based.model import Model, Situation
from arm_envs.compiled.jit import Record, Vector, inlined


class Objective(NamedTuple):
    model: Model
    options: Record
    now: Situation
    goal: Vector  # the target, or as near to it as the hand can get
    goals: feedforward.Path | None  # likewise, of a target that moves
    pose: Vector  # one that meets the goal, if the planner needs one, and else q
    is_held: bool  # the distance is measured to `pose` in the joints, and not at the hand


@inlined
def target_after(objective: Objective, t: int) -> Vector:
    """Where the target is after step t of the plan, counted from 0."""
    now = objective.now
    return feedforward.target_at(now.path, now.target, (t + 1) * objective.options.pace)


@inlined
def goal_after(objective: Objective, t: int) -> Vector:
    return feedforward.target_at(objective.goals, objective.goal, (t + 1) * objective.options.pace)
