"""Each study is a function from a `Budget` to a section of the report.

Gains are tuned separately for each method, on seeds that are not reported.
"""

from collections.abc import Sequence
from pathlib import Path

from arm_envs import checks
from arm_envs.files import write_together
from benchmarks.common import terminal
from benchmarks.common.output import require_writable
from benchmarks.common.pages.page import data_json, describe_run, render_page
from benchmarks.gradients import controllers, solvers
from benchmarks.gradients.measuring import Budget

FORMAT = 1
_PAGE = "gradients.html"
_DATA = "gradients.json"
STUDIES = {
    "linearization": controllers.compare,
    "samples": controllers.too_few_samples,
    "commands": controllers.direct,
    "spall": solvers.wandering,
    "jacobians": solvers.errors,
    "scaling": solvers.evaluations_needed,
    "horizon": controllers.horizons,
    "mppi": controllers.equal_steps,
    "circle": controllers.paths,
}


def write_report(studies: Sequence[str], repeats: int, episodes: int, seed: int, out: Path) -> None:
    """Run these studies, or all if none is given, and print and save their tables."""
    checks.known("study", studies, STUDIES)
    budget = Budget(
        checks.integer("seed", seed, 0, 10**6) * repeats,
        checks.integer("repeats", repeats, 1, 1000),
        checks.integer("episodes", episodes, 1, 100_000),
    )
    require_writable(out, [_PAGE, _DATA])
    with terminal.progress() as progress:
        names = progress.track(studies or list(STUDIES), description="Studies")
        sections = {name: STUDIES[name](budget) for name in names}

    tables = []
    for name, section in sections.items():
        terminal.say(f"{section.title.upper()}\n{section.text}\n")
        for table in section.tables:
            terminal.print_table(table)
            rows = [[str(cell).replace("\n", " ") for cell in row] for row in table.rows]
            cells = {"header": table.header, "rows": rows, "notes": table.notes}
            tables.append({"study": name, "title": table.title, **cells})
    meta = describe_run(seed, budget._asdict())
    page = render_page("SPSA, FDSA and MPPI", meta, list(sections.values()))
    write_together({out / _PAGE: page, out / _DATA: data_json(FORMAT, meta, tables=tables)})
    terminal.say(f"Report: {out / _PAGE}")
