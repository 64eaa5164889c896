"""Splitting a log into segments without gaps in time or long rests, with the angles unwrapped."""

import warnings

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from benchmarks.identification.reading.log import STILL, Log
from benchmarks.identification.reading.table import GAP, longest_step

_FEWEST_ROWS = 6
_COMPARED_OVER = 0.1  # s
_LONGEST_REST = 2.0  # s
_HARMLESS_LAG = 0.002  # s


def segments_of(log: Log) -> list[Log]:
    if np.all(np.diff(log.time) <= 0):  # the newest row is the first
        log = log.rows(slice(None, None, -1))
    log = _with_distinct_times(log)
    runs_back = np.diff(log.time) < 0
    if runs_back.sum() > max(0.1 * len(runs_back), 1):
        raise ValueError(f"{log.where(runs_back.argmax() + 1)}: time runs back. Sort the rows")
    if len(log.time) < _FEWEST_ROWS:
        raise too_little_data(log)
    gap = longest_step(log.time)
    log = _without_long_rests(log)
    steps = np.diff(log.time)
    edges = np.flatnonzero((steps <= 0) | (steps > gap)) + 1
    found = [log.rows(rows) for rows in np.split(np.arange(len(log.time)), edges)]
    found = [each for each in found if len(each.time) >= _FEWEST_ROWS]
    if not found:
        raise too_little_data(log)
    return [each._replace(q=np.unwrap(each.q, axis=0)) for each in found]


def too_little_data(first: Log) -> ValueError:
    return ValueError(
        f"{first.where(0)} on: too little data is free of gaps to both fit and validate. "
        "Log at least 5 s and 100 rows in a row, and better a minute"
    )


def speeds_agree(segments: list[Log]) -> bool:
    """Whether one log's speeds are its angles' slopes. Filtered ones lag, and would bias a fit.

    Over short spans, Δq = ∫q̇ dt + lag·Δq̇.
    """
    spans = []
    for each in segments:
        if np.isnan(each.dq).any():
            return False
        way = cumulative_trapezoid(each.dq, each.time, axis=0, initial=0)
        rows = np.unique((each.time - each.time[0]) // _COMPARED_OVER, return_index=True)[1]
        spans.append(np.diff([each.q[rows], way[rows], each.dq[rows]], axis=1))
    in_step = True
    harmless = max(_HARMLESS_LAG, np.median(np.diff(segments[0].time)) / 4)
    for joint, (moved, way, change) in enumerate(np.concatenate(spans, axis=1).transpose(2, 0, 1)):
        if len(moved) < 8 or (far := np.quantile(np.abs(moved), 0.9)) < STILL / 2:
            continue
        fast = np.abs(moved) >= far / 2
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
    rows = min(1 + int(_LONGEST_REST / np.median(np.abs(np.diff(log.time)))), len(q))
    travel = maximum_filter1d(q, rows, axis=0) - minimum_filter1d(q, rows, axis=0)
    moves = travel.max(axis=1) >= STILL
    return log.rows(moves) if moves.any() else log


def _with_distinct_times(log: Log) -> Log:
    """Drop occasional repeated stamps. With a coarse clock, spread the rows over each tick."""
    is_new = np.diff(np.c_[log.time, log.q, log.u], axis=0, prepend=np.nan) != 0
    ticks = np.flatnonzero(is_new[:, 0])
    if len(ticks) > 0.7 * is_new.any(axis=1).sum() or len(ticks) < 2:
        return log.rows(ticks)
    counts = np.diff(ticks, append=len(log.time))
    lengths = np.diff(log.time[ticks], append=np.inf)
    usual = np.median(lengths[:-1])
    lengths[(lengths <= 0) | (lengths >= GAP * usual)] = usual
    within = np.arange(len(log.time)) - ticks.repeat(counts)
    return log._replace(time=log.time + within * (lengths / counts).repeat(counts))
