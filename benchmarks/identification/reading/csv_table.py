"""Columns of numbers, from a CSV file in any common dialect.

Python's `csv` splits the lines. The reader of pandas finds no title lines, rows of units, remarks
or decimal commas by itself, and does not tell each row's line, which the errors name.
"""

import array
import contextlib
import csv
import datetime
import itertools
import math
import operator
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from arm_envs.compiled.jit import Floats
from arm_envs.mechanics.serial_arm import SerialArm
from arm_envs.text import decode_text
from benchmarks.identification.reading.joint_states import JointStates, Rows
from benchmarks.identification.reading.table import Table, joint_order, where

MAX_BYTES = 2**30
MAX_ROWS = 2_000_000
_NOT_TEXT = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")
_NANO = re.compile(r"n(?:ano)?_?(?=sec)", re.IGNORECASE)
_NANOSECONDS = "the nanoseconds"
_TITLE_LINES = 200
_SEPARATORS = ";\t|, "
_NAME_AND_UNIT = re.compile(r"(.{0,200}?)\s*[\[(]\s*([^\[\]()\d][^\[\]()]{0,40}?)\s*[\])]")
_BLANK = re.compile(r"|-|—|n/?a|null|none|#[A-Z/0]+[!?]?", re.IGNORECASE)
_TYPESET = str.maketrans("−–’", "--'")
_EITHER_WAY = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_ONE_MARK = re.compile(r"[-+]?[\d.,' ]*?([.,])\d*(?:[eE][-+]?\d+)?")
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(?:[,' ]\d{3})+(?:\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(?:[.' ]\d{3})+(?:,\d*)?"),
}
_CLOCK = re.compile(r"(?:(\d+):)?(\d+):(\d\d(?:\.\d+)?)")

# A number with either decimal mark, or a time of day.
_NUMERIC = re.compile(r"[\s'’+\-−–.,]*\d[\d\WeETZ]*$")


class Header(NamedTuple):
    line: int  # from 1. Without a header, that of the first row
    separator: str
    titles: list[str]  # all empty if there is no header

    def places(self, names: Iterable[str]) -> dict[str, int]:
        """The columns that the file has, from 0. A name wins over a number."""
        places: dict[str, int] = {}
        for name in names:
            found = self.matches(name)
            if not found and name.isdecimal():
                found = [int(name)]
            if len(found) > 1:
                raise ValueError(
                    f"line {self.line}: {len(found)} columns are named {name}: keep one"
                )
            for place in found:
                if place >= len(self.titles):
                    raise ValueError(
                        f"line {self.line}: there is no column {name}. They are numbered from 0 "
                        f"to {len(self.titles) - 1}"
                    )
                if place in places.values():
                    raise ValueError(f"The column {name} is given twice: each has one meaning")
                places[name] = place
        return places

    def matches(self, name: str) -> list[int]:
        """An exact match wins over one in another letter case. A leading mark does not count."""
        name = name.lstrip("#%/_ ")
        plain = [title.strip().strip("'").lstrip("#%/_ ") for title in self.titles]
        both = list(enumerate((title, _name_and_unit(title)[0]) for title in plain))
        exact = [place for place, each in both if name in each]
        return exact or [place for place, each in both if name.lower() in map(str.lower, each)]


def read_csv_table(
    path: Path, required: list[str], optional: list[str], arm: SerialArm, lists: list[list[str]]
) -> Table:
    """Each column is a name or a number from 0. The first of `required` is the time.

    Each of `lists` has a column for each of the arm's joints, which may be missing.
    """
    lines = _text(path).split("\n")
    header = _find_header(lines, required)
    start = header.line if any(header.titles) else header.line - 1  # the lines above the rows
    states = JointStates(header.titles, _split(lines, header.separator, start), arm)
    header = header._replace(titles=states.titles)
    time = required[0]
    places = header.places(dict.fromkeys(itertools.chain(required, optional, *lists)))
    lists = [found for each in lists if (found := [name for name in each if name in places])]
    for names in lists:  # a title such as /joint_states/elbow/position goes to its joint
        given = [places[name] for name in names]
        order = joint_order(arm.joint_names, tuple(header.titles[at] for at in given))
        places |= {name: given[index] for name, index in zip(names, order, strict=False)}
    titles = {name: header.titles[place].strip() for name, place in places.items()}
    units = {name: _name_and_unit(title)[1] for name, title in titles.items()}
    needed = max(places.values()) + 1

    def is_row(row: list[str]) -> bool:
        """A short line of text is a logger's remark, such as ROS 2's on a lost message."""
        if len(row) < needed:
            return any(map(_NUMERIC.match, row[: places[time] + 1]))
        return row != header.titles

    def rows() -> Rows:
        every: Rows = (
            (line, row + [""] * (len(header.titles) - len(row)))
            for line, row in _split(lines, header.separator, start)
            if is_row(row)
        )
        if states.count:
            return states.followed(every, [[places[name] for name in each] for each in lists])
        return every

    try:
        line, first = next(rows())
        if not re.search(r"\d", "".join(first)):  # a row of units
            units = {name: units[name] or first[at].strip(" []()") for name, at in places.items()}
            start = line
            _, first = next(rows())
    except StopIteration:
        raise ValueError(f"there are no rows under the header on line {header.line}") from None
    if ":" in first[places[time]]:
        units[time] = "s"
    elif titles[time] in ("time", "field.header.stamp") and header.titles[1].startswith("field."):
        units[time] = "ns"  # as `rostopic echo -p` writes it
    for at, title in enumerate(header.titles):  # a stamp may be split, as in ROS
        is_next = not titles[time] and at == places[time] + 1 and first[at].isdecimal()
        is_named = title and _NANO.sub("", title.strip()) == titles[time]
        if (is_next or is_named) and at not in places.values():
            places[_NANOSECONDS] = at
    mark = _decimal_mark((at, row[i]) for at, row in rows() for i in places.values())
    found, *values = _numbers(rows(), places, len(header.titles), mark).T
    columns = dict(zip(places, values, strict=True))
    if _NANOSECONDS in columns:
        columns[time] = _joined_stamps(columns[time], columns.pop(_NANOSECONDS))
    return Table(where(path, header.line), found.astype(int), columns, titles, units)


def _text(path: Path) -> str:
    is_too_large = path.stat().st_size > MAX_BYTES
    content = b"" if is_too_large else path.read_bytes()
    if is_too_large or content.count(b"\n") > MAX_ROWS + _TITLE_LINES:
        raise ValueError(f"it is over the limit of {MAX_BYTES >> 20:,} MiB or {MAX_ROWS:,} rows")
    if content.startswith(_NOT_TEXT):
        raise ValueError("it is a workbook, or compressed: save it as a plain CSV file")
    return decode_text(content).replace("\0", "")


def _joined_stamps(seconds: Floats, rest: Floats) -> Floats:
    """The time, with `rest` added if it is indeed the nanoseconds within whole seconds."""
    within_a_second = (np.diff(seconds) == 0) & (np.diff(rest) != 0)
    is_split = 4 * within_a_second.sum() > len(rest) and not np.any(seconds % 1 > 0)
    if is_split and 1e8 < np.nanmax(rest) < 1e9:
        return seconds - np.nanmin(seconds) + 1e-9 * rest
    return seconds


def _numbers(rows: Rows, places: dict[str, int], width: int, mark: str) -> Floats:
    """Each row's line, and then its values. Text may follow the last row, but not come between."""
    chosen = operator.itemgetter(*places.values())

    def parsed(line: int, row: list[str]) -> list[float]:
        if "".join(row[width:]).strip():
            raise ValueError(
                f"line {line} has {len(row)} cells, and the header {width}. "
                "If its commas mark decimals, separate the cells with semicolons"
            )
        if mark == ".":
            with contextlib.suppress(ValueError):  # most rows need no more
                return list(map(float, chosen(row)))
        numbers: list[float] = []
        for name, place in places.items():
            try:
                numbers.append(_number(row[place], mark, is_time=not numbers))
            except ValueError as error:
                raise ValueError(f"line {line}: {row[place]!r:.60} under {name} {error}") from None
        return numbers

    values = array.array("d")
    text = None
    for line, row in rows:
        try:
            values.fromlist([line, *parsed(line, row)])
        except ValueError as error:
            if not values or _NUMERIC.match(row[0]):
                raise
            text = text or (None if row[0].startswith("#") else error)
            continue
        if text:
            raise text
    return np.reshape(values, (-1, 1 + len(places)))


def _split(lines: Sequence[str], separator: str, skipped: int = 0) -> Rows:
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


def _find_header(lines: list[str], required: Sequence[str]) -> Header:
    """The first line that names every column. The first of `required` is the time."""
    candidates = list(_candidates(lines))
    if not candidates:
        raise ValueError("the file is empty")
    if all(map(str.isdecimal, required)):
        return _above_the_numbers(lines, candidates, int(required[0]), len(required))

    def missing(header: Header) -> list[str]:
        return [name for name in required if not (name.isdecimal() or header.matches(name))]

    for header in candidates:
        if not missing(header):
            return header
    nearest = min(
        candidates, key=lambda each: (len(missing(each)), each.separator == " ", -len(each.titles))
    )
    raise ValueError(
        f"line {nearest.line}: no column is named {', '.join(missing(nearest))}. This line has "
        f"{', '.join(map(str.strip, nearest.titles))!r:.400}. Give your columns' names, or their "
        "numbers from 0, with --time, --angles, --speeds, and --torques or --setpoints"
    )


def _name_and_unit(title: str) -> tuple[str, str]:
    found = _NAME_AND_UNIT.fullmatch(title.strip())
    return (found[1], found[2]) if found else (title.strip(), "")


def _candidates(lines: list[str]) -> Iterator[Header]:
    """Each of the first lines, split in each way."""
    for line, text in enumerate(lines[:_TITLE_LINES], 1):
        for separator in _SEPARATORS:
            alone = text[:100_000].lstrip("#%/ ")
            if separator == " ":  # a unit stays with its name
                alone = re.sub(r"\s+(?=[\[(])", "", alone)
            yield from (Header(line, separator, row) for _, row in _split([alone], separator))


def _above_the_numbers(lines: list[str], candidates: list[Header], time: int, count: int) -> Header:
    """Columns given by number may still have titles, which tell their units."""
    for first in candidates:
        width = len(first.titles)
        if width < max(count, time + 1) or lines[first.line - 1][0] in "#%":
            continue
        labels = " ".join(first.titles).split()
        if labels == list(map(str, range(len(labels)))):
            return first  # a header as pandas writes it, perhaps after its unnamed index
        if _NUMERIC.match(first.titles[time]):
            for each in candidates:
                is_alike = (each.separator, len(each.titles)) == (first.separator, width)
                is_text = not any(map(_NUMERIC.match, each.titles))
                if is_alike and is_text and first.line - each.line in (1, 2):
                    return each
            return first._replace(titles=[""] * width)
    raise ValueError(
        f"line {candidates[0].line} on: no row has {count} or more cells, with a time in column "
        f"{time}. Columns are numbered from 0"
    )


def _decimal_mark(cells: Iterable[tuple[int, str]]) -> str:
    """The decimal mark, from the first unambiguous cell. Each cell is (line number, text)."""
    ambiguous = None
    for line, cell in cells:
        text = _plain(cell)
        if _EITHER_WAY.fullmatch(text):
            ambiguous = ambiguous or ((line, text) if "," in text else None)
        elif (found := _ONE_MARK.fullmatch(text)) and text.count(found[1]) == 1:
            return found[1]
    if ambiguous:
        raise ValueError(
            f"line {ambiguous[0]}: the comma in {ambiguous[1]} may mark decimals or thousands. "
            "Save the log with decimal points"
        )
    return "."


def _number(cell: str, mark: str, is_time: bool) -> float:
    """NaN for a cell that says it has no value, and a ValueError for other text."""
    text = _plain(cell)
    if _BLANK.fullmatch(text):
        return math.nan
    if is_time and ":" in text:
        return _clock_seconds(text.replace(",", "."))
    if _GROUPED[mark].fullmatch(text):
        text = re.sub(rf"[^-\d{mark}]", "", text)
    elif ("," if mark == "." else ".") in text:
        raise ValueError(f"is not a number with the decimal mark {mark!r}, which earlier ones have")
    try:
        return float(text.replace(",", "."))
    except ValueError:
        raise ValueError("is not a number") from None


def _clock_seconds(text: str) -> float:
    if found := _CLOCK.fullmatch(text):
        return 3600 * int(found[1] or 0) + 60 * int(found[2]) + float(found[3])
    try:
        moment = datetime.datetime.fromisoformat(text)
    except ValueError:
        raise ValueError("is not a time like 14:03:07.25 or 2024-05-01T14:03:07.25") from None
    return moment.replace(tzinfo=moment.tzinfo or datetime.UTC).timestamp()


def _plain(cell: str) -> str:
    narrow = unicodedata.normalize("NFKC", cell)
    return narrow.translate(_TYPESET).strip().lstrip("'")  # a spreadsheet's mark for text
