"""A batch of reach episodes: the state and the checks that every environment shares."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from arm_envs import checks
from arm_envs.compiled.jit import Array, entry_point, record
from arm_envs.mechanics.arm import Arm
from arm_envs.mechanics.parameters import time_step
from arm_envs.mechanics.stiffness import require_stable
from arm_envs.registration import DT
from arm_envs.task import kernels, reach
from arm_envs.task.disturbances import Disturbances, as_disturbances, kernel_fields
from arm_envs.task.threads import call_helpers, helpers_for

NO_LIMIT = 2**62
_NO_COUNTERS = np.zeros(0, np.int64)


class DivergedError(ValueError):
    """An arm moved too fast for its time step."""

    row = 0


class Simulation:
    """`rows` episodes of one task. The keywords are the environments' own."""

    def __init__(
        self,
        arm: Arm,
        rows: int,
        max_steps: int = NO_LIMIT,
        threads: int = 1,
        /,
        *,
        reward: str = "dense",
        dt: float = DT,
        substeps: int = 2,
        tolerance: float = 0.01,
        disturbances: Disturbances | Mapping[str, Any] | None = None,
    ) -> None:
        self.arm, self.rows, self.num_threads = arm, rows, threads
        self.max_episode_steps = None if max_steps == NO_LIMIT else max_steps
        self.dt, self.substeps = time_step(dt, substeps)
        self.tolerance = checks.number("tolerance", tolerance, 0, above=True)
        self.disturbances = as_disturbances(disturbances)
        self.reward = checks.choice("reward", reward, ("dense", "sparse"))
        require_stable(arm, self.dt, self.substeps)

        inner_radius, outer_radius = reach.target_radii(arm)
        self.task = record(
            arm=arm._record[0],
            dt=self.dt,
            substeps=self.substeps,
            max_steps=max_steps,
            tolerance=self.tolerance,
            sparse=reward == "sparse",
            reward_scale=reach.reward_scale(arm),
            inner_radius=inner_radius,
            outer_radius=outer_radius,
            **kernel_fields(self.disturbances, self.dt),
        )
        n, delay = arm.n_links, self.disturbances.delay
        self.episodes = np.zeros(rows, kernels.episode_type(n))
        self.episodes["key"] = np.random.default_rng().integers(2**63, size=rows)
        self.actions = np.zeros((rows, n))
        self.started = False
        self._next_episodes = np.zeros_like(self.episodes)
        self._queue = np.zeros((rows, (delay + 1) * n if delay else 0))
        self._observation_shape = (rows, reach.observation_size(n))
        self._step_kernel: Any = None
        self._helpers = helpers_for(rows, threads)

    def reset(
        self,
        rows: Array,
        seed: int | Sequence[int | None] | None,
        options: Mapping[str, Any] | None,
        by_row: Sequence[Mapping[str, Any] | None] = (),
    ) -> None:
        """Begin new episodes in `rows`. Row i takes the seed `seed + i`, or `seed[i]`.

        `options` are for all of `rows`, and `by_row` has options for each.
        """
        if len(by_row) not in (0, len(rows)):
            raise ValueError(f"options must be a dict or a list of {len(rows)}; got {len(by_row)}")
        given = []
        for where, chosen in [(rows, options), *zip(rows, by_row, strict=False)]:
            if chosen:
                checks.known("reset option", chosen, ("q", "dq", "target"))
                given += [
                    (name, where, self._checked(name, chosen[name])[where]) for name in chosen
                ]
        if seed is not None:
            seeded, keys = self._keys(seed)
            self.episodes["key"][rows[seeded[rows]]] = keys[rows[seeded[rows]]]
        kernels.restart(self.task, self.episodes, rows)
        for name, where, value in given:
            self.episodes[name][where] = value
        self.started = True

    def look(self, rows: Array | None = None, into: Array | None = None) -> tuple[Array, Array]:
        """Observations and distances as they are now. Only `rows` of either are written."""
        observations = np.empty(self._observation_shape, np.float32) if into is None else into
        distances = np.zeros(self.rows)
        rows = np.arange(self.rows) if rows is None else rows
        kernels.look(self.task, self.episodes, rows, observations, distances)
        return observations, distances

    def new_outputs(self) -> tuple[Array, Array, Array]:
        """Room for a step's observations, and for `kernels`' scores and flags."""
        observations = np.empty(self._observation_shape, np.float32)
        return observations, np.empty((4, self.rows)), np.empty((2, self.rows), bool)

    def step(self, outputs: tuple[Array, Array, Array]) -> None:
        """Apply `self.actions`, and fill in `outputs`, which came from `new_outputs`."""
        # New counters each time, since a late helper may yet look at the last ones.
        counters = np.zeros(kernels.COUNTERS, np.int64) if self._helpers else _NO_COUNTERS
        before, after = self.episodes, self._next_episodes
        arguments = self.task, before, after, self._queue, self.actions, *outputs, counters, True
        if self._step_kernel is None:
            self._step_kernel = entry_point(kernels.step, *arguments)
        if self._helpers:
            call_helpers(self._helpers, self._step_kernel, (*arguments[:-1], False))
        failed = self._step_kernel(*arguments)
        if failed != kernels.ALL_WELL:
            raise self._failure(failed)
        self.episodes, self._next_episodes = after, before

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_step_kernel": None}

    def loads(self, row: int) -> tuple[float, float, float]:
        """A row's payload in kg, and the x and y of the force on its hand in N."""
        return kernels.loads(self.task, self.episodes, row)

    def set(self, name: str, value: Any) -> None:
        """Overwrite q, dq, target or force in every row."""
        self.episodes[name] = self._checked(name, value)
        if name == "force":
            self.task["loaded"] = True

    def _checked(self, name: str, value: Any) -> Array:
        length = self.episodes[name].shape[1]
        limit = {"dq": reach.MAX_SPEED, "target": reach.MAX_TARGET * self.arm.reach}.get(name, 1e12)
        array = checks.vectors(name, value, length, limit)
        if array.shape not in ((length,), (self.rows, length)):
            shapes = f"({length},)" + (f" or ({self.rows}, {length})" if self.rows > 1 else "")
            raise ValueError(f"{name} must have the shape {shapes}; got {array.shape}")
        return np.broadcast_to(array, (self.rows, length))

    def _keys(self, seed: Any) -> tuple[Array, Array]:
        """Which rows get a seed, and the seeds. They count modulo 2⁶⁴."""
        if not isinstance(seed, Sequence | np.ndarray):
            return np.ones(self.rows, bool), _key(seed) + np.arange(self.rows, dtype=np.uint64)
        if len(seed) != self.rows:
            raise ValueError(f"seed must be one number or a list of {self.rows}; got {len(seed)}")
        keys = [_key(0 if each is None else each) for each in seed]
        return np.array([each is not None for each in seed]), np.array(keys)

    def _failure(self, failed: int) -> ValueError:
        nan_rows = np.flatnonzero(np.isnan(self.actions).any(axis=1))
        row = nan_rows[0] if len(nan_rows) else failed
        where = f" in row {row}" if self.rows > 1 else ""
        if len(nan_rows):
            return ValueError(
                f"The action{where} contains NaN: {self.actions[row]}. Nothing was advanced"
            )
        error = DivergedError(
            f"The motion{where} diverged, or passed {reach.MAX_SPEED:g} rad/s, with dt={self.dt:g} "
            f"and substeps={self.substeps}. Raise substeps, or give the arm more damping or "
            "armature. Nothing was advanced"
        )
        error.row = failed
        return error


def _key(seed: Any) -> np.uint64:
    if isinstance(seed, bool) or not isinstance(seed, int | np.integer) or seed < 0:
        raise ValueError(f"seed must be a whole number, 0 or more; got {seed!r}")
    return np.uint64(int(seed) % 2**64)
