"""Finding the wrappers that change what observations and actions mean, or the control rate.

The user's environment is never stepped, and neither is a copy of a wrapper, since a recorder would
record that. A wrapper that is a plain transform is tried on samples, and any other is read.
"""

from collections.abc import Iterator
from typing import Any

import gymnasium as gym

from agents.wrappers import probing, reading
from agents.wrappers.changes import ACTIONS, OBSERVATIONS, RATE

_BYPASS = "or if you undo it yourself, build the agent on the bare environment or its Arm"
_ADVICE = {
    OBSERVATIONS: f"the agent needs them as the arm gives them. Leave the wrapper out, {_BYPASS}",
    ACTIONS: f"the agent's are torques, scaled to ±1. Leave the wrapper out, {_BYPASS}",
    RATE: "the agent expects to act at every step. Leave the wrapper out, and make the "
    "environment with a longer dt and more substeps",
}


def doubts(env: Any) -> list[str]:
    """A warning for each change that a wrapper around `env` makes, within this process."""
    return [
        f"{type(wrapper).__name__} appears to change the {change}, but {_ADVICE[change]}"
        + (". norm_obs=False mends it too" if "norm_obs" in vars(wrapper) else "")
        for wrapper, inner in _layers(env)
        for change in sorted(_changes(wrapper, inner))
    ]


def _layers(env: Any) -> Iterator[tuple[Any, Any]]:
    """Each wrapper and what it wraps, from the outside in."""
    is_gymnasiums = isinstance(env, gym.Wrapper | gym.vector.VectorWrapper)
    if (inner := env.env if is_gymnasiums else getattr(env, "venv", None)) is not None:
        yield env, inner
        yield from _layers(inner)


def _changes(wrapper: Any, inner: Any) -> set[str]:
    settings = vars(wrapper)
    if "norm_obs" in settings:  # SB3's VecNormalize
        return {OBSERVATIONS} if settings["norm_obs"] else set()
    if settings.get("repeat_action_probability"):  # Gymnasium's StickyAction: samples may miss it
        return {RATE}
    probed = probing.changes(wrapper, inner)
    return reading.changes(wrapper, inner) if probed is None else probed
