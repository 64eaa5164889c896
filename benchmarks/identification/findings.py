"""What to make of a fit, in sentences: why it is poor, what it found, and what the logs lack."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from arm_envs.compiled.jit import Array, Floats
from arm_envs.importing.model import listed
from arm_envs.mechanics.serial_arm import SerialArm
from benchmarks.identification.fitting.parameters import MAX_LATENCY, Model
from benchmarks.identification.fitting.regression import Regression, solve
from benchmarks.identification.fitting.samples import sample
from benchmarks.identification.fitting.signals import Signals
from benchmarks.identification.fitting.uncertainty import TORQUE_CONSTANT, Uncertainty
from benchmarks.identification.reading.log import STILL

_DOUBTFUL = 0.1  # the share of a joint's torque that is left unexplained
_POOR = 0.4  # likewise
_TRIAL_SAMPLES = 150
_MOST_JOINTS_TRIED = 8
_TURNED = 0.5  # rad
_FAR = 7.0  # times the guess
_BEYOND_STOP = 0.05  # rad
_BAD = 100.0  # times the usual squared error
_UNCERTAIN = 0.3
_NARROW = 2.0  # rad
_MOST_PLACES = 5


def why_poor(fit: Regression) -> str | None:
    """If the fit leaves much unexplained, or a wrong sign or zero would explain what it leaves."""
    shares = fit.unexplained()
    joint = int(shares.argmax())
    share = shares[joint]
    advice = None
    if share > _DOUBTFUL and len(shares) <= _MOST_JOINTS_TRIED:
        advice = _best_correction(fit)
    if not advice and share < _POOR:
        return None
    return f"it leaves {share:.0%} of joint {joint}'s torque unexplained. " + (
        advice
        or "Check each joint's sign and zero (--signs, --offsets), the columns' order and units "
        "(--torque-scale), the torques' noise, and the guess's geometry and gravity"
    )


def why_implausible(
    signals: Signals, guess: SerialArm, model: Model, is_scaled: bool
) -> str | None:
    """Of a fit that does match the logs. `is_scaled` is whether the user gave a torque scale."""
    ratio = _heft(model.arm, signals) / _heft(guess, signals)
    if not (is_scaled or 1 / _FAR < ratio < _FAR):
        return (
            f"the arm came out {ratio:.2g} times as heavy as the guess. Give the N·m for each unit "
            "in the torque columns with --torque-scale, which is 1 if they are in N·m"
        )
    if abs(model.latency) > 0.9 * MAX_LATENCY:
        return (
            f"the torques are {0.9 * MAX_LATENCY:.2f} s or more out of step with the angles. Log "
            "both by one clock"
        )
    return None


def beyond_stops(signals: Signals, guess: SerialArm) -> Iterator[str]:
    beyond = np.maximum(guess.min_angle - signals.q, signals.q - guess.max_angle) > _BEYOND_STOP
    for joint in np.flatnonzero(beyond.mean(axis=0) > 0.02)[:1]:
        log, line = signals.origin(int(beyond[:, joint].argmax()))
        yield (
            f"{log.path}: line {line}: joint {joint} is beyond the guess's stops, which are not "
            "fitted. Check them, and the joint's sign and zero"
        )


def _bad_segments(fit: Regression) -> list[str]:
    """The parts of the logs that fit so badly that they got almost no weight."""
    signals = fit.samples.signals
    rows = fit.samples.rows[fit.surprise > _BAD]
    is_bad = np.isin(np.arange(len(signals.time)), rows)
    places = []
    for first, last in signals.runs(is_bad):
        log, start = signals.origin(first)
        _, end = signals.origin(last - 1)
        places.append(f"{log.path}: lines {start} to {end}")
    return places


def numbers(values: Floats) -> str:
    """As a flag takes them."""
    return " ".join(f"{round(value, 4) + 0:g}" for value in values)


def _heft(arm: SerialArm, signals: Signals) -> float:
    """The RMS torque that moving the links alone takes."""
    links = arm.replace(damping=0.0, friction=0.0)
    rows = slice(None, None, 10)
    torques = links.inverse_dynamics(signals.q[rows], signals.dq[rows], signals.ddq[rows])
    return float(np.linalg.norm(torques - arm.armature * signals.ddq[rows])) + 1e-12


def turned_links(arm: SerialArm, guess: SerialArm) -> Iterator[str]:
    """A wrong joint zero can still fit well, by rotating the link's centre of mass to make up."""
    axes = guess.geometry.axes
    gravity = guess.geometry.gravity

    def moments(arm: SerialArm) -> Floats:
        """Across each joint's axis: the first moment of its link and of the masses at its end."""
        carried = np.cumsum(arm.masses[::-1])[::-1] - arm.masses
        whole = arm.masses[:, None] * arm.geometry.centres + carried[:, None] * arm.geometry.links
        return np.cross(axes, whole)

    fitted = moments(arm)
    guessed = moments(guess)
    turns = np.arctan2(np.vecdot(np.cross(guessed, fitted), axes), np.vecdot(guessed, fitted))
    least = np.minimum(*np.linalg.norm([fitted, guessed], axis=2))
    is_lopsided = least > 0.05 * arm.masses * np.maximum(arm.lengths, arm.reach / 2)
    is_lopsided[0] &= np.cross(axes[0], gravity).any()
    for link in np.flatnonzero(is_lopsided & (np.abs(turns) > _TURNED)):
        yield (
            f"Link {link}'s centre of mass is rotated {turns[link]:+.2f} rad from the guess's. If "
            f"that is wrong, joint {link}'s zero is off: add {turns[link]:+.2f} to its "
            "--offsets value"
        )


def _best_correction(fit: Regression) -> str | None:
    """Fit a sample again with each other sign and zero, and name one that is far better.

    The unexplained share alone cannot tell. On a real pendulum a wrong sign may leave only 15%,
    and a sound fit of a robot's wrist nearly as much.
    """
    signals = fit.samples.signals
    parameters = fit.samples.parameters
    signs = signals.segments[0].signs
    offsets = signals.segments[0].offsets

    def error(flips: Floats, zeros: Floats, torque_flips: Floats) -> float:
        corrected = dataclasses.replace(
            signals,
            q=flips * (signals.q - offsets) + zeros,
            dq=flips * signals.dq,
            ddq=flips * signals.ddq,
            u=flips * torque_flips * signals.u,
        )
        trial = sample(corrected, parameters, signals.window, _TRIAL_SAMPLES)
        guessed = parameters.guessed
        weights = 30 * trial.is_free * (1 - trial.rest) ** 2 / parameters.torques
        rows = (trial.regressor * weights[..., None]).reshape(-1, len(guessed))
        gradient = rows.T @ (weights * trial.residuals(guessed)).ravel()
        x = solve(parameters, rows.T @ rows, gradient, np.ones(len(guessed)))
        return float(np.abs(weights * trial.residuals(x)).mean())

    ones = np.ones(len(signs))
    errors = {"with every torque negated": error(ones, offsets, -ones)}
    for joint, one in enumerate(np.eye(len(signs))):
        flip = ones - 2 * one
        errors[f"with --signs {numbers(signs * flip)}"] = error(flip, offsets, ones)
        errors[f"with joint {joint}'s torque negated"] = error(ones, offsets, flip)
        for turn in (-math.pi / 2, math.pi / 2, math.pi):
            moved = np.where(one, (offsets + turn + math.pi) % math.tau - math.pi, offsets)
            errors[f"with --offsets {numbers(moved)}"] = error(ones, moved, ones)
    best = min(errors, key=errors.__getitem__)
    return f"It is much better {best}" if errors[best] < 0.6 * error(ones, offsets, ones) else None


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
    samples = fit.samples
    n = len(uncertainty.inertias)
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
    if places := _bad_segments(fit):
        yield f"These fit badly, and counted for little: {listed(places, _MOST_PLACES)}."


def _listed(joints: Array) -> str:
    *others, last = map(str, joints)
    return f"joints {', '.join(others)} and {last}" if others else f"joint {last}"
