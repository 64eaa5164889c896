"""What to make of a fit, in sentences: why it is poor, what it found, and what the logs lack."""

import itertools
import math
import warnings
from collections.abc import Iterable, Iterator

import numpy as np

from arm_envs.compiled.jit import Floats
from arm_envs.importing.model import listed
from arm_envs.mechanics.serial_arm import SerialArm
from benchmarks.identification.fitting import servos
from benchmarks.identification.fitting.equation import MAX_LATENCY, Samples, sample
from benchmarks.identification.fitting.regression import normal_equations, solve
from benchmarks.identification.fitting.signals import Signals, span
from benchmarks.identification.fitting.simulation import rms
from benchmarks.identification.fitting.torques import TorqueFit
from benchmarks.identification.fitting.uncertainty import TORQUE_CONSTANT
from benchmarks.identification.reading.log import STILL

_DOUBTFUL = 0.1  # the share of a joint's torque that is left unexplained
_POOR = 0.4  # likewise, or of its motion
_TRIAL_SAMPLES = 150
_MOST_JOINTS_TRIED = 8
_TURNED = 0.5  # rad
_FAR = 7.0  # times the guess
_SLACK = 0.05  # rad by which a sound log may pass a stop, or differ from its replay
_BAD = 100.0  # times the usual squared error
_UNCERTAIN = 0.3
_NARROW = 2.0  # rad


def of_servos(signals: Signals, guess: SerialArm, fit: servos.ServoFit) -> list[str]:
    """The notes on a fit to set-points. A poor one is an error."""
    arm = fit.model.arm
    errors = np.sqrt(np.mean(fit.angle_errors["fitted"] ** 2, axis=0))
    reasons = [
        f"{name} does not follow its set-points. Check the columns' order and units, and that the "
        "set-points are angles"
        for name in itertools.compress(arm.joint_names, errors > _POOR * signals.q.std(0) + _SLACK)
    ]
    is_too_late = fit.model.latency > 0.9 * servos.MAX_LATENCY
    if is_too_late or rms(errors) > 2 * rms(signals.q - signals.u):
        reasons.append(
            "the angles lag the set-points too much, or not at all. Log the set-points as they are "
            "sent, by the same clock as the angles"
        )
    notes = _checked(signals, arm, reasons, [])
    notes.append(
        "Set-points cannot tell a heavier arm from a softer servo, so the masses, inertias and "
        "damping are the guess's, and the gains are only as right as those."
    )
    is_widened = (arm.min_angle != guess.min_angle) | (arm.max_angle != guess.max_angle)
    if names := listed(itertools.compress(arm.joint_names, is_widened)):
        notes.append(f"These joints pass their limits in the logs, so those are widened: {names}.")
    return [*notes, *_on_the_logs(signals, fit.model.latency)]


def of_torques(signals: Signals, guess: SerialArm, fit: TorqueFit, is_scaled: bool) -> list[str]:
    """The notes on a fit to torques. A poor one is an error."""
    bounds = fit.uncertainty
    names = guess.joint_names
    inertia = percent(bounds.inertias.max())
    gravity = percent(bounds.gravity_share)
    doubts = list(_turned_links(fit.model.arm, guess))
    if paths := listed(str(log.path) for log in signals.segments if log.driver_format == 1):
        doubts.append(
            f"{paths}: a driver's log of format 1 does not say where its torques came from. Under "
            "servos they were computed from the assumed gains. If so, this fit is wrong, whatever "
            "its bounds say: record a new log"
        )
    if max(bounds.inertias.max(), bounds.gravity_share) > _UNCERTAIN:
        doubts.append(
            f"The logs leave M uncertain by {inertia}, at {names[bounds.inertias.argmax()]}, and g "
            f"by {gravity}. The notes say which motion is missing"
        )
    notes = _checked(signals, guess, _why_poor(fit, is_scaled), doubts)
    notes.append(
        f"M is within {percent(bounds.mass_matrix_error)} and g within "
        f"{percent(bounds.gravity_error)}, for every joint and pose. That allows for torque "
        f"constants that are up to {TORQUE_CONSTANT:.0%} wrong, which no log shows. In the logs' "
        f"own N·m, M is within {inertia} and g within {gravity}."
    )
    notes += _missing_motion(fit)
    if guess.is_spatial and (
        bare := listed(itertools.compress(names, fit.model.arm.armature < 1e-6))
    ):
        notes.append(
            f"The logs show no rotor inertia for {bare}. A torque sensor behind the gears cannot "
            "feel it, and controllers need it: add the motors' armature to the arm file."
        )
    if np.any(fit.model.offsets):
        notes.append(
            f"The logged torques have the offsets {_numbers(fit.model.offsets)} N·m. The fit "
            "allows for them, and they are no part of the arm file."
        )
    if not signals.has_speeds:
        notes.append(
            "Speeds are missing, or lag or differ from the angles' slopes, so the fit used angles "
            "alone. Held-out windows start at estimated speeds, which adds to their error."
        )
    notes += _on_the_logs(signals, fit.model.latency)
    bad = fit.regression.samples.rows[fit.regression.surprise > _BAD]
    if bad.size:
        starts = bad[np.append(True, bad[1:, 0] > bad[:-1, -1]), 0]
        places = listed(map(signals.where, starts), 5)
        notes.append(f"From these places on, the logs fit badly, and counted for little: {places}.")
    return notes


def percent(share: float) -> str:
    return f"{share:.1%}" if share < 0.1 else f"{share:.0%}"


def _numbers(values: Floats | float) -> str:
    """As a flag takes them."""
    return " ".join(f"{round(value, 4) + 0:g}" for value in np.ravel(values))


def _checked(
    signals: Signals, arm: SerialArm, why_poor: Iterable[str], doubts: list[str]
) -> list[str]:
    """Raise for the first reason why a fit is poor, or else warn of all doubts, and return them."""
    beyond = np.maximum(arm.min_angle - signals.q, signals.q - arm.max_angle) > _SLACK
    stops = [
        f"{signals.where(beyond[:, joint].argmax())}: {arm.joint_names[joint]} is beyond the "
        "guess's stops. Check them, and the joint's sign and zero"
        for joint in np.flatnonzero(beyond.mean(axis=0) > 0.02)
    ]
    for reason in why_poor:
        raise ValueError(". ".join([f"The fit is poor, so no arm is given: {reason}", *stops]))
    for doubt in stops + doubts:
        warnings.warn(doubt, stacklevel=2)
    return stops + doubts


def _on_the_logs(signals: Signals, latency: float) -> Iterator[str]:
    if latency > 0:
        yield (
            f"The commands act {1000 * latency:.1f} ms late, which the fit allows for. An arm file "
            f"has no latency: simulate it with Disturbances(latency={latency:g})."
        )
    if latency < 0:
        yield f"The torques are logged {-1000 * latency:.1f} ms after they act, as the fit allows."
    log = signals.segments[0]
    if log.is_converted:
        yield (
            f"The fitted arm's q is signs·(the log's q) + offsets, with --signs "
            f"{_numbers(log.signs)} --offsets {_numbers(log.offsets)}. Its controllers take that q."
        )


def _why_poor(fit: TorqueFit, is_scaled: bool) -> Iterator[str]:
    """`is_scaled` is whether the user gave a torque scale."""
    samples = fit.regression.samples
    shares = fit.regression.unexplained()
    worst = fit.model.arm.joint_names[shares.argmax()]
    leaves = f"it leaves {shares.max():.0%} of {worst}'s torque unexplained"
    if shares.max() > _DOUBTFUL and len(shares) <= _MOST_JOINTS_TRIED:
        yield from (f"{leaves}. It is much better {each}" for each in _corrections(samples))
    if shares.max() >= _POOR:
        yield (
            f"{leaves}. Check each joint's sign and zero (--signs, --offsets), the columns' order "
            "and units (--torque-scale), the torques' noise, and the guess's geometry and gravity"
        )
    links = samples.parameters.links
    fitted, guessed = (  # the torques that moving the links alone takes
        np.linalg.norm(samples.regressor[..., links] @ x[links])
        for x in (fit.x, samples.parameters.guessed)
    )
    if not (is_scaled or 1 / _FAR < fitted / guessed < _FAR):
        yield (
            f"the arm came out {fitted / guessed:.2g} times as heavy as the guess. Give the N·m "
            "for each unit in the torque columns with --torque-scale, which is 1 if they are in N·m"
        )
    if abs(fit.model.latency) > 0.9 * MAX_LATENCY:
        yield (
            f"the torques are {0.9 * MAX_LATENCY:.2f} s or more out of step with the angles. Log "
            "both by one clock"
        )


def _turned_links(arm: SerialArm, guess: SerialArm) -> Iterator[str]:
    """A wrong joint zero can still fit well, by rotating the link's centre of mass to make up."""
    axes = guess.geometry.axes

    def moments(arm: SerialArm) -> Floats:
        """Across each joint's axis: the first moment of its link and of the masses at its end."""
        carried = arm.masses.sum() - arm.masses.cumsum()
        whole = arm.masses * arm.geometry.centres.T + carried * arm.geometry.links.T
        return np.cross(axes, whole.T)

    fitted = moments(arm)
    guessed = moments(guess)
    turns = np.arctan2(np.vecdot(np.cross(guessed, fitted), axes), np.vecdot(guessed, fitted))
    least = np.linalg.norm([fitted, guessed], axis=2).min(axis=0)
    is_lopsided = least > 0.05 * arm.masses * np.maximum(arm.lengths, arm.reach / 2)
    is_lopsided[0] &= np.cross(axes[0], guess.geometry.gravity).any()
    for link in np.flatnonzero(is_lopsided & (np.abs(turns) > _TURNED)):
        yield (
            f"Link {link}'s centre of mass is rotated {turns[link]:+.2f} rad from the guess's. If "
            f"that is wrong, {arm.joint_names[link]}'s zero is off: add {turns[link]:+.2f} to its "
            "--offsets value"
        )


def _corrections(samples: Samples) -> list[str]:
    """Fit a sample again with each other sign and zero, and name those that are far better.

    The unexplained share alone cannot tell. On a real pendulum a wrong sign may leave only 15%,
    and a sound fit of a robot's wrist nearly as much.
    """
    signals = samples.signals
    parameters = samples.parameters
    guessed = parameters.guessed
    log = signals.segments[0]

    def error(
        flips: Floats | int = 1, zeros: Floats = log.offsets, torque_flips: Floats | int = 1
    ) -> float:
        corrected = signals._replace(
            q=flips * (signals.q - log.offsets) + zeros,
            dq=flips * signals.dq,
            ddq=flips * signals.ddq,
            u=flips * torque_flips * signals.u,
        )
        trial = sample(corrected, parameters, signals.window, _TRIAL_SAMPLES)
        weights = 30 * trial.is_free * (1 - trial.rest) ** 2 / parameters.torques
        columns = trial.regressor * weights[..., None]
        equations = normal_equations(columns, weights * trial.residuals(guessed))
        x = solve(parameters, *equations, np.ones_like(guessed))
        return np.abs(weights * trial.residuals(x)).mean()

    errors = {"with every torque negated": error(torque_flips=-1)}
    for joint, one in zip(parameters.guess.joint_names, np.eye(len(log.signs)), strict=True):
        flip = 1 - 2 * one
        errors[f"with --signs {_numbers(log.signs * flip)}"] = error(flip)
        errors[f"with {joint}'s torque negated"] = error(torque_flips=flip)
        for turn in (-math.pi / 2, math.pi / 2, math.pi):
            moved = np.where(one, (log.offsets + turn + math.pi) % math.tau - math.pi, log.offsets)
            errors[f"with --offsets {_numbers(moved)}"] = error(zeros=moved)
    best = min(errors, key=errors.__getitem__)
    return [best] if errors[best] < 0.6 * error() else []


def _missing_motion(fit: TorqueFit) -> Iterator[str]:
    samples = fit.regression.samples
    bounds = fit.uncertainty
    names = fit.model.arm.joint_names
    ranges = span(samples.q)
    moves = ranges >= STILL
    sliding = (samples.rest < 0.2) * samples.dq
    one_way = np.mean([sliding > 0, sliding < 0], axis=1).min(axis=0) < 0.02
    losses = [f"damping[{joint}]" in fit.loose for joint in range(len(names))]
    slow = bounds.logged_inertias > _UNCERTAIN / 2
    elsewhere = bounds.inertias[~slow].max(initial=bounds.gravity_share) > _UNCERTAIN / 2
    narrow = ranges <= max(_NARROW, ranges[moves].min(initial=np.inf))
    lacks = {
        "any motion": ~moves,
        "motion in both directions, which tells friction from gravity": moves & one_way,
        "a range of speeds, which tells damping from dry friction": moves & ~one_way & losses,
        "hard acceleration in a rhythm of its own, which shows inertia": moves & slow,
        "a wider range of angles, in many poses of the whole arm": moves & narrow & elsewhere,
    }
    for motion, joints in lacks.items():
        if joints.any():
            yield f"Missing for {listed(itertools.compress(names, joints))}: {motion}."
