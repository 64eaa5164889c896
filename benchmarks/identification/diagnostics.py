"""Reasons not to trust a fit, each with its likely fix."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from arm_envs import Arm
from arm_envs.compiled.jit import Floats
from benchmarks.identification.fit import Fit, rough_fit
from benchmarks.identification.logs import Layout, Log, wrapped
from benchmarks.identification.misfit import unexplained
from benchmarks.identification.uncertainty import Uncertainty
from benchmarks.identification.unknowns import MAX_LATENCY
from benchmarks.identification.windows import Timeline, between_stops, hold_out, join

_POOR = 0.2  # of the error of a constant-speed prediction
_TRIAL_WINDOWS, _TRIAL_STEPS = 64, 8
_MOST_LINKS_TRIED = 4
_MAX_UNCERTAINTY = 0.05
_TURNED = 0.5  # rad
_FAR = 10.0  # times the guess
_BEYOND_STOP = 0.05  # rad
_BAD = 100.0  # times the usual squared error


@dataclasses.dataclass(frozen=True)
class _Correction:
    advice: str
    signs: Floats
    offsets: Floats
    torque_signs: Floats


def warnings_about(found: Fit, uncertainty: Uncertainty, layout: Layout) -> Iterator[str]:
    guess, timeline = found.unknowns.guess, found.misfit.windows.timeline
    arm, latency = found.unknowns.unpack(found.x)
    yield from _beyond_stops(timeline.segments, guess)
    if (share := unexplained(found.misfit)) > _POOR:
        advice = _best_correction(timeline, guess, layout) or (
            "Check each joint's sign and zero (--signs, --offsets: q0 is 0 along +x, and gravity "
            "is along -y), the columns' order and units, the torques' noise, and the "
            "guess's lengths and gravity"
        )
        yield f"The fit is poor: its error is {share:.0%} of a constant-speed model's. {advice}"
        return
    yield from _turned_links(arm, guess)
    if not 1 / _FAR < (ratio := arm.masses[1:].sum() / guess.masses[1:].sum()) < _FAR:
        yield f"The masses came out {ratio:.2g} times the guess's. Are the torques in N·m?"
    if abs(latency) > 0.9 * MAX_LATENCY:
        yield f"The torques are {abs(latency):.2f} s or more out of step with the angles"
    if max(uncertainty.mass_matrix, uncertainty.gravity_torque) > _MAX_UNCERTAINTY:
        yield (
            f"The logs leave M uncertain by {uncertainty.mass_matrix:.0%} and g by "
            f"{uncertainty.gravity_torque:.0%}. Log longer, wider and faster moves of every joint, "
            "under torque"
        )


def bad_segments(found: Fit) -> list[str]:
    """The parts of the logs that fit so badly that they got almost no weight."""
    windows = found.misfit.windows
    places: list[tuple[Log, int, int]] = []
    previous = -1
    for index in np.flatnonzero(found.misfit.relative_error > _BAD):
        segment, first = windows.timeline.origin(windows.rows[index, 0])
        last = windows.timeline.origin(windows.rows[index, -1])[1]
        if places and places[-1][0] is segment and index == previous + 1:
            first = places.pop()[1]
        places.append((segment, first, last))
        previous = int(index)
    return [f"{log.path}: lines {log.lines[a]} to {log.lines[b]}" for log, a, b in places]


def _beyond_stops(segments: list[Log], guess: Arm) -> Iterator[str]:
    for each in segments:
        q = between_stops(each.q[:, None], guess)[:, 0]
        beyond = np.maximum(guess.min_angle - q, q - guess.max_angle) > _BEYOND_STOP
        for joint in np.flatnonzero(beyond.sum(axis=0) > max(3, 0.02 * len(q))):
            yield (
                f"{each.where(beyond[:, joint].argmax())}: joint {joint} is beyond the guess's "
                "stops, which are not fitted. Check them, and the joint's sign and zero"
            )
            return


def _turned_links(arm: Arm, guess: Arm) -> Iterator[str]:
    """A wrong joint zero can still fit well, by rotating the link's centre of mass to make up."""

    def moments(arm: Arm) -> Floats:
        carried = np.cumsum(arm.masses[::-1])[::-1] - arm.masses
        return arm.masses * (arm.com + 1j * arm.com_offset) + carried * arm.lengths

    fitted, guessed = moments(arm), moments(guess)
    for link, turn in enumerate(np.angle(fitted * guessed.conj())):
        is_lopsided = min(abs(fitted[link]), abs(guessed[link])) > 0.05 * (
            arm.masses[link] * arm.lengths[link]
        )
        if abs(turn) > _TURNED and is_lopsided and (link or guess.gravity):
            yield (
                f"Link {link}'s centre of mass is rotated {turn:+.2f} rad from the guess's. If "
                f"that is wrong, joint {link}'s zero is off: add {turn:+.2f} to its --offsets value"
            )


def _best_correction(timeline: Timeline, guess: Arm, layout: Layout) -> str | None:
    """Try the common mistakes in signs and zeros on a sample of the logs, and name the best fix."""
    n = guess.n_links
    if n > _MOST_LINKS_TRIED:
        return None
    signs, offsets = layout.signs_and_offsets(n)

    def error(correction: _Correction) -> float:
        flips = correction.signs * signs
        segments = [
            dataclasses.replace(
                each,
                q=flips * (each.q - offsets) + correction.offsets,
                dq=None if each.dq is None else flips * each.dq,
                u=flips * correction.torque_signs * each.u,
            )
            for each in timeline.segments
        ]
        corrected = join(segments, timeline.has_speeds)
        trial = rough_fit(corrected, hold_out(corrected)[0], guess, _TRIAL_WINDOWS, _TRIAL_STEPS)
        return unexplained(trial.misfit)

    as_given = error(_Correction("", signs, offsets, np.ones(n)))
    tried = [
        (error(correction), correction.advice) for correction in _corrections(signs, offsets, guess)
    ]
    least, advice = min(tried)
    return f"It is much better {advice}" if least < min(as_given / 2, _POOR) else None


def _corrections(signs: Floats, offsets: Floats, guess: Arm) -> Iterator[_Correction]:
    def listed(values: Floats) -> str:
        return " ".join(f"{round(value, 4) + 0:g}" for value in values)

    ones = np.ones(guess.n_links)
    yield _Correction("with every torque negated", signs, offsets, -ones)
    for joint, one in enumerate(np.eye(guess.n_links)):
        flip = ones - 2 * one
        yield _Correction(f"with --signs {listed(signs * flip)}", signs * flip, offsets, ones)
        yield _Correction(f"with joint {joint}'s torque negated", signs, offsets, flip)
        for quarters in (-1, 1, 2) if joint or guess.gravity else ():
            moved = np.where(one, wrapped(offsets + quarters * math.pi / 2), offsets)
            yield _Correction(f"with --offsets {listed(moved)}", signs, moved, ones)
