"""The one interface through which every planner sees the cost of a step of its plan.

Behind it is `residuals` for a user's `Task` or `cost=f`, and otherwise `reaching`. Which one is
decided at compile time, by the fields of the options. `constraints` adds its penalties to either.
"""

from typing import Any

from agents.planning import constraints, reaching, residuals
from agents.planning.objective import Objective
from agents.solvers.ilqr import Expansion
from arm_envs.compiled.jit import Real, Record, Vector, inlined
from arm_envs.compiled.small import optional


@inlined
def step_cost(
    objective: Objective, q: Vector, dq: Vector, u: Vector, last_u: Vector, t: int, count: int
) -> Real:
    """Of the torque u in step t and of the state after it, in the first `count` SIMD lanes."""
    options = objective.options
    own, coasting = optional(options, "residuals"), optional(options, "coasting")
    return _step_cost(own, coasting, objective, q, dq, u, last_u, t, count)


@inlined
def expand(
    objective: Objective, q: Vector, dq: Vector, u: Vector, last_u: Any, t: int, into: Expansion
) -> bool:
    """Add `step_cost`'s gradient, and a Gauss-Newton Hessian, which is never indefinite.

    Returns whether it has terms that mix the state and the torque.
    """
    return _expand(optional(objective.options, "residuals"), objective, q, dq, u, last_u, t, into)


@inlined
def steers_to_target(options: Record) -> bool:
    """Whether a plan is good just if it ends on the target. A user's cost may want anything."""
    return optional(options, "residuals") is None


@inlined
def _step_cost(
    own: Record | None,
    coasting: Record | None,
    objective: Objective,
    q: Vector,
    dq: Vector,
    u: Vector,
    last_u: Vector,
    t: int,
    count: int,
) -> Real:
    if own is not None:
        cost = residuals.summed_squares(objective, q, dq, u, last_u, t, count)
        return cost + own.scale * constraints.penalty(objective, q, dq)
    if coasting is not None:
        return reaching.after_coasting(objective, q, dq)
    return reaching.step_cost(objective, q, dq, u, t) + constraints.penalty(objective, q, dq)


@inlined
def _expand(
    own: Record | None,
    objective: Objective,
    q: Vector,
    dq: Vector,
    u: Vector,
    last_u: Any,
    t: int,
    into: Expansion,
) -> bool:
    if own is None:
        reaching.expand(objective, q, dq, u, t, into)
        constraints.expand(objective, q, dq, 1.0, into)
        return False
    residuals.expand(objective, q, dq, u, last_u, t, into)
    constraints.expand(objective, q, dq, own.scale, into)
    return True
