"""What a fit found besides the arm, and which motion the logs lack, as sentences."""

from collections.abc import Iterator

import numpy as np

from arm_envs.compiled.jit import Array
from arm_envs.importing.model import listed
from benchmarks.identification.fitting.parameters import Model
from benchmarks.identification.fitting.regression import Regression
from benchmarks.identification.fitting.uncertainty import TORQUE_CONSTANT, Uncertainty
from benchmarks.identification.reading.log import STILL
from benchmarks.identification.reporting.diagnostics import bad_segments, numbers

_UNCERTAIN = 0.3
_NARROW = 2.0  # rad
_MOST_PLACES = 5


def percent(share: float) -> str:
    return f"{share:.1%}" if share < 0.1 else f"{share:.0%}"


def doubt(uncertainty: Uncertainty) -> Iterator[str]:
    inertias = uncertainty.inertias
    gravity = uncertainty.gravity_share
    if max(inertias.max(), gravity) > _UNCERTAIN:
        on_gravity = f", and g by {percent(gravity)}" if gravity else ""
        yield (
            f"The logs leave M uncertain by {percent(inertias.max())}, at joint {inertias.argmax()}"
            f"{on_gravity}. The notes say which motion is missing"
        )


def accuracy(uncertainty: Uncertainty) -> str:
    def both(inertia: float, gravity: float) -> str:
        return percent(inertia) + (f" and g within {percent(gravity)}" if gravity else "")

    return (
        f"M is within {both(uncertainty.mass_matrix_error, uncertainty.gravity_error)}, for every "
        f"joint and pose. That allows for torque constants that are up to {TORQUE_CONSTANT:.0%} "
        "wrong, which no log shows. In the logs' own N·m, M is within "
        f"{both(uncertainty.inertias.max(), uncertainty.gravity_share)}."
    )


def missing_motion(fit: Regression, uncertainty: Uncertainty) -> Iterator[str]:
    samples, n = fit.samples, len(uncertainty.inertias)
    span = np.ptp(np.quantile(samples.q, [0.01, 0.99], axis=0), axis=0)
    moves = span >= STILL
    sliding = (samples.rest < 0.2) * np.sign(samples.dq)
    one_way = np.minimum(np.mean(sliding > 0, axis=0), np.mean(sliding < 0, axis=0)) < 0.02
    losses = np.array([f"damping[{joint}]" in uncertainty.loose for joint in range(n)])
    slow = uncertainty.logged_inertias > _UNCERTAIN / 2
    elsewhere = max(uncertainty.inertias[~slow].max(initial=0), uncertainty.gravity_share)
    lacks = {
        "any motion": ~moves,
        "motion in both directions, which tells friction from gravity": moves & one_way,
        "a range of speeds, which tells damping from dry friction": moves & ~one_way & losses,
        "hard acceleration under torque, in a rhythm of its own, which shows inertia": (
            moves & slow
        ),
        "a wider range of angles, in many poses of the whole arm": (
            moves
            & (span <= max(_NARROW, span[moves].min(initial=np.inf)))
            & (elsewhere > _UNCERTAIN / 2)
        ),
    }
    for motion, joints in lacks.items():
        if joints.any():
            yield f"Missing for {_listed(np.flatnonzero(joints))}: {motion}."


def other_findings(fit: Regression, model: Model) -> Iterator[str]:
    if model.offsets.any():
        yield (
            f"The logged torques have the offsets {', '.join(f'{x:.3g}' for x in model.offsets)} "
            "N·m. The fit allows for them, and they are no part of the arm file."
        )
    if model.latency > 0:
        yield (
            f"The torques act {1000 * model.latency:.1f} ms late, which the fit allows for. An arm "
            f"file has no latency: simulate it with Disturbances(latency={model.latency:g})."
        )
    if model.latency < 0:
        yield (
            f"The torques are logged {-1000 * model.latency:.1f} ms after they act, as the fit "
            "allows."
        )
    log = fit.samples.signals.segments[0]
    if log.is_converted:
        yield (
            f"The fitted arm's q is signs·(the log's q) + offsets, with --signs "
            f"{numbers(log.signs)} --offsets {numbers(log.offsets)}. Its controllers take that q."
        )
    if not fit.samples.signals.has_speeds:
        yield (
            "Speeds are missing, or lag or differ from the angles' slopes, so the fit used angles "
            "alone. Held-out windows start at estimated speeds, which adds to their error."
        )
    if places := bad_segments(fit):
        yield f"These fit badly, and counted for little: {listed(places, _MOST_PLACES)}."


def _listed(joints: Array) -> str:
    *others, last = map(str, joints)
    return f"joints {', '.join(others)} and {last}" if others else f"joint {last}"
