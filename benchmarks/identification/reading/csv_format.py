"""How a CSV file is written: its separator, its header, and its numbers and times of day."""

import csv
import datetime
import itertools
import math
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

TITLE_LINES = 200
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
NUMERIC = re.compile(r"[\s'’+\-−–.,]*\d[\d\WeETZ]*$")
Rows = Iterator[tuple[int, list[str]]]  # each with its line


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
        both = list(enumerate((title, name_and_unit(title)[0]) for title in plain))
        exact = [place for place, each in both if name in each]
        return exact or [place for place, each in both if name.lower() in map(str.lower, each)]


def split(lines: Sequence[str], separator: str, skipped: int = 0) -> Rows:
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


def find_header(lines: list[str], required: Sequence[str]) -> Header:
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


def name_and_unit(title: str) -> tuple[str, str]:
    found = _NAME_AND_UNIT.fullmatch(title.strip())
    return (found[1], found[2]) if found else (title.strip(), "")


def _candidates(lines: list[str]) -> Iterator[Header]:
    """Each of the first lines, split in each way."""
    for line, text in enumerate(lines[:TITLE_LINES], 1):
        for separator in _SEPARATORS:
            alone = text[:100_000].lstrip("#%/ ")
            if separator == " ":  # a unit stays with its name
                alone = re.sub(r"\s+(?=[\[(])", "", alone)
            yield from (Header(line, separator, row) for _, row in split([alone], separator))


def _above_the_numbers(lines: list[str], candidates: list[Header], time: int, count: int) -> Header:
    """Columns given by number may still have titles, which tell their units."""
    for first in candidates:
        if len(first.titles) < max(count, time + 1) or lines[first.line - 1][0] in "#%":
            continue
        labels = " ".join(first.titles).split()
        if labels == list(map(str, range(len(labels)))):
            return first  # a header as pandas writes it, perhaps after its unnamed index
        if NUMERIC.match(first.titles[time]):
            for each in candidates:
                is_alike = each.separator == first.separator and len(each.titles) == len(
                    first.titles
                )
                is_text = not any(map(NUMERIC.match, each.titles))
                if is_alike and is_text and first.line - each.line in (1, 2):
                    return each
            return first._replace(titles=[""] * len(first.titles))
    raise ValueError(
        f"line {candidates[0].line} on: no row has {count} or more cells, with a time in column "
        f"{time}. Columns are numbered from 0"
    )


def decimal_mark(cells: Iterable[tuple[int, str]]) -> str:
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


def number(cell: str, mark: str, is_time: bool) -> float:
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
