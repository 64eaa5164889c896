"""A log's cells as numbers, with either decimal mark, and as times of day."""

import contextlib
import datetime
import math
import re
import unicodedata
from collections.abc import Iterable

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
