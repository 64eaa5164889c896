"""A trained policy's forward pass, compiled."""

import math
from typing import Any

import numpy as np

from agents.base import Agent, State, all_finite
from agents.learned import features, history
from agents.learned.policy_file import ACTIVATIONS, PolicyFile
from arm_envs.compiled.jit import ALL_WELL, Array, Record, inlined, kernel, record
from arm_envs.compiled.lanes import maximum, polynomial
from arm_envs.compiled.small import clip, empty
from arm_envs.task.definition import TaskDefinition, definition_of
from arm_envs.task.observation import Layout

_RELU, _TANH, _SILU = range(len(ACTIVATIONS))
_ZERO = np.float32(0)
_FLAT = 40.0  # past this, the logistic function is 0 or 1 to rounding
_EXP = tuple(1 / math.factorial(power) for power in range(9, -1, -1))


@inlined
def _logistic(x: float) -> float:
    """With eˣ as the 64th power of a short series: a call of `exp` would not run on SIMD."""
    power = polynomial(_EXP, clip(x, -_FLAT, _FLAT) * (-1 / 64))
    for _ in range(6):
        power *= power
    return 1.0 / (1.0 + power)  # type: ignore[no-any-return]


@inlined
def _activate(values: Array, size: int, activation: int) -> None:
    for i in range(size if activation == _RELU else 0):
        values[i] = values[i] if values[i] > _ZERO else _ZERO
    for i in range(size if activation == _TANH else 0):
        values[i] = 2.0 * _logistic(2.0 * values[i]) - 1.0
    for i in range(size if activation == _SILU else 0):
        values[i] = maximum(1.0 * values[i], -_FLAT) * _logistic(1.0 * values[i])


@inlined
def _layer(numbers: Array, values: Array, size: int, out: Array, width: int, active: Array) -> None:
    """`numbers` starts with the biases, then the weights of each input. Zeros are passed over."""
    count = 0
    for i in range(size):
        active[count] = i
        count += values[i] != _ZERO
    for j in range(width):
        out[j] = numbers[j]
    for k in range(0, count - 3, 4):  # four at a time, to read and write `out` less often
        a, b, c, d = active[k], active[k + 1], active[k + 2], active[k + 3]
        xa, xb, xc, xd = values[a], values[b], values[c], values[d]
        wa, wb = numbers[(a + 1) * width :], numbers[(b + 1) * width :]
        wc, wd = numbers[(c + 1) * width :], numbers[(d + 1) * width :]
        for j in range(width):
            out[j] = out[j] + xa * wa[j] + xb * wb[j] + xc * wc[j] + xd * wd[j]
    for k in range(count - count % 4, count):
        x, weights = values[active[k]], numbers[(active[k] + 1) * width :]
        for j in range(width):
            out[j] += x * weights[j]


@inlined
def _forward(network: Record, sizes: Array, numbers: Array, values: Array, active: Array) -> None:
    """Run row 0 of `values` through the layers, each of which fills the next row."""
    at = 0
    for layer in range(len(sizes) - 1):
        size, width = sizes[layer], sizes[layer + 1]
        _layer(numbers[at:], values[layer], size, values[layer + 1], width, active)
        at += (size + 1) * width
        if layer < len(sizes) - 2:
            _activate(values[layer + 1], width, network.activation)


@kernel
def _act(
    settings: tuple[Any, ...],
    observations: Array,
    memory: Array,
    actions: Array,
    salt: int,
    start: int,
    stop: int,
) -> int:
    networks, sizes, statistics, numbers, sights = settings
    network, n, inputs = networks[0], actions.shape[1], empty((networks[0].inputs,))
    values, active = empty((len(sizes), network.widest), numbers), empty((network.widest,), sizes)
    span = network.span_start, network.span_size
    for row in range(start, stop):
        observation = observations[row]
        if not all_finite(observation):
            return row
        if network.history and not memory[row, -1]:
            history.begin(memory[row, :-1], observation, span, n)
        features.write_inputs(sights, observation, inputs)
        for i in range(sizes[0]):
            raw = inputs[i] if i < len(inputs) else memory[row, i - len(inputs)]
            scaled = (raw - statistics[0, i]) / statistics[1, i]
            values[0, i] = clip(scaled, -network.clip, network.clip)
        _forward(network, sizes, numbers, values, active)
        output = values[len(sizes) - 1]
        for i in range(n):
            squashed = math.tanh(output[i]) if network.squash else output[i]
            actions[row, i] = clip(squashed, -1.0, 1.0)
        if network.history:
            history.remember(memory[row, :-1], observation, span, actions[row])
            memory[row, -1] = 1.0  # the past is filled in
    return ALL_WELL


class Policy(Agent):
    """A trained policy. It always gives its mean action, as SB3 does with `deterministic=True`.

    Attributes:
        training: its algorithm, recipe, seed, steps, seconds and learning curve.
    """

    _kernel = _act

    def __init__(self, file: PolicyFile, task: TaskDefinition | None = None) -> None:
        """A reaching policy may be given another `task`, of which it sees only the target.

        One that was trained on a user's task must be given it.
        """
        super().__init__(task or definition_of(file.task, file.arm))
        self.training = file.training
        sizes = np.array([len(file.mean), *map(len, file.biases)])
        network = record(
            activation=ACTIVATIONS.index(file.activation),
            squash=file.output == "tanh",
            clip=float(file.clip),
            history=file.history,
            inputs=features.input_size(file.layout, file.features),
            **_span_fields(file.layout),
            widest=-(-sizes.max() // 16) * 16,
        )
        layers = zip(file.biases, file.weights, strict=True)
        numbers = [part for bias, weight in layers for part in (bias, weight.T.ravel())]
        statistics = np.array([file.mean, file.std], np.float64)
        sight = (
            features.sight(definition_of(file.task, file.arm), file.dt) if file.features else None
        )
        weights = np.concatenate(numbers).astype(np.float32)
        self._settings = (network, sizes, statistics, weights, sight)
        if file.history:
            self._memory_size = file.history * history.frame_size(file.layout, self._n) + 1

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        stored: tuple[Any, ...] = (*self._settings, None)
        network, sizes, statistics, weights, sight = stored[:5]
        if "span_size" not in network.dtype.names:  # from a release up to 1.1
            fields = {name: network[name][0] for name in network.dtype.names}
            fields = {"inputs": self._single_shape[0]} | fields | _span_fields(self._task.layout)
            if sight is not None:
                reaches = not {"path", "circles"} & set(sight.dtype.names)
                trained_on = definition_of("reach", self.arm) if reaches else self._task
                sight = features.sight(trained_on, float(sight["dt"][0]))
            self._settings = record(**fields), sizes, statistics, weights, sight

    def _record_sent_action(self, state: State, actions: Array) -> None:
        state[0][:, history.span(self._task.layout)[1] :][:, : self._n] = actions


def _span_fields(layout: Layout) -> dict[str, int]:
    return dict(zip(("span_start", "span_size"), history.span(layout), strict=True))
