"""How often each measurement is repeated, and how the repeats are summed up."""

from typing import NamedTuple

import numpy as np


class Budget(NamedTuple):
    seed: int
    repeats: int  # each with its own episodes and its own perturbations
    episodes: int  # in each repeat

    def seeds(self, each: int = 1) -> range:
        """So many for each repeat."""
        return range(self.seed * each, (self.seed + self.repeats) * each)


def with_spread(values: list[float] | np.ndarray, style: str) -> str:
    spread = np.std(values, ddof=1) if len(values) > 1 else 0.0
    return f"{np.mean(values):{style}} ± {spread:{style}}"
