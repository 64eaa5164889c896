"""A trained policy's forward pass, compiled."""

import math

import numpy as np

from agents.base import ALL_WELL, Agent, all_finite
from agents.learned import history
from agents.learned.policy_file import ACTIVATIONS, PolicyFile
from arm_envs.compiled.jit import Array, Record, inlined, kernel, record

_RELU, _TANH, _SILU = range(len(ACTIVATIONS))
_ZERO, _ONE = np.float32(0), np.float32(1)


@inlined
def _activate(values: Array, size: int, activation: int) -> None:
    for i in range(size):
        x = values[i]
        if activation == _RELU:
            values[i] = max(x, _ZERO)
        else:
            values[i] = math.tanh(x) if activation == _TANH else x / (_ONE + math.exp(-x))


@inlined
def _forward(network: Record, sizes: Array, numbers: Array, values: Array, spare: Array) -> Array:
    """Run `values` through the layers. `numbers` is each layer's biases, then its weights."""
    at = 0
    for layer in range(len(sizes) - 1):
        width = sizes[layer + 1]
        for j in range(width):
            spare[j] = numbers[at + j]
        at += width
        for i in range(sizes[layer]):
            value, weights = values[i], numbers[at : at + width]
            for j in range(width):
                spare[j] += value * weights[j]
            at += width
        values, spare = spare, values
        if layer < len(sizes) - 2:
            _activate(values, width, network.activation)
    return values


@kernel
def _act(
    settings: tuple[Array, ...], observations: Array, memory: Array, actions: Array, salt: int
) -> int:
    networks, sizes, statistics, numbers = settings
    network, seen, n = networks[0], observations.shape[1], actions.shape[1]
    values, spare = np.empty(network.widest, np.float32), np.empty(network.widest, np.float32)
    for row in range(len(observations)):
        observation = observations[row]
        if not all_finite(observation):
            return row
        if network.history and not memory[row, -1]:
            history.begin(memory[row, :-1], observation, n)
        for i in range(sizes[0]):
            raw = observation[i] if i < seen else memory[row, i - seen]
            scaled = (raw - statistics[0, i]) / statistics[1, i]
            values[i] = min(max(scaled, -network.clip), network.clip)
        output = _forward(network, sizes, numbers, values, spare)
        for i in range(n):
            squashed = math.tanh(output[i]) if network.squash else output[i]
            actions[row, i] = min(max(squashed, -_ONE), _ONE)
        if network.history:
            history.remember(memory[row, :-1], observation, actions[row])
            memory[row, -1] = 1.0  # the past is filled in
    return ALL_WELL


class Policy(Agent):
    """A trained policy. It always gives its mean action, as SB3 does with `deterministic=True`.

    Attributes:
        training: its algorithm, recipe, seed, steps, seconds and learning curve.
    """

    _kernel = staticmethod(_act)

    def __init__(self, file: PolicyFile) -> None:
        super().__init__(file.arm)
        self.training = file.training
        sizes = np.array([len(file.mean), *map(len, file.biases)])
        network = record(
            activation=ACTIVATIONS.index(file.activation),
            squash=file.output == "tanh",
            clip=float(file.clip),
            history=file.history,
            widest=sizes.max(),
        )
        layers = zip(file.biases, file.weights, strict=True)
        numbers = [part for bias, weight in layers for part in (bias, weight.T.ravel())]
        statistics = np.array([file.mean, file.std], np.float64)
        self._settings = (network, sizes, statistics, np.concatenate(numbers).astype(np.float32))
        if file.history:
            self._memory_size = file.history * history.frame_size(file.arm.n_links) + 1
