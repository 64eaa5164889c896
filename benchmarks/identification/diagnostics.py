"""Reasons not to trust a fit, each with its likely mend."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from arm_envs import Arm
from arm_envs.compiled.jit import Floats
from benchmarks.identification.certainty import Certainty
from benchmarks.identification.fit import Fit, rough_fit
from benchmarks.identification.logs import Layout, Log, wrapped
from benchmarks.identification.misfit import unexplained
from benchmarks.identification.unknowns import MAX_LATENCY
from benchmarks.identification.windows import Timeline, between_stops, hold_out, join

_POOR = 0.2  # of a constant speed's error
_TRIAL_WINDOWS, _TRIAL_STEPS = 64, 8
_MOST_LINKS_TRIED = 4
_VAGUE = 0.05
_TURNED = 0.5  # rad
_FAR = 10.0  # times the guess
_BEYOND_STOP = 0.05  # rad
_BAD = 100.0  # times the usual squared error


@dataclasses.dataclass(frozen=True)
class _Mend:
    advice: str
    signs: Floats
    offsets: Floats
    torque_signs: Floats


def doubts_about(found: Fit, certainty: Certainty, layout: Layout) -> Iterator[str]:
    guess, timeline = found.unknowns.guess, found.misfit.windows.timeline
    arm, latency = found.unknowns.unpack(found.x)
    yield from _beyond_stops(timeline.stretches, guess)
    if (share := unexplained(found.misfit)) > _POOR:
        advice = _best_mend(timeline, guess, layout) or (
            "Check each joint's sign and zero (--signs, --offsets: q0 is 0 along +x, and gravity "
            "is along -y), the columns' order and units, the torques' noise, and the "
            "guess's lengths and gravity"
        )
        yield f"The fit is poor: its error is {share:.0%} of a constant speed's. {advice}"
        return
    yield from _turned_links(arm, guess)
    if not 1 / _FAR < (ratio := arm.masses[1:].sum() / guess.masses[1:].sum()) < _FAR:
        yield f"The masses came out {ratio:.2g} times the guess's. Are the torques in N·m?"
    if abs(latency) > 0.9 * MAX_LATENCY:
        yield f"The torques are {abs(latency):.2f} s or more out of step with the angles"
    if max(certainty.mass_matrix, certainty.gravity_torque) > _VAGUE:
        yield (
            f"The logs leave M uncertain by {certainty.mass_matrix:.0%} and g by "
            f"{certainty.gravity_torque:.0%}. Log longer, wider and faster moves of every joint, "
            "under torque"
        )


def bad_stretches(found: Fit) -> list[str]:
    """Where the fitted arm is so far off that the rows counted for next to nothing."""
    windows = found.misfit.windows
    places: list[tuple[Log, int, int]] = []
    previous = -1
    for index in np.flatnonzero(found.misfit.badness > _BAD):
        stretch, first = windows.timeline.origin(windows.rows[index, 0])
        last = windows.timeline.origin(windows.rows[index, -1])[1]
        if places and places[-1][0] is stretch and index == previous + 1:
            first = places.pop()[1]
        places.append((stretch, first, last))
        previous = int(index)
    return [f"{log.path}: lines {log.lines[a]} to {log.lines[b]}" for log, a, b in places]


def _beyond_stops(stretches: list[Log], guess: Arm) -> Iterator[str]:
    for each in stretches:
        q = between_stops(each.q[:, None], guess)[:, 0]
        beyond = np.maximum(guess.min_angle - q, q - guess.max_angle) > _BEYOND_STOP
        for joint in np.flatnonzero(beyond.sum(axis=0) > max(3, 0.02 * len(q))):
            yield (
                f"{each.where(beyond[:, joint].argmax())}: joint {joint} is beyond the guess's "
                "stops, which are not fitted. Check them, and the joint's sign and zero"
            )
            return


def _turned_links(arm: Arm, guess: Arm) -> Iterator[str]:
    """A wrong zero can fit well, with the link's mass swung round to where the link really is."""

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
                f"Link {link}'s mass lies {turn:+.2f} rad round from where the guess has it. If it "
                f"doesn't, joint {link}'s zero is off: add {turn:+.2f} to its value in --offsets"
            )


def _best_mend(timeline: Timeline, guess: Arm, layout: Layout) -> str | None:
    """Tries the usual slips on a sample of the logs."""
    n = guess.n_links
    if n > _MOST_LINKS_TRIED:
        return None
    signs, offsets = layout.signs_and_offsets(n)

    def error(mend: _Mend) -> float:
        flips = mend.signs * signs
        stretches = [
            dataclasses.replace(
                each,
                q=flips * (each.q - offsets) + mend.offsets,
                dq=None if each.dq is None else flips * each.dq,
                u=flips * mend.torque_signs * each.u,
            )
            for each in timeline.stretches
        ]
        mended = join(stretches, timeline.has_speeds)
        trial = rough_fit(mended, hold_out(mended)[0], guess, _TRIAL_WINDOWS, _TRIAL_STEPS)
        return unexplained(trial.misfit)

    as_given = error(_Mend("", signs, offsets, np.ones(n)))
    tried = [(error(mend), mend.advice) for mend in _mends(signs, offsets, guess)]
    least, advice = min(tried)
    return f"It is much better {advice}" if least < min(as_given / 2, _POOR) else None


def _mends(signs: Floats, offsets: Floats, guess: Arm) -> Iterator[_Mend]:
    def listed(values: Floats) -> str:
        return " ".join(f"{round(value, 4) + 0:g}" for value in values)

    ones = np.ones(guess.n_links)
    yield _Mend("with every torque negated", signs, offsets, -ones)
    for joint, one in enumerate(np.eye(guess.n_links)):
        flip = ones - 2 * one
        yield _Mend(f"with --signs {listed(signs * flip)}", signs * flip, offsets, ones)
        yield _Mend(f"with joint {joint}'s torque negated", signs, offsets, flip)
        for quarters in (-1, 1, 2) if joint or guess.gravity else ():
            moved = np.where(one, wrapped(offsets + quarters * math.pi / 2), offsets)
            yield _Mend(f"with --offsets {listed(moved)}", signs, moved, ones)
