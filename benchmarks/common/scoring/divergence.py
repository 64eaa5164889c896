"""An undamped arm under wild torques spins up until it cannot be simulated.

Only that episode has failed, so a benchmark or a training run has to go on.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from arm_envs.task.simulation import DivergedError


def step_and_halt_diverged(
    step: Callable[[Any], Any], env: Any, actions: Any
) -> tuple[Any, list[int]]:
    """`step(actions)`, and the rows of the vector `env` that had to be halted for it to succeed."""
    halted: list[int] = []
    while True:
        try:
            return step(actions), halted
        except DivergedError as error:
            if error.row in halted:
                raise
            halted.append(error.row)
            actions = np.array(actions)
            actions[error.row] = env.simulation.halt(error.row)
