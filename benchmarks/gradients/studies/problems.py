"""Costs of any size, for the compiled descent: the controllers' own, and a round bowl."""

from typing import Any

import numpy as np

from agents import SPSA
from agents.controllers.descent import Choice, costs
from agents.controllers.perception import at_face_value
from agents.solvers.descent import Schedule, descend
from arm_envs.compiled.draws import normal_pair, subkey
from arm_envs.compiled.jit import Array, compiled, kernel
from benchmarks.ground.tasks.task import choose_task

_STABILITY = 5.0  # Spall's A
_NEARBY = 0.1  # rad from the pose that is on target: a move that the motors are equal to


@compiled
def _evaluate(arguments: Any, thetas: Array, values: Array) -> None:
    choice, centre, noise, draws = arguments
    if len(centre):
        for i in range(len(thetas)):
            values[i, 0] = 0.0
            for j in range(len(centre)):
                values[i, 0] += (thetas[i, j] - centre[j]) ** 2
    else:
        costs(choice, thetas, values)
    for i in range(len(thetas) if noise else 0):
        draws[0] = subkey(draws[0], 0)
        values[i, 0] += noise * normal_pair(draws[0], 1)[0]


@kernel
def _run(
    settings: Array,
    observation: Array,
    centre: Array,
    noise: float,
    schedule: Any,
    key: int,
    path: Array,
    values: Array,
) -> None:
    """Descend from zero into `path`; or, given rows of `values`, fill them with `path`'s costs."""
    (model, now), options = at_face_value(settings[0], observation), settings[0].options
    choice = Choice(model, options, now, now.target, now.q, centre)
    arguments = choice, centre, noise, np.full(1, subkey(key, -5))
    if len(values):
        _evaluate(arguments, path, values)
    else:
        bounds = np.full((2, path.shape[1]), np.inf)
        bounds[0].fill(-np.inf)
        descend(
            _evaluate, arguments, np.zeros(path.shape[1]), bounds, Schedule(*schedule), key, path
        )


class Problem:
    """A seeded cost, with its gains measured in units that suit it: c in the solution's size."""

    def __init__(self, on_arm: bool, size: int, seed: int) -> None:
        task, random = choose_task("Arm2Link-v0", None), np.random.default_rng(seed)
        pose = random.uniform([-np.pi, 1.0], [np.pi, 2.2])
        start = {"q": pose + _NEARBY * random.normal(size=2), "target": task.arm.hand(pose)}
        agent = SPSA(task.arm, horizon=size // 2, discount=1.0)
        self._settings, self._observation = agent._settings, task.make().reset(options=start)[0]
        self._size, self._seed = size, seed
        self._centre = np.zeros(0) if on_arm else random.normal(size=size)
        self._unit_gain = 1 / agent._curvature(agent.options) if on_arm else 0.5

        # The minimum: the best that a long, exact descent finds with any of several gains.
        self._first, self._least, self._scale = self._costs(np.zeros((1, size)))[0], 0.0, 1.0
        ends = np.array([self.descend(False, 0.0, (a, 1e-3), 300 * size)[-1] for a in (2, 8, 32)])
        best = np.nanargmin(self._costs(ends))
        self._least, self._scale = self._costs(ends)[best], np.sqrt(np.mean(ends[best] ** 2))

    def descend(
        self, simultaneous: bool, noise: float, gains: tuple[float, float], evaluations: int
    ) -> Array:
        """The iterates for gains (a, c). `noise` is a share of the start's excess cost."""
        a, c = gains
        iterations = max(1, evaluations // (2 if simultaneous else 2 * self._size))
        schedule = a * self._unit_gain, _STABILITY, c * self._scale, iterations, 0.0, simultaneous
        path = np.empty((iterations, self._size))
        self._call(noise * (self._first - self._least), schedule, path, np.empty((0, 1)))
        return path

    def excess(self, thetas: Array) -> Array:
        """Each row's noise-free cost above the minimum, as a share of the start's."""
        return (self._costs(thetas) - self._least) / (self._first - self._least)

    def _costs(self, thetas: Array) -> Array:
        values = np.empty((len(thetas), 1))
        self._call(0.0, (1.0, 1.0, 1.0, 0, 0.0, False), thetas, values)
        return values[:, 0]

    def _call(self, noise: float, schedule: Any, path: Array, values: Array) -> None:
        _run(
            self._settings,
            self._observation,
            self._centre,
            noise,
            schedule,
            self._seed,
            path,
            values,
        )
