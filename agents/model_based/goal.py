"""The goal as an error and its Jacobian, for a law that works at the hand."""

from agents.model_based.model import Model
from arm_envs.compiled.jit import Matrix, Vector, inlined
from arm_envs.mechanics import goals


@inlined
def goal_error_and_jacobian(model: Model, goal: Vector, q: Vector) -> tuple[Vector, Matrix]:
    """e in m, from the goal to the hand, and J = ∂e/∂q. `goals` has more for points and poses."""
    return goals.error_and_jacobian(goal, model.chain, q)
