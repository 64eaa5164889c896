"""Tables as plain text cells, for the terminal and for pages alike."""

import dataclasses
from collections.abc import Sequence
from typing import Any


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
    return (
        f"{value:.1f}"
        if abs(value) >= 9.995
        else f"{value:.2f}"
        if abs(value) >= 0.1
        else f"{value:.3f}"
    )


def millimetres(metres: float) -> str:
    return "<0.001" if metres < 1e-6 else digits(1000 * metres)
