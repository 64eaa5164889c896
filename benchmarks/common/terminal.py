"""Tables, progress bars and notices. Users' text in them is never read as markup."""

import dataclasses
import shutil
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
import rich.table
from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn


@dataclasses.dataclass(frozen=True)
class Table:
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]
    notes: Sequence[str] = ()
    shades: Sequence[Sequence[float | None]] | None = None  # from 0 to 1, for a heat map
    groups: Sequence[str] = ()  # in a terminal, headings that share the columns after the first


def digits(value: float) -> str:
    """Three significant digits, and never an exponent."""
    if abs(value) >= 99.95:
        return f"{value:,.0f}"
    if abs(value) >= 9.995:
        return f"{value:.1f}"
    return f"{value:.2f}" if abs(value) >= 0.1 else f"{value:.3f}"


def millimetres(metres: float) -> str:
    return "<0.001" if metres < 1e-6 else digits(1000 * metres)


_PIPED_WIDTH = 160

messages = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)


def say(text: str) -> None:
    _console().print(text, soft_wrap=True)


def print_table(table: Table) -> None:
    if table.groups:
        table = _with_groups_joined(table)
    grid = rich.table.Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, padding=0)
    for column, name in enumerate(table.header):
        joined = bool(column and table.groups)
        grid.add_column(
            name, justify="right" if column else "left", overflow="fold", no_wrap=joined
        )
    for row in table.rows:
        grid.add_row(*map(str, row))
    console = _console()
    if console.measure(grid).maximum + len(table.header) <= console.width:
        grid.padding = (0, 0, 0, 1)
    console.print(table.title, style="bold")
    console.print(grid)
    for note in table.notes:
        console.print(note, style="dim", soft_wrap=True)
    console.print()


def _with_groups_joined(table: Table) -> Table:
    """Rich has no headings that span columns, so each group's columns become one."""
    height = max(name.count("\n") for name in table.header) + 1
    headings = [("\n" * height + name).split("\n")[-height:] for name in table.header]
    cells = np.array([*np.transpose(headings), *table.rows])
    padded = np.char.rjust(cells, np.char.str_len(cells).max(axis=0))
    header = [table.header[0]]
    columns = [list(cells[height:, 0])]
    for name, group in zip(table.groups, np.hsplit(padded[:, 1:], len(table.groups)), strict=True):
        lines = ["  ".join(line) for line in group]
        header.append("\n".join([f" {name} ".center(len(lines[0]), "─"), *lines[:height]]))
        columns.append(lines[height:])
    return dataclasses.replace(table, header=header, rows=np.transpose(columns).tolist())


def progress(show: bool = True) -> Progress:
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn()
    return Progress(*columns, TimeElapsedColumn(), console=messages, disable=not show)


def _console() -> Console:
    width = shutil.get_terminal_size().columns if sys.stdout.isatty() else _PIPED_WIDTH
    return Console(markup=False, highlight=False, emoji=False, width=width)
