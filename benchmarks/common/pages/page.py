"""A page with no script and nothing to fetch. Every string in it is escaped."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jinja2

from benchmarks.common.pages.charts import Chart
from benchmarks.common.terminal import Table


@dataclasses.dataclass(frozen=True)
class Section:
    title: str
    text: str = ""
    tables: Sequence[Table] = ()
    charts: Sequence[Chart] = ()
    points: Sequence[str] = ()  # a list of sentences, beside the tables where there is room
    folded: bool = False  # until the reader opens it


def render_page(title: str, meta: dict[str, Any], sections: Sequence[Section]) -> str:
    source = Path(__file__).with_name("page.html").read_text(encoding="utf-8")
    template = jinja2.Template(source, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    return template.render(title=title, meta=meta, sections=sections)
