"""Costs of any size, for the compiled solvers: the controllers' own, and a round bowl."""

from typing import Any, NamedTuple

import numpy as np

from agents import SPSA
from agents.controllers.descent import torque_in_step
from agents.model_based.state_estimation import unfiltered_state
from agents.planning.cost import Rollouts, costs
from agents.planning.objective import Objective
from agents.solvers.descent import Schedule, descend
from agents.solvers.mppi import update
from arm_envs.compiled.jit import Array, compiled, inlined, kernel
from arm_envs.compiled.random_streams import normal_pair, seeded, subkey
from arm_envs.compiled.small import store, zeros
from benchmarks.common.tasks import choose_task

_STABILITY = 5.0  # Spall's A
_NEARBY = 0.1  # rad from the pose that is on target: a move that the motors can make


class Descent(NamedTuple):
    """SPSA or FDSA."""

    simultaneous: bool
    a: float  # in 1 / the cost's curvature
    c: float  # in the size of the solution's entries

    def evaluations(self, size: int) -> int:
        """The number of cost evaluations in one iteration."""
        return 2 if self.simultaneous else 2 * size


class Sampling(NamedTuple):
    """MPPI."""

    samples: int  # its checks included
    least: float  # standard deviations, in the size of the solution's entries
    most: float
    temperature: float

    def evaluations(self, size: int) -> int:
        return self.samples


Method = Descent | Sampling


@inlined
def _arguments(settings: Array, observation: Array, centre: Array, noise: float, key: int) -> Any:
    """What `_evaluate` takes. With a `centre` the cost is a bowl, and else the controller's."""
    model, now = unfiltered_state(settings[0].world, observation)
    return model, settings, now, centre, noise, np.full(1, subkey(key, -5))


@compiled
def _evaluate(arguments: Any, thetas: Array, values: Array) -> None:
    model, settings, now, centre, noise, draws = arguments
    if not len(centre):
        options = settings[0].options
        objective = Objective(model, options, now, now.target, None, now.q, False, 0.0)
        costs(Rollouts(objective, options.horizon, torque_in_step, None), thetas, values)
    for i in range(len(thetas)):
        if len(centre):
            values[i, 0] = 0.0
            for j in range(len(centre)):
                values[i, 0] += (thetas[i, j] - centre[j]) ** 2
        if noise:
            draws[0] = subkey(draws[0], 0)
            values[i, 0] += noise * normal_pair(draws[0], 1)[0]


@kernel
def _score(cost: Any, thetas: Array, values: Array) -> None:
    _evaluate(_arguments(*cost), thetas, values)


@kernel
def _descend(cost: Any, bounds: Array, schedule: Schedule, key: int, path: Array) -> None:
    descend(_evaluate, _arguments(*cost), zeros(path.shape[1]), bounds, schedule, key, path)


@kernel
def _sample(cost: Any, sampling: Sampling, scale: float, key: int, path: Array) -> None:
    samples, least, most, temperature = sampling
    arguments = _arguments(*cost)
    theta = zeros(path.shape[1])
    for k in range(len(path)):
        update(
            _evaluate,
            arguments,
            theta,
            samples,
            (least * scale, most * scale),
            temperature,
            seeded(key, k),
        )
        store(path[k], 0, theta)


class Problem:
    """A seeded cost, which gives the methods' settings their units."""

    def __init__(self, on_arm: bool, size: int, seed: int) -> None:
        task = choose_task("Arm2Link-v0", None)
        random = np.random.default_rng(seed)
        pose = random.uniform([-np.pi, 1.0], [np.pi, 2.2])
        start = {"q": pose + _NEARBY * random.normal(size=2), "target": task.arm.hand(pose)}
        agent = SPSA(task.arm, horizon=size // 2, discount=1.0)
        observation = task.make().reset(options=start)[0]
        centre = np.zeros(0) if on_arm else random.normal(size=size)
        self._cost = agent.kernel_settings(shows_plans=False), observation, centre
        self.size = size
        self._seed = seed
        self._unit_gain = 1 / agent.cost_curvature(agent.options) if on_arm else 0.5

        # The minimum: the best that a long, exact descent finds with any of several gains.
        self._first = self._costs(np.zeros((1, size)))[0]
        self._least = 0.0
        self._scale = 1.0
        descents = [Descent(False, a, 1e-3) for a in (2, 8, 32)]
        ends = np.array([self.iterates(each, 0.0, 300 * size)[-1] for each in descents])
        best = np.nanargmin(self._costs(ends))
        self._least = self._costs(ends)[best]
        self._scale = np.sqrt(np.mean(ends[best] ** 2))

    def iterates(self, method: Method, noise: float, evaluations: int) -> Array:
        """The iterates within this budget. `noise` is a share of the start's excess cost."""
        path = np.empty((max(1, evaluations // method.evaluations(self.size)), self.size))
        cost = *self._cost, noise * (self._first - self._least), self._seed
        if isinstance(method, Sampling):
            _sample(cost, method, self._scale, self._seed, path)
        else:
            a = method.a * self._unit_gain
            c = method.c * self._scale
            schedule = Schedule(a, _STABILITY, c, len(path), 0.0, method.simultaneous, 0)
            _descend(
                cost, np.outer([-np.inf, np.inf], np.ones(self.size)), schedule, self._seed, path
            )
        return path

    def excess(self, thetas: Array) -> Array:
        """Each row's noise-free cost above the minimum, as a share of the start's."""
        return (self._costs(thetas) - self._least) / (self._first - self._least)

    def _costs(self, thetas: Array) -> Array:
        values = np.empty((len(thetas), 1))
        _score((*self._cost, 0.0, 0), thetas, values)
        return values[:, 0]
