"""Named columns of numbers, from a CSV file in any common dialect."""

import array
import csv
import dataclasses
import itertools
import math
import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from arm_envs.compiled.jit import Array, Floats
from arm_envs.text import decode_text
from benchmarks.identification import cells

MAX_BYTES = 256 * 2**20
MAX_ROWS = 2_000_000
_TITLE_LINES = 200
_SEPARATORS = ",;\t| "
_NAME_AND_UNIT = re.compile(r"(.*?)\s*[\[(]\s*([^\[\]()\d][^\[\]()]*?)\s*[\])]")
_NOT_TEXT = {b"PK\x03\x04": "a workbook or a zip", b"\xd0\xcf\x11\xe0": "a workbook"}
_NOT_TEXT[b"\x1f\x8b"] = "compressed"

Rows = Iterator[tuple[int, list[str]]]  # each with its line


@dataclasses.dataclass(frozen=True)
class CsvTable:
    header_line: int
    lines: Array  # each row's, from 1
    columns: dict[str, Floats]
    units: dict[str, str]  # as the header gives them, or ""


def read_csv_table(path: Path, required: Sequence[str], optional: Sequence[str]) -> CsvTable:
    """The first of `required` is the time. Rows that lack a value are left out, with a warning."""
    with path.open("rb") as file:
        content = file.read(MAX_BYTES + 1)
    if len(content) > MAX_BYTES:
        raise ValueError(f"{path} is over the limit of {MAX_BYTES >> 20} MiB: split it")
    for start, kind in _NOT_TEXT.items():
        if content.startswith(start):
            raise ValueError(f"{path} is {kind}: save it as a plain CSV file")
    try:
        table = _parse(decode_text(content).replace("\0", "").split("\n"), required, optional)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None

    known = {name: np.isfinite(values) for name, values in table.columns.items()}
    known = {name: rows for name, rows in known.items() if name in required or rows.any()}
    whole = np.all(list(known.values()), axis=0)
    if not whole.all():
        row = int(whole.argmin())
        name = next(name for name, rows in known.items() if not rows[row])
        cause = f"{path}: line {table.lines[row]}: {name} has no finite value"
        if whole.mean() < 0.5:
            raise ValueError(f"{cause}, and most rows lack one. Each row needs all its columns")
        warnings.warn(f"{cause}. Rows like it are left out: {np.sum(~whole):,}", stacklevel=2)
    columns = {name: table.columns[name][whole] for name in known}
    return CsvTable(table.header_line, table.lines[whole], columns, table.units)


def _parse(lines: list[str], required: Sequence[str], optional: Sequence[str]) -> CsvTable:
    header_line, separator, header = _find_header(lines, required)
    places = _places(header, [*required, *optional], header_line)
    units = {name: _name_and_unit(header[place])[1] for name, place in places.items()}

    def rows_after(line: int) -> Rows:
        return ((at, row) for at, row in _split(lines, separator, line) if row != header)

    start = header_line
    for line, row in itertools.islice(rows_after(start), 1):
        if len(row) > max(places.values()) and not re.search(r"\d", "".join(row)):
            under = {name: row[place].strip(" []()") for name, place in places.items()}
            start, units = line, {name: units[name] or under[name] for name in places}
    for line, row in itertools.islice(rows_after(start), 1):
        _require_fit(line, row, len(header))
        if ":" in "".join(row[places[required[0]] :][:1]):
            units[required[0]] = "s"
    mark = cells.decimal_mark(
        (line, row[at]) for line, row in rows_after(start) for at in places.values() if row[at:]
    )
    found, values = _numbers(rows_after(start), places, len(header), mark)
    if not len(found):
        raise ValueError(f"there are no rows under the header on line {header_line}")
    return CsvTable(header_line, found, dict(zip(places, values.T, strict=True)), units)


def _split(lines: list[str], separator: str, skipped: int = 0) -> Rows:
    """Split lines into cells, skipping empty rows and comments."""
    rest = itertools.islice(lines, skipped, None)
    texts = (" ".join(text.split()) if separator == " " else text + "\n" for text in rest)
    reader = csv.reader(texts, delimiter=separator, skipinitialspace=True)
    ended = skipped
    try:
        for row in reader:
            if "".join(row).strip() and not row[0].startswith(("# ", "##", "//")):
                yield ended + 1, row
            ended = skipped + reader.line_num
    except csv.Error as error:
        raise ValueError(f"line {ended + 1}: {error}. Is a quotation mark left open?") from None


def _find_header(lines: list[str], required: Sequence[str]) -> tuple[int, str, list[str]]:
    """The first line that names every column: its number, separator and cells."""
    nearest: tuple[tuple[int, int], int, list[str], list[str]] | None = None
    for line, text in enumerate(lines[:_TITLE_LINES], 1):
        for separator in _SEPARATORS:
            text_alone = text[:100_000].lstrip("#%/ ")
            if separator == " ":  # a unit stays with its name
                text_alone = re.sub(r"\s+(?=[\[(])", "", text_alone)
            for _, header in _split([text_alone], separator):
                missing = [name for name in required if not _matches(header, name)]
                if not missing:
                    return line, separator, header
                score = -len(missing), len(header) * (separator != " ")
                if nearest is None or score > nearest[0]:
                    nearest = score, line, header, missing
    if nearest is None:
        raise ValueError("the file is empty")
    _, line, header, missing = nearest
    raise ValueError(
        f"line {line}: no column is named {', '.join(missing)}. This line has "
        f"{', '.join(map(str.strip, header))!r:.400}. A header must name the columns: "
        "give yours with --time, --angles, --speeds and --torques"
    )


def _name_and_unit(cell: str) -> tuple[str, str]:
    found = _NAME_AND_UNIT.fullmatch(cell.strip()) if len(cell) < 200 else None
    return (found[1], found[2]) if found else (cell.strip(), "")


def _matches(header: list[str], name: str) -> list[int]:
    """An exact match wins over one in another letter case."""
    spellings = [(cell.strip().strip("'"), _name_and_unit(cell)[0]) for cell in header]
    exact = [place for place, both in enumerate(spellings) if name in both]
    folded = name.casefold()
    return exact or [at for at, both in enumerate(spellings) if folded in map(str.casefold, both)]


def _places(header: list[str], names: Sequence[str], line: int) -> dict[str, int]:
    matches = {name: _matches(header, name) for name in names}
    for name, found in matches.items():
        if len(found) > 1:
            raise ValueError(f"line {line}: {len(found)} columns are named {name}: keep one")
    return {name: found[0] for name, found in matches.items() if found}


def _require_fit(line: int, row: list[str], width: int) -> None:
    if len(row) > width and "".join(row[width:]).strip():
        raise ValueError(
            f"line {line} has {len(row)} cells, and the header {width}. "
            "If its commas mark decimals, separate the cells with semicolons"
        )


def _numbers(rows: Rows, places: dict[str, int], width: int, mark: str) -> tuple[Array, Floats]:
    """The rows' lines, and their values. Text may follow the last row, but not come between."""
    lines, values, text = array.array("q"), array.array("d"), None
    for line, row in rows:
        try:
            _require_fit(line, row, width)
            numbers = _row_numbers(line, row + [""] * (width - len(row)), places, mark)
        except ValueError as error:
            if not lines or re.match(r"\s*[-+]?[.,]?\d", row[0]):
                raise
            text = text or (None if row[0].startswith("#") else error)
            continue
        if text:
            raise text
        lines.append(line)
        values.extend(numbers)
        if len(lines) > MAX_ROWS:
            raise ValueError(f"line {line}: over the limit of {MAX_ROWS:,} rows. Split the log")
    return np.array(lines), np.array(values).reshape(-1, len(places))


def _row_numbers(line: int, row: list[str], places: dict[str, int], mark: str) -> list[float]:
    numbers: list[float] = []
    for name, place in places.items():
        cell = row[place]
        try:
            value = float(cell) if mark == "." else math.nan
        except ValueError:
            value = math.nan
        try:
            if value != value:
                is_clock = not numbers and ":" in cell
                value = cells.clock_seconds(cell) if is_clock else cells.number(cell, mark)
        except ValueError as error:
            raise ValueError(f"line {line}: {cell!r:.60} under {name} {error}") from None
        numbers.append(value)
    return numbers
