"""Tables, progress bars and notices. Users' text in them is never read as markup."""

import logging
import shutil
import sys
from collections.abc import Iterable, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.table import Table

_PIPED_WIDTH = 160

messages = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)


def say(text: str) -> None:
    _console().print(text, soft_wrap=True)


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    table = Table(title=title, box=box.SIMPLE_HEAD, title_justify="left", title_style="bold")
    table.pad_edge, table.show_edge, table.collapse_padding = False, False, True
    for column, name in enumerate(header):
        table.add_column(name, justify="right" if column else "left", overflow="fold")
    for row in rows:
        table.add_row(*map(str, row))
    _console().print(table, "")


def progress(show: bool = True) -> Progress:
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn()
    return Progress(*columns, TimeElapsedColumn(), console=messages, disable=not show)


def announce_compiles() -> None:
    logger = logging.getLogger("arm_envs.compile")
    logger.setLevel(logging.INFO)
    logger.handlers, logger.propagate = [_CompileNotice()], False


class _CompileNotice(logging.Handler):
    """One line for each module, however many kernels it has."""

    def __init__(self) -> None:
        super().__init__()
        self._seen: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        module = record.getMessage().split()[1].rpartition(".")[0]
        if not self._seen:
            messages.print("Compiling with Numba, once for each link count. Later runs skip this.")
        if module not in self._seen:
            messages.print(f"  compiling {module}", style="dim")
        self._seen.add(module)


def _console() -> Console:
    width = shutil.get_terminal_size().columns if sys.stdout.isatty() else _PIPED_WIDTH
    return Console(markup=False, highlight=False, emoji=False, width=width)
