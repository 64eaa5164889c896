"""What every kind of file is read into, and what the readers share."""

import functools
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from arm_envs.compiled.jit import Array, Floats

GAP = 2.5  # times the usual step
_SHORTEST_GAP = 0.012  # s


class Table(NamedTuple):
    header: str  # where it is, for messages
    lines: Array  # each row's line in a file, or its frame in a dataset
    columns: dict[str, Floats]  # NaN where a cell is empty
    titles: dict[str, str]  # as the header gives them, or ""
    units: dict[str, str]  # likewise


def where(path: Path, line: int) -> str:
    return f"{path}: {'frame' if path.is_dir() else 'line'} {line}"


@functools.lru_cache(maxsize=64)
def joint_order(joints: tuple[str, ...], names: tuple[str, ...]) -> list[int]:
    """Where each joint is in `names`, which may all add one prefix and suffix. Empty if unclear."""
    own = list(map(str.casefold, joints))
    logged = list(map(str.casefold, names))
    affixes = [name.partition(own[0]) for name in logged if own[0] in name]
    spellings = [[prefix + joint + suffix for joint in own] for prefix, _, suffix in affixes]
    found = [each for each in spellings if set(each) <= set(logged)]
    if own in found:
        found = [own]
    return list(map(logged.index, found[0])) if len(found) == 1 else []


def other_joints(joints: tuple[str, ...], names: tuple[str, ...]) -> ValueError:
    return ValueError(
        f"it names the joints {', '.join(names) or 'nowhere'}, and the arm {', '.join(joints)}. "
        "Give the log's names as joint_names in an arm file"
    )


def longest_step(time: Floats) -> float:
    """In s: any longer step is a gap."""
    return max(GAP * np.quantile(np.diff(time), 0.9), _SHORTEST_GAP)


def held_means(time: Floats, values: Floats, edges: Floats) -> Floats:
    """The mean, between each two `edges`, of a signal that holds each value until the next."""
    integral = np.append(0.0, np.cumsum(values[:-1] * np.diff(time)))
    within = np.diff(np.interp(edges, time, integral))
    spans = np.diff(np.clip(edges, time[0], time[-1]))
    latest = values[np.searchsorted(time[1:], edges[:-1], "right")]
    return np.divide(within, spans, out=latest, where=spans > 1e-9)


def whole_rows(
    path: Path, lines: Array, columns: dict[str, Floats], held: list[str]
) -> tuple[Array, dict[str, Floats]]:
    """The first column is the time in s, and the second an angle. Those in `held` are commands.

    A few incomplete rows are left out, with a warning. If most are incomplete, the columns come
    from several topics, each with its own rows, and all are brought to that angle's times.
    """
    values = np.array(list(columns.values()))
    clock = values[0]
    known = np.isfinite(values)
    counted = known[1:].any(axis=0)

    def at_times(name: str, wanted: Floats) -> Floats:
        """NaN where the column's own rows have a gap."""
        own = np.isfinite(clock + columns[name])
        time = clock[own]
        if len(time) < 2:
            raise ValueError(
                f"{where(path, lines[own.argmin()])}: {name} has no finite value, and most rows "
                "with a time lack one. Check the columns"
            )
        for line in lines[own][1:][np.diff(time) < 0]:
            raise ValueError(f"{where(path, line)}: time runs back")
        if name in held:
            filled = held_means(time, columns[name][own], np.append(wanted, wanted[-1:]))
        else:
            filled = np.interp(wanted, time, columns[name][own])
        before = np.append(-np.inf, time)[np.searchsorted(time, wanted, "right")]
        after = np.append(time, np.inf)[np.searchsorted(time, wanted)]
        return np.where(after - before <= longest_step(time), filled, np.nan)

    if 2 * known.all(axis=0).sum() <= counted.sum():
        counted = known[0] & known[1]
        values[:, counted] = [at_times(name, clock[counted]) for name in columns]
        known = np.isfinite(values) & counted
        inside = np.flatnonzero(known.all(axis=0))
        if not inside.size:
            raise ValueError(f"{path}: its columns were not logged at the same times")
        counted[: inside[0]] = counted[inside[-1] :] = False  # topics never start and end together
    whole = known.all(axis=0) & counted
    if (lost := np.flatnonzero(counted & ~whole)).size:
        warnings.warn(
            f"{where(path, lines[lost[0]])}: {list(columns)[known[:, lost[0]].argmin()]} has no "
            f"finite value. Rows like it are left out: {len(lost):,}",
            stacklevel=2,
        )
    return lines[whole], dict(zip(columns, values[:, whole], strict=True))
