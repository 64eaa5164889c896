import atexit
import dataclasses
import gc
from pathlib import Path
from typing import Annotated

import tyro

from benchmarks.common import flags, terminal

_ENV_HELP = f"{flags.ENV_IDS} By default Arm2Link-v0 and Arm3Link-v0."
_Envs = Annotated[tuple[str, ...], tyro.conf.arg(metavar="ID [ID ...]", help=_ENV_HELP)]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Run(flags.Parallel, flags.Conditions):
    """Score agents on the same seeded episodes, for accuracy and compute time."""

    env: _Envs = ()  # type: ignore[assignment]
    agents: flags.Agents = ()
    scenario: flags.Scenarios = ("nominal",)
    episodes: int = 200
    """How many are played for each agent, environment and scenario."""
    seed: int = 0
    """Chooses the episodes. Different seeds share none."""
    out: Path = Path("results")
    """The folder for report.html, episodes.csv and results.json."""
    figures: Annotated[str | None, tyro.conf.arg(metavar="{pdf,svg,png}")] = None
    """Also save each of the report's figures as a file of this type, in OUT/figures."""
    brief: bool = False
    """Print only the main scores, with the arms side by side. The files still hold them all."""

    def execute(self) -> int:
        from benchmarks.run.evaluation import evaluate
        from benchmarks.run.tables import brief_tables, full_tables

        atexit.register(gc.freeze)  # or Python spends its last second collecting Numba's objects
        options = vars(self) | self.keywords()
        del options["agents"], options["brief"]
        results = evaluate(self.agents or None, **options, progress=True)
        for table in (brief_tables if self.brief else full_tables)(results):
            terminal.print_table(table)
        terminal.say(f"Report: {self.out / 'report.html'}")
        if failed := dict.fromkeys(result["agent"] for result in results if result["error"]):
            terminal.messages.print(f"error: these agents failed: {', '.join(failed)}")
        return 1 if failed else 0
