"""How soon an episode could settle if nothing but the joints' speed limits held it back.

From the start q₀, a pose q takes at least T(q) = max |q - q₀| / speed_limit. The bound is the least
T over the poses within the joint limits whose hand is within the tolerance of the target. That
problem is not convex, so SLSQP solves it from a few guesses, and may miss a quicker solution.
"""

import functools
from typing import Any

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
    problem = _Problem(arm, np.array(start), np.array(goal), tolerance)
    q0 = np.array(start)
    guesses = [q0, *arm._solve(np.array(goal), np.array([q0, arm.home]))]
    poses = [pose for guess in guesses for pose in (guess, problem.solve(guess))]
    return min((problem.time(q) for q in poses if problem.is_met(q)), default=0.0)


class _Problem:
    """Minimise T over x = (q, T), with |q - q₀| ≤ T·speed_limit and the hand within tolerance."""

    def __init__(self, arm: SerialArm, start: Floats, goal: Floats, tolerance: float) -> None:
        self._arm = arm
        self._start = start
        self._settings = record(arm=arm.record[0], goal=goal)
        arc = ANGLE_TOLERANCE * goals.ARC_RADIUS * arm.reach
        self._radii = np.array([tolerance, arc] if len(goal) == goals.POSE else [tolerance])
        rates = np.diag(1 / arm.speed_limit)
        ones = np.ones((len(start), 1))
        self._speed_rows = np.block([[-rates, ones], [rates, ones]])

    def time(self, q: Floats) -> float:
        return float(np.abs((q - self._start) / self._arm.speed_limit).max())

    def is_met(self, q: Floats) -> bool:
        return bool((self._distances(q)[0] <= _SLACK * self._radii).all())

    def solve(self, guess: Floats) -> Floats:
        by_time = np.eye(len(guess) + 1)[-1]
        origin = np.append(self._start, 0.0)

        def margins(x: Floats) -> Floats:
            return np.append(self._speed_rows @ (x - origin), self._radii - self._distances(x)[0])

        def slopes(x: Floats) -> Floats:
            return np.vstack([self._speed_rows, -self._distances(x)[1]])

        found: Any = minimize(
            lambda x: x[-1],
            np.append(guess, self.time(guess)),
            jac=lambda _: by_time,
            method="SLSQP",
            bounds=[*zip(self._arm.min_angle, self._arm.max_angle, strict=True), (0.0, np.inf)],
            constraints={"type": "ineq", "fun": margins, "jac": slopes},
            options={"ftol": 1e-6, "maxiter": 60},
        )
        return np.asarray(found.x[:-1])

    def _distances(self, x: Floats) -> tuple[Floats, Floats]:
        """The size of the error in position, and in any orientation, and their slopes by x."""
        values = np.zeros((len(self._radii), self._arm.dimensions, len(self._start) + 2))
        _error_and_jacobian(self._settings, np.array(x), values.reshape(-1, values.shape[-1]))
        errors = values[..., :1]
        jacobians = values[..., 1:]
        sizes = np.sqrt(np.sum(errors**2, axis=1)) + 1e-12
        return sizes[:, 0], np.sum(errors * jacobians, axis=1) / sizes


@kernel
def _error_and_jacobian(settings: Array, x: Array, rows: Array) -> None:
    arm = settings[0].arm
    q = load(x, 0, view(arm.lengths))
    error, jacobian = goals.error_and_jacobian(view(settings[0].goal), arm, q)
    for i in range(len(error)):
        store(rows[i], 0, join(error[i], jacobian[i]))
