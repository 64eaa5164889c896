"""Gradient clipping for each arm, so that a chaotic or singular one cannot dominate the batch."""

import numpy as np

from arm_envs.compiled.jit import Array

MAX_RATIO = 5.0  # the largest norm of one arm's gradient, as a multiple of the batch's median


def limit_rows(gradient: Array, state_size: int) -> Array:
    """Scale down, in place, the rows whose first `state_size` entries have too large a norm.

    Rows of zeros, such as those of episodes that have ended, do not count toward the median.
    """
    by_state = gradient[:, :state_size]
    norms = np.sqrt(np.einsum("ij,ij->i", by_state, by_state))
    if len(nonzero := np.sort(norms[norms != 0])):
        limit = MAX_RATIO * nonzero[len(nonzero) // 2]
        gradient *= (limit / np.maximum(norms, limit))[:, None]
    return np.nan_to_num(gradient, copy=False)
