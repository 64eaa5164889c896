"""Costs of any size, for the compiled solvers: the controllers' own, and a round bowl."""

from typing import Any, NamedTuple

import numpy as np

from agents import SPSA
from agents.controllers.descent import Rollouts, costs
from agents.model_based.state_estimation import unfiltered_state
from agents.planning.objective import Objective
from agents.solvers.descent import Schedule, descend
from agents.solvers.mppi import update
from arm_envs.compiled.jit import Array, compiled, kernel
from arm_envs.compiled.random_streams import normal_pair, seeded, subkey
from benchmarks.common.tasks import choose_task

_STABILITY = 5.0  # Spall's A
_NEARBY = 0.1  # rad from the pose that is on target: a move that the motors can make
_NO_SCHEDULE = (1.0, 1.0, 1.0, 0, 0.0, False, 0)
_NO_SAMPLING = (0, 1.0, 1.0, 1.0)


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


@compiled
def _evaluate_changes(around: Any, changes: Array, values: Array) -> None:
    arguments, theta = around
    thetas = np.empty(changes.shape)
    for i in range(len(changes)):
        for j in range(len(theta)):
            thetas[i, j] = theta[j] + changes[i, j]
    _evaluate(arguments, thetas, values)


@compiled
def _sample(arguments: Any, sampling: Any, key: int, path: Array) -> None:
    samples, least, most, temperature = sampling
    theta = np.zeros(path.shape[1])
    change = np.zeros(path.shape[1])
    for k in range(len(path)):
        around = (arguments, theta)
        sizes = (least, most)
        update(_evaluate_changes, around, change, samples, sizes, temperature, seeded(key, k))
        for j in range(len(theta)):
            path[k, j] = theta[j] = theta[j] + change[j]


@kernel
def _run(
    settings: Array,
    observation: Array,
    centre: Array,
    noise: float,
    schedule: Any,
    sampling: Any,
    key: int,
    path: Array,
    values: Array,
) -> None:
    """Iterate from zero into `path`; or, given rows of `values`, fill them with `path`'s costs."""
    model, now = unfiltered_state(settings[0].world, observation)
    options = settings[0].options
    choice = Rollouts(
        Objective(model, options, now, now.target, None, now.q, False, 0.0), options.horizon, None
    )
    arguments = choice, centre, noise, np.full(1, subkey(key, -5))
    if len(values):
        _evaluate(arguments, path, values)
    elif sampling[0]:
        _sample(arguments, sampling, key, path)
    else:
        bounds = np.full((2, path.shape[1]), np.inf)
        bounds[0].fill(-np.inf)
        descend(
            _evaluate,
            arguments,
            np.zeros(path.shape[1]),
            bounds,
            Schedule(*schedule),
            key,
            path,
        )


class Problem:
    """A seeded cost, which gives the methods' settings their units."""

    def __init__(self, on_arm: bool, size: int, seed: int) -> None:
        task = choose_task("Arm2Link-v0", None)
        random = np.random.default_rng(seed)
        pose = random.uniform([-np.pi, 1.0], [np.pi, 2.2])
        start = {"q": pose + _NEARBY * random.normal(size=2), "target": task.arm.hand(pose)}
        agent = SPSA(task.arm, horizon=size // 2, discount=1.0)
        self._settings = agent.kernel_settings(shows_plans=False)
        self._observation = task.make().reset(options=start)[0]
        self.size = size
        self._seed = seed
        self._centre = np.zeros(0) if on_arm else random.normal(size=size)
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
        schedule = _NO_SCHEDULE
        sampling = _NO_SAMPLING
        if isinstance(method, Descent):
            a = method.a * self._unit_gain
            c = method.c * self._scale
            schedule = a, _STABILITY, c, len(path), 0.0, method.simultaneous, 0
        else:
            least = method.least * self._scale
            most = method.most * self._scale
            sampling = method.samples, least, most, method.temperature
        self._call(noise * (self._first - self._least), schedule, sampling, path, np.empty((0, 1)))
        return path

    def excess(self, thetas: Array) -> Array:
        """Each row's noise-free cost above the minimum, as a share of the start's."""
        return (self._costs(thetas) - self._least) / (self._first - self._least)

    def _costs(self, thetas: Array) -> Array:
        values = np.empty((len(thetas), 1))
        self._call(0.0, _NO_SCHEDULE, _NO_SAMPLING, thetas, values)
        return values[:, 0]

    def _call(self, noise: float, schedule: Any, sampling: Any, path: Array, values: Array) -> None:
        cost = self._settings, self._observation, self._centre, noise
        _run(*cost, schedule, sampling, self._seed, path, values)
