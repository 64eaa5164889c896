"""Simulating an arm under each window's logged torques, eight windows at a time."""

import functools
import math

import numpy as np

from arm_envs import Arm
from arm_envs.compiled.jit import Array, Floats, kernel
from arm_envs.compiled.lanes import WIDTH, lanes_for
from arm_envs.compiled.small import join, load_rows, store_rows, view, zeros_like
from arm_envs.mechanics import dynamics, friction_and_limits
from arm_envs.mechanics.stiffness import substeps_needed
from benchmarks.identification.windows import Windows, mean_torques

_LONGEST_STEP = 0.0075  # s
_MOST_SUBSTEPS = 50
_DIVERGED = 1e3  # rad or rad/s: the error of a window that diverged


class Replay:
    """A simulator whose steps are short enough for arms up to twice as stiff as `like`."""

    def __init__(self, windows: Windows, like: Arm) -> None:
        steps = np.diff(windows.time)
        step = float(np.quantile(steps[steps > 0], 0.95))
        substeps = max(math.ceil(step / _LONGEST_STEP), substeps_needed(like, 2 * step))
        self.windows, self._substeps = windows, min(substeps, _MOST_SUBSTEPS)
        self._steps = np.repeat(steps / self._substeps, self._substeps, axis=1)
        time = np.cumsum(np.column_stack([windows.time[:, 0], self._steps]), axis=1)
        self._torques = functools.lru_cache(2)(
            lambda latency: mean_torques(windows.timeline, time - latency)
        )

    def errors(self, arm: Arm, latency: float = 0.0, corrections: Floats | None = None) -> Floats:
        """Simulated minus measured states, (windows, points, 2n).

        `corrections`, (windows, 2 + k, n), are added to the start's q and q̇, and then to the
        torque in each of k equal parts of the window.
        """
        measured, torques = self.windows.states, self._torques(latency)
        count, states = len(measured), np.empty(measured.shape)
        states[:, 0] = measured[:, 0]
        if corrections is not None:
            states[:, 0] += corrections[:, :2].reshape(count, -1)
        if corrections is not None and (parts := corrections.shape[1] - 2):
            steps = torques.shape[1]
            torques = torques + corrections.take(2 + np.arange(steps) * parts // steps, axis=1)
        flat_torques, flat_states = torques.reshape(count, -1), states.reshape(count, -1)
        _play(arm._record, self._steps, flat_torques, self._substeps, flat_states)
        states -= measured
        return np.fmax(np.fmin(states, _DIVERGED, out=states), -_DIVERGED, out=states)


@kernel
def _play(arms: Array, steps: Array, torques: Array, substeps: int, states: Array) -> None:
    """A row of each array is a window. Its first state is given, and the others are written."""
    arm = arms[0]
    chain, like = dynamics.on_lanes(dynamics.nominal_chain(arm)), view(arm.lengths)
    constraints, n = friction_and_limits.constraints_of(arm, 0.0), len(like)
    for first in range(0, len(states), WIDTH):
        size = lanes_for(len(states) - first)
        q, dq = load_rows(states, first, size, 0, like), load_rows(states, first, size, n, like)
        for step in range(steps.shape[1]):
            h = load_rows(steps, first, size, step, join(0.0))[0]
            u = load_rows(torques, first, size, step * n, like)
            friction_and_limits.advance(chain, constraints, q, dq, u, zeros_like(u), h, None)
            store_rows(states, first, size, 2 * n * (step // substeps + 1), join(q, dq))
