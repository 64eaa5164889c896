"""A trained policy's forward pass, compiled."""

import math
from typing import Any

import numpy as np

from agents.base import Agent, State, all_finite
from agents.learned import features, history, outputs
from agents.learned.policy_file import ACTIVATIONS, PolicyFile
from arm_envs.compiled.jit import ALL_WELL, Array, Record, inlined, kernel, record
from arm_envs.compiled.lanes import maximum, polynomial
from arm_envs.compiled.small import clip, empty
from arm_envs.task.definition import TaskDefinition

_RELU, _TANH, _SILU = range(len(ACTIVATIONS))
_ZERO = np.float32(0)
_SATURATION = 40.0  # past this, the logistic function is 0 or 1 to rounding
_EXP_SERIES = tuple(1 / math.factorial(power) for power in range(9, -1, -1))


@inlined
def _logistic(x: float) -> float:
    """eˣ is the 64th power of a short series here, since `exp` would not be vectorised."""
    power = polynomial(_EXP_SERIES, clip(x, -_SATURATION, _SATURATION) * (-1 / 64))
    for _ in range(6):
        power *= power
    return 1.0 / (1.0 + power)


@inlined
def _activate(values: Array, size: int, activation: int) -> None:
    for i in range(size if activation == _RELU else 0):
        values[i] = values[i] if values[i] > _ZERO else _ZERO
    for i in range(size if activation == _TANH else 0):
        values[i] = 2.0 * _logistic(2.0 * values[i]) - 1.0
    for i in range(size if activation == _SILU else 0):
        values[i] = maximum(1.0 * values[i], -_SATURATION) * _logistic(1.0 * values[i])


@inlined
def _layer(
    parameters: Array, values: Array, size: int, out: Array, width: int, active: Array
) -> None:
    """`parameters` holds the biases and then each input's weights. Zero inputs are skipped."""
    count = 0
    for i in range(size):
        active[count] = i
        count += values[i] != _ZERO
    for j in range(width):
        out[j] = parameters[j]
    for k in range(0, count - 3, 4):  # four at a time, to read and write `out` less often
        a = active[k]
        b = active[k + 1]
        c = active[k + 2]
        d = active[k + 3]
        xa = values[a]
        xb = values[b]
        xc = values[c]
        xd = values[d]
        wa = parameters[(a + 1) * width :]
        wb = parameters[(b + 1) * width :]
        wc = parameters[(c + 1) * width :]
        wd = parameters[(d + 1) * width :]
        for j in range(width):
            out[j] = out[j] + xa * wa[j] + xb * wb[j] + xc * wc[j] + xd * wd[j]
    for k in range(count - count % 4, count):
        x = values[active[k]]
        weights = parameters[(active[k] + 1) * width :]
        for j in range(width):
            out[j] += x * weights[j]


@inlined
def _forward(
    network: Record, sizes: Array, parameters: Array, values: Array, active: Array
) -> None:
    """Run row 0 of `values` through the layers, each of which fills the next row."""
    at = 0
    for layer in range(len(sizes) - 1):
        size = sizes[layer]
        width = sizes[layer + 1]
        _layer(parameters[at:], values[layer], size, values[layer + 1], width, active)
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
    networks, sizes, statistics, parameters, feature_settings, output_settings = settings
    network = networks[0]
    n = actions.shape[1]
    inputs = empty((networks[0].inputs,))
    values = empty((len(sizes), network.widest), parameters)
    active = empty((network.widest,), sizes)
    span = network.span_start, network.span_size
    for row in range(start, stop):
        observation = observations[row]
        if not all_finite(observation):
            return row
        if network.history and not memory[row, -1]:
            history.fill(memory[row, :-1], observation, span, n)
        features.write_inputs(feature_settings, observation, inputs)
        for i in range(sizes[0]):
            raw = inputs[i] if i < len(inputs) else memory[row, i - len(inputs)]
            scaled = (raw - statistics[0, i]) / statistics[1, i]
            values[0, i] = clip(scaled, -network.clip, network.clip)
        _forward(network, sizes, parameters, values, active)
        output = values[len(sizes) - 1]
        for i in range(n):
            squashed = math.tanh(output[i]) if network.squash else output[i]
            actions[row, i] = clip(squashed, -1.0, 1.0)
        outputs.to_action(output_settings, observation, actions[row])
        if network.history:
            history.push(memory[row, :-1], observation, span, actions[row])
            memory[row, -1] = 1.0  # marks that the history is filled in
    return ALL_WELL


class Policy(Agent):
    """A trained policy. It always gives its mean action, as SB3 does with `deterministic=True`.

    Attributes:
        file: what it was made from.
        training: its algorithm, recipe, seed, steps, seconds and learning curve.
    """

    _kernel = _act

    def __init__(self, file: PolicyFile, task: TaskDefinition | None = None) -> None:
        """`task` is the one to play. It is needed if the policy was trained on a user's task.

        A reaching policy may be given another task with a target, and then sees only that target.
        """
        super().__init__(task or file.trained_on)
        trained_on = file.trained_on
        self.file = file
        self.dt = file.dt
        self.training = file.training
        sizes = np.array([len(file.mean), *map(len, file.biases)])
        span_start, span_size = history.frame_span(trained_on.layout)
        network = record(
            activation=ACTIVATIONS.index(file.activation),
            squash=file.output == "tanh",
            clip=float(file.clip),
            history=file.history,
            inputs=features.input_size(trained_on.layout, file.features),
            span_start=span_start,
            span_size=span_size,
            widest=-(-sizes.max() // 16) * 16,
        )
        layers = zip(file.biases, file.weights, strict=True)
        parameters = [part for bias, weight in layers for part in (bias, weight.T.ravel())]
        statistics = np.array([file.mean, file.std], np.float64)
        feature_settings = features.settings_for(trained_on, file.dt) if file.features else None
        weights = np.concatenate(parameters).astype(np.float32)
        output_settings = outputs.settings_for(self.task, file.dt, trained_on)
        self._settings = network, sizes, statistics, weights, feature_settings, output_settings
        if file.history:
            self._memory_size = file.history * history.frame_size(trained_on) + 1

    def record_sent_action(self, state: State, actions: Array) -> None:
        state[0][:, history.frame_span(self.task.layout)[1] :][:, : self._n] = actions
