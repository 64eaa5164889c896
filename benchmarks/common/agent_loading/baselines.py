"""Agents that do nothing useful, as a baseline for the scores."""

from typing import Any

from agents.base import Agent, observation_key
from arm_envs.compiled.jit import ALL_WELL, Array, kernel
from arm_envs.compiled.random_streams import uniform

AMPLITUDES = {"zero": 0.0, "random": 1.0}


@kernel
def _act(
    amplitude: float,
    observations: Array,
    memory: Array,
    actions: Array,
    salt: int,
    start: int,
    stop: int,
) -> int:
    for row in range(start, stop):
        key = observation_key(observations[row], salt)
        for i in range(actions.shape[1]):
            actions[row, i] = uniform(key, i, -amplitude, amplitude)
    return ALL_WELL


class Baseline(Agent):
    """No torque, or uniformly random torque."""

    _kernel = _act

    def __init__(self, name: str, env: Any) -> None:
        super().__init__(env.unwrapped.definition)
        self._settings = AMPLITUDES[name]
