"""How soon an episode could settle if nothing but the joints' speed limits held it back.

From the start q₀, a pose q takes at least T(q) = max |q - q₀| / speed_limit. The bound is the least
T over the poses within the joint limits whose hand is within the tolerance of the target. That
problem is not convex, so SLSQP solves it from a few guesses, and may miss a quicker solution.
"""

import functools

import numpy as np
from scipy.optimize import minimize

from arm_envs.compiled.jit import Array, Floats, kernel, record
from arm_envs.compiled.small import join, load, store, view
from arm_envs.mechanics import goals
from arm_envs.mechanics.serial_arm import SerialArm
from arm_envs.task.pose import ANGLE_TOLERANCE
from benchmarks.common.tasks import TaskSetup

MOST_EPISODES = 1000  # over which the mean is taken
_SLACK = 1.01  # of the tolerance: a solution may be this far out


@functools.lru_cache(maxsize=4)  # the rows of a table share it
def mean_settle_bound(task: TaskSetup, seed: int, episodes: int) -> float:
    """In s, for the episodes from `seed` on, of a task whose target stands still."""
    task.reset(env := task.make_vec(min(episodes, MOST_EPISODES)), seed)
    is_pose = "orientation" in task.definition.options
    wanted = np.hstack([env.target, env.orientation]) if is_pose else env.target
    pairs = zip(map(tuple, env.q), map(tuple, wanted), strict=True)
    return float(np.mean([settle_bound(task.arm, *pair, env.tolerance) for pair in pairs]))


@functools.lru_cache(maxsize=2 * MOST_EPISODES)  # scenarios share their starts and targets
def settle_bound(
    arm: SerialArm, start: tuple[float, ...], goal: tuple[float, ...], tolerance: float
) -> float:
    """In s, for a point or a pose as in `goals`. It is 0 if no solution is found."""
    q0 = np.array(start)
    settings = record(arm=arm.record[0], goal=np.array(goal))
    arc = ANGLE_TOLERANCE * goals.ARC_RADIUS * arm.reach
    radii = np.array([tolerance, arc] if len(goal) == goals.POSE else [tolerance])
    # The unknowns are x = (q, T), with |q - q₀| ≤ T·speed_limit and the hand within tolerance.
    rates = np.diag(1 / arm.speed_limit)
    speed_rows = np.c_[np.vstack([-rates, rates]), np.ones(2 * len(q0))]
    origin = np.append(q0, 0.0)
    by_time = np.eye(len(origin))[-1]

    def time(q: Floats) -> float:
        return np.abs(rates @ (q - q0)).max()

    def distances(x: Floats) -> tuple[Floats, Floats]:
        """The size of the error in position, and in any orientation, and their slopes by x."""
        values = np.zeros((len(radii), arm.dimensions, len(q0) + 2))
        _error_and_jacobian(settings, np.array(x), values.reshape(-1, values.shape[-1]))
        errors = values[..., :1]
        sizes = np.linalg.norm(errors, axis=1) + 1e-12
        return sizes[:, 0], np.sum(errors * values[..., 1:], axis=1) / sizes

    constraints = {
        "type": "ineq",
        "fun": lambda x: np.append(speed_rows @ (x - origin), radii - distances(x)[0]),
        "jac": lambda x: np.vstack([speed_rows, -distances(x)[1]]),
    }
    poses: list[Floats] = []
    orientation = [goal[3:]] if len(goal) == goals.POSE else []
    for guess in q0, *arm.inverse_kinematics(goal[:3], [q0, arm.home], *orientation):
        found = minimize(
            lambda x: x[-1],
            np.append(guess, time(guess)),
            jac=lambda _: by_time,
            method="SLSQP",
            bounds=[*zip(arm.min_angle, arm.max_angle, strict=True), (0.0, np.inf)],
            constraints=constraints,
            options={"ftol": 1e-6, "maxiter": 60},
        )
        poses += guess, found.x[:-1]
    return min((time(q) for q in poses if (distances(q)[0] <= _SLACK * radii).all()), default=0.0)


@kernel
def _error_and_jacobian(settings: Array, x: Array, rows: Array) -> None:
    arm = settings[0].arm
    q = load(x, 0, view(arm.lengths))
    error, jacobian = goals.error_and_jacobian(view(settings[0].goal), arm, q)
    for i in range(len(error)):
        store(rows[i], 0, join(error[i], jacobian[i]))
