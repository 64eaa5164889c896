import dataclasses
from pathlib import Path
from typing import Annotated

import tyro

from benchmarks.ground.console import flags, terminal
from benchmarks.ground.scoring.kinds import KINDS
from benchmarks.run.tables import heat_map, score_tables

_ENV_HELP = f"{flags.ENV_IDS} By default Arm2Link-v0 and Arm3Link-v0."


@dataclasses.dataclass(frozen=True, kw_only=True)
class Run(flags.Parallel):
    """Score agents on the same seeded episodes, for accuracy and compute time."""

    env: Annotated[tuple[str, ...], tyro.conf.arg(metavar="ID [ID ...]", help=_ENV_HELP)] = ()
    arm: flags.Arm = None
    agents: flags.Agents = ()
    scenario: flags.Scenarios = ("nominal",)
    episodes: int = 200
    """For each agent, environment and scenario."""
    seed: int = 0
    """Of the first episode."""
    out: Path = Path("results")
    """The folder for report.html, episodes.csv and results.json."""

    def execute(self) -> int:
        from benchmarks.run.evaluation import evaluate

        options = {name: value for name, value in vars(self).items() if name != "agents"}
        results = evaluate(self.agents or None, **options, progress=True)
        for table in score_tables(results):
            terminal.print_table(table)
        for env in dict.fromkeys(result["env"] for result in results):
            own = [result for result in results if result["env"] == env]
            if len({result["scenario"] for result in own}) > 1:
                for score in KINDS[own[0]["task"]].headlines:
                    title = f"{env}, {score.name} in {score.unit}"
                    terminal.print_table(dataclasses.replace(heat_map(own, score), title=title))
        terminal.say(f"Report: {self.out / 'report.html'}")
        if failed := dict.fromkeys(result["agent"] for result in results if result["error"]):
            terminal.messages.print(f"error: these agents failed: {', '.join(failed)}")
        return 1 if failed else 0
