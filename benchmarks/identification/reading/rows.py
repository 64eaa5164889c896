"""Whole rows from a table that has empty cells."""

import dataclasses
import warnings
from collections.abc import Collection
from pathlib import Path

import numpy as np

from arm_envs.compiled.jit import Array, Floats
from benchmarks.identification.reading.csv_table import CsvTable

GAP = 2.5  # times the usual step
_SHORTEST_GAP = 0.012  # s


def whole_rows(path: Path, table: CsvTable, torques: Collection[str]) -> CsvTable:
    """The table's first column is the time in s, and its second an angle.

    A few incomplete rows are left out, with a warning. If most are incomplete, the columns come
    from several topics, each with its own rows, and all are brought to that angle's times.
    """
    time, angle, *_ = table.columns
    known = {name: np.isfinite(values) for name, values in table.columns.items()}
    counted = np.any([rows for name, rows in known.items() if name != time], axis=0)
    lines, columns = table.lines, table.columns
    if 2 * np.all(list(known.values()), axis=0).sum() <= counted.sum():
        counted = known[time] & known[angle]
        columns = {
            name: _at_all_times(path, table, name, counted, name in torques) for name in known
        }
        known = {name: np.isfinite(values) for name, values in columns.items()}
        # Topics never start and end together.
        inside = np.flatnonzero(np.all(list(known.values()), axis=0))
        if not len(inside):
            raise ValueError(
                f"{path}: the angles and the torques were not logged at the same times"
            )
        counted[: inside[0]] = counted[inside[-1] :] = False
    whole = np.all(list(known.values()), axis=0) & counted
    if (lost := counted & ~whole).any():
        name = next(name for name, rows in known.items() if not rows[lost.argmax()])
        warnings.warn(
            f"{path}: line {lines[lost.argmax()]}: {name} has no finite value. "
            f"Rows like it are left out: {lost.sum():,}",
            stacklevel=2,
        )
    columns = {name: values[whole] for name, values in columns.items()}
    return dataclasses.replace(table, lines=lines[whole], columns=columns)


def longest_step(time: Floats) -> float:
    """In s: any longer step is a gap."""
    return max(GAP * float(np.quantile(np.diff(time), 0.9)), _SHORTEST_GAP)


def held_means(time: Floats, values: Floats, edges: Floats) -> Floats:
    """The mean, between each two `edges`, of a signal that holds each value until the next."""
    integral = np.append(0.0, np.cumsum(values[:-1] * np.diff(time)))
    within = np.diff(np.interp(edges, time, integral))
    spans = np.diff(np.clip(edges, time[0], time[-1]))
    latest = values[(np.searchsorted(time, edges[:-1], "right") - 1).clip(min=0)]
    return np.divide(within, spans, out=latest, where=spans > 1e-9)


def _at_all_times(path: Path, table: CsvTable, name: str, rows: Array, is_held: bool) -> Floats:
    """A column with values in `rows`, except where its own rows have a gap."""
    clock, column = next(iter(table.columns.values())), table.columns[name]
    own = np.isfinite(clock + column)
    if own.sum() < 2:
        raise ValueError(
            f"{path}: line {table.lines[own.argmin()]}: {name} has no finite value, and most rows "
            "with a time lack one. Check the columns"
        )
    time, wanted = clock[own], clock[rows]
    if (back := np.diff(time) < 0).any():
        raise ValueError(f"{path}: line {table.lines[own][back.argmax() + 1]}: time runs back")
    if is_held:
        values = held_means(time, column[own], np.append(wanted, wanted[-1:]))
    else:
        values = np.interp(wanted, time, column[own])
    before = np.append(-np.inf, time)[np.searchsorted(time, wanted, "right")]
    after = np.append(time, np.inf)[np.searchsorted(time, wanted, "left")]
    filled = np.full(len(clock), np.nan)
    filled[rows] = np.where(after - before <= longest_step(time), values, np.nan)
    return filled
