"""How a CSV file is written: its separator, its header, and its numbers and times of day."""

import contextlib
import csv
import dataclasses
import datetime
import itertools
import math
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence

TITLE_LINES = 200
_SEPARATORS = ";\t|, "
_NAME_AND_UNIT = re.compile(r"(.*?)\s*[\[(]\s*([^\[\]()\d][^\[\]()]*?)\s*[\])]")
_NANO = re.compile(r"n(?:ano)?_?(?=sec)", re.IGNORECASE)

Rows = Iterator[tuple[int, list[str]]]  # each with its line
_BLANKS = {"", "-", "–", "—", "na", "n/a", "null", "none"}
_FORMULA_ERROR = re.compile(r"#[A-Z/0]+[!?]?")
_TYPESET = str.maketrans({"−": "-", "–": "-", "’": "'"})
_EITHER_WAY = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_ONE_MARK = re.compile(r"[-+]?[\d.,' ]*?([.,])\d*(?:[eE][-+]?\d+)?")
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(?:[,' ]\d{3})+(?:\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(?:[.' ]\d{3})+(?:,\d*)?"),
}
_CLOCK = re.compile(r"(?:(\d+):)?(\d+):(\d\d(?:[.,]\d+)?)")


@dataclasses.dataclass(frozen=True)
class Header:
    line: int  # from 1. Without a header, that of the first row
    separator: str
    titles: list[str]  # all empty if there is no header

    @property
    def start(self) -> int:
        """The number of lines above the rows."""
        return self.line if any(self.titles) else self.line - 1

    def places(self, names: Sequence[str]) -> dict[str, int]:
        """The columns that the file has, from 0. A name wins over a number."""
        places = {}
        for name in names:
            if len(found := _matches(self.titles, name)) > 1:
                raise ValueError(
                    f"line {self.line}: {len(found)} columns are named {name}: keep one"
                )
            if found or name.isdecimal():
                places[name] = found[0] if found else int(name)
        for name, place in places.items():
            if place >= len(self.titles):
                raise ValueError(
                    f"line {self.line}: there is no column {name}. They are numbered from 0 to "
                    f"{len(self.titles) - 1}"
                )
            if list(places.values()).count(place) > 1:
                raise ValueError(f"The column {name} is given twice: each has one meaning")
        return places

    def nanoseconds(self, seconds: int) -> int:
        """The column that may hold the rest of a stamp that is split as in ROS, or else -1."""
        if not any(self.titles):
            return seconds + 1 if seconds + 1 < len(self.titles) else -1
        name = self.titles[seconds].strip()
        for place, title in enumerate(self.titles):
            if place != seconds and _NANO.sub("", title.strip()) == name:
                return place
        return -1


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
    if not (names := [name for name in required if not name.isdecimal()]):
        return _above_the_numbers(lines, candidates, int(required[0]), len(required))

    def missing(header: Header) -> list[str]:
        return [name for name in names if not _matches(header.titles, name)]

    for header in candidates:
        if not missing(header):
            return header
    nearest = max(
        candidates,
        key=lambda each: (-len(missing(each)), len(each.titles) * (each.separator != " ")),
    )
    raise ValueError(
        f"line {nearest.line}: no column is named {', '.join(missing(nearest))}. This line has "
        f"{', '.join(map(str.strip, nearest.titles))!r:.400}. Give your columns' names, or their "
        "numbers from 0, with --time, --angles, --speeds and --torques"
    )


def name_and_unit(title: str) -> tuple[str, str]:
    found = _NAME_AND_UNIT.fullmatch(title.strip()) if len(title) < 200 else None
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
        is_row = len(first.titles) >= count and not lines[first.line - 1].startswith(("#", "%"))
        labels = [title.strip() for title in first.titles if title.strip()]
        if is_row and labels == [str(number) for number in range(len(labels))]:
            return first  # a header as pandas writes it, perhaps after its unnamed index
        if is_row and is_numeric(first.titles[min(time, len(first.titles) - 1)]):
            break
    else:
        raise ValueError(
            f"line {candidates[0].line} on: no row has {count} or more cells, with a time in "
            f"column {time}. Columns are numbered from 0"
        )
    above = [
        each
        for each in candidates
        if first.line - 2 <= each.line < first.line
        and (each.separator, len(each.titles)) == (first.separator, len(first.titles))
        and not any(map(is_numeric, each.titles))
    ]
    return above[0] if above else dataclasses.replace(first, titles=[""] * len(first.titles))


def _matches(titles: list[str], name: str) -> list[int]:
    """An exact match wins over one in another letter case. A leading mark does not count."""
    name = name.lstrip("#%/_ ")
    plain = [title.strip().strip("'").lstrip("#%/_ ") for title in titles]
    spellings = [(title, name_and_unit(title)[0]) for title in plain]
    exact = [place for place, both in enumerate(spellings) if name in both]
    folded = name.casefold()
    return exact or [at for at, both in enumerate(spellings) if folded in map(str.casefold, both)]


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


def number(cell: str, mark: str) -> float:
    """NaN for a cell that says it has no value, and a ValueError for other text."""
    text = _plain(cell)
    if text.lower() in _BLANKS or _FORMULA_ERROR.fullmatch(text):
        return math.nan
    if _GROUPED[mark].fullmatch(text):
        text = re.sub(rf"[^-\d{mark}]", "", text)
    elif {".": ",", ",": "."}[mark] in text:
        raise ValueError(f"is not a number with the decimal mark {mark!r}, which earlier ones have")
    try:
        return float(text.replace(",", "."))
    except ValueError:
        raise ValueError("is not a number") from None


def clock_seconds(cell: str) -> float:
    """The seconds in a time such as 14:03:07.25 or 2024-05-01T14:03:07.25."""
    text = _plain(cell)
    if found := _CLOCK.fullmatch(text):
        return 3600 * int(found[1] or 0) + 60 * int(found[2]) + float(found[3].replace(",", "."))
    try:
        moment = datetime.datetime.fromisoformat(text)
    except ValueError:
        raise ValueError("is not a time like 14:03:07.25 or 2024-05-01T14:03:07.25") from None
    return moment.replace(tzinfo=moment.tzinfo or datetime.UTC).timestamp()


def is_numeric(cell: str) -> bool:
    """Whether a cell holds a number, with either decimal mark, or a time of day."""
    for read in (clock_seconds, lambda cell: number(cell, "."), lambda cell: number(cell, ",")):
        with contextlib.suppress(ValueError):
            return not math.isnan(read(cell))
    return False


def _plain(cell: str) -> str:
    narrow = unicodedata.normalize("NFKC", cell)
    return narrow.translate(_TYPESET).strip().lstrip("'")  # a spreadsheet's mark for text
