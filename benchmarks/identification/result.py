"""What `identify` returns, and the held-out errors in it."""

import dataclasses

import numpy as np

from arm_envs import Arm
from arm_envs.compiled.jit import Floats
from benchmarks.identification.replay import Replay
from benchmarks.identification.windows import Windows


@dataclasses.dataclass(frozen=True)
class Identification:
    """An arm that was fitted to logs.

    Attributes:
        arm: the fitted arm.
        error_before, error_after: rad, of the guess and of `arm`. It is the RMS error of the angles
            at the end of held-out windows, each simulated from its measured start.
        latency: s by which the logged torques act late. `error_after` doesn't allow for it.
        loose: the parameters that the logs do not determine individually, such as "masses[0]".
        notes: warnings about the fit, and other findings.
    """

    arm: Arm
    error_before: float
    error_after: float
    latency: float
    loose: tuple[str, ...]
    notes: tuple[str, ...]


def predict(held_out: Windows, guess: Arm, arm: Arm, latency: float) -> dict[str, Floats]:
    """Each model's errors in angle, (windows, points, n)."""
    models = {"guess": (guess, 0.0), "fitted": (arm, 0.0)}
    if latency:
        models["fitted, with latency"] = arm, latency
    errors = {name: Replay(held_out, model[0]).errors(*model) for name, model in models.items()}
    angles, speeds = np.split(held_out.states, 2, axis=-1)
    elapsed = (held_out.time - held_out.time[:, :1])[..., None]
    coasting = angles[:, :1] + elapsed * speeds[:, :1] - angles
    return {"constant speed": coasting} | {k: e[..., : arm.n_links] for k, e in errors.items()}


def final_error(errors: Floats) -> float:
    return float(np.sqrt(np.mean(errors[:, -1] ** 2)))
