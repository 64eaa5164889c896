"""Splitting a log into segments without gaps in time or long rests, with the angles unwrapped."""

import dataclasses
import itertools
import warnings

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from benchmarks.identification.reading.log import GAP, STILL, Log, longest_step

_FEWEST_ROWS = 6
_COMPARED_OVER = 0.1  # s
_LONGEST_REST = 2.0  # s
_HARMLESS_LAG = 0.002  # s


def segments_of(log: Log) -> list[Log]:
    log = _with_distinct_times(log.rows(slice(None, None, -1)) if _is_newest_first(log) else log)
    steps = np.diff(log.time)
    found = []
    if np.sum(steps < 0) > max(0.1 * len(steps), 1):
        raise ValueError(f"{log.where(np.argmax(steps < 0) + 1)}: time runs back. Sort the rows")
    if len(log.time) >= _FEWEST_ROWS:
        gap = longest_step(log.time)
        log = _without_long_rests(log)
        steps = np.diff(log.time)
        edges = [0, *np.flatnonzero((steps <= 0) | (steps > gap)) + 1, len(log.time)]
        found = [log.rows(slice(*ends)) for ends in itertools.pairwise(edges)]
    found = [each for each in found if len(each.time) >= _FEWEST_ROWS]
    if not found:
        raise ValueError(
            f"{log.where(0)}: from here on, there are no {_FEWEST_ROWS} consecutive rows "
            "without a gap in time. Log a few seconds at least"
        )
    return [dataclasses.replace(each, q=np.unwrap(each.q, axis=0)) for each in found]


def speeds_agree(segments: list[Log]) -> bool:
    """Whether one log's speeds are its angles' slopes. Filtered ones lag, and would bias a fit.

    Over short spans, Δq = ∫q̇ dt + lag·Δq̇.
    """
    spans = []
    for each in segments:
        if each.dq is None:
            return False
        middles = (each.dq[1:] + each.dq[:-1]) / 2 * np.diff(each.time)[:, None]
        way = np.vstack([0 * middles[:1], np.cumsum(middles, axis=0)])
        rows = np.unique((each.time - each.time[0]) // _COMPARED_OVER, return_index=True)[1]
        spans.append(np.diff([each.q[rows], way[rows], each.dq[rows]], axis=1))
    in_step = True
    harmless = max(_HARMLESS_LAG, float(np.median(np.diff(segments[0].time))) / 4)
    for joint, (moved, way, change) in enumerate(np.concatenate(spans, axis=1).transpose(2, 0, 1)):
        if len(moved) < 8 or np.quantile(np.abs(moved), 0.9) < STILL / 2:
            continue
        fast = np.abs(moved) >= np.quantile(np.abs(moved), 0.9) / 2
        if not 0.8 < (ratio := np.median(way[fast] / moved[fast])) < 1.25:
            warnings.warn(
                f"{segments[0].where(0)} on: joint {joint}'s speeds are {ratio:.3g} times its "
                "angle's slope, so no speeds are used. Check the columns' order and units",
                stacklevel=2,
            )
            return False
        excess = moved - way
        usual = np.abs(excess) <= 3 * np.quantile(np.abs(excess), 0.75)
        excess = excess[usual]
        change = change[usual]
        power = change @ change + 1e-300
        lag = excess @ change / power
        in_step &= abs(lag) < harmless + 3 * np.std(excess - lag * change) / np.sqrt(power)
    return bool(in_step)


def _without_long_rests(log: Log) -> Log:
    """They add nothing, and would outnumber the rows that matter."""
    q = np.unwrap(log.q, axis=0)
    rows = 1 + int(_LONGEST_REST / np.median(np.abs(np.diff(log.time))))
    rows = min(rows, len(q))
    travel = maximum_filter1d(q, rows, axis=0) - minimum_filter1d(q, rows, axis=0)
    moves = travel.max(axis=1) >= STILL
    return log.rows(moves) if moves.any() else log


def _is_newest_first(log: Log) -> bool:
    return bool(np.all(np.diff(log.time) <= 0) and log.time[-1] < log.time[0])


def _with_distinct_times(log: Log) -> Log:
    """Drop occasional repeated stamps. With a coarse clock, spread the rows over each tick."""
    is_new = np.diff(np.column_stack([log.time, log.q, log.u]), axis=0, prepend=np.nan) != 0
    ticks = np.flatnonzero(is_new[:, 0])
    if len(ticks) > 0.7 * is_new.any(axis=1).sum() or len(ticks) < 2:
        return log.rows(ticks)
    counts = np.diff(ticks, append=len(log.time))
    lengths = np.diff(log.time[ticks])
    usual = np.median(lengths)
    lengths = np.append(np.where((lengths > 0) & (lengths < GAP * usual), lengths, usual), usual)
    within = np.arange(len(log.time)) - np.repeat(ticks, counts)
    return dataclasses.replace(log, time=log.time + within * np.repeat(lengths / counts, counts))
