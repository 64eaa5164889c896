import dataclasses
from pathlib import Path
from typing import Annotated

import tyro

from arm_envs import checks
from arm_envs.files import write_together
from benchmarks.common import terminal
from benchmarks.common.output import require_writable

FORMAT = 1
_PAGE, _DATA = "gradients.html", "gradients.json"


@dataclasses.dataclass(frozen=True, kw_only=True)
class Gradients:
    """Test published claims about SPSA and FDSA, and compare both with MPPI, on the planar arms."""

    studies: Annotated[tuple[str, ...], tyro.conf.arg(metavar="NAME [NAME ...]")] = ()
    """By default: linearization samples commands spall jacobians scaling horizon mppi circle."""
    repeats: int = 5
    """The number of seeds over which each measurement is repeated."""
    episodes: int = 40
    """The number of episodes in each repeat."""
    seed: int = 0
    """Chooses the repeats. Different seeds share none."""
    out: Path = Path("results")
    """The folder for gradients.html and gradients.json."""

    def execute(self) -> None:
        from benchmarks.common.pages.page import data_json, describe_run, render_page
        from benchmarks.gradients.measuring import Budget
        from benchmarks.gradients.studies import STUDIES

        checks.known("study", self.studies, STUDIES)
        budget = Budget(
            checks.integer("seed", self.seed, 0, 10**6) * self.repeats,
            checks.integer("repeats", self.repeats, 1, 1000),
            checks.integer("episodes", self.episodes, 1, 100_000),
        )
        require_writable(self.out, [_PAGE, _DATA])
        with terminal.progress() as progress:
            names = progress.track(self.studies or list(STUDIES), description="Studies")
            sections = {name: STUDIES[name](budget) for name in names}

        tables = []
        for name, section in sections.items():
            terminal.say(f"{section.title.upper()}\n{section.text}\n")
            for table in section.tables:
                terminal.print_table(table)
                rows = [[str(cell).replace("\n", " ") for cell in row] for row in table.rows]
                cells = {"header": table.header, "rows": rows, "notes": table.notes}
                tables.append({"study": name, "title": table.title, **cells})
        meta = describe_run(self.seed, dataclasses.asdict(budget))
        page = render_page("SPSA, FDSA and MPPI", meta, list(sections.values()))
        write_together(
            {self.out / _PAGE: page, self.out / _DATA: data_json(FORMAT, meta, tables=tables)}
        )
        terminal.say(f"Report: {self.out / _PAGE}")
