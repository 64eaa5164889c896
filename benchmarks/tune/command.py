import dataclasses
import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import tyro

from arm_envs import extras
from benchmarks.common import flags, terminal

if TYPE_CHECKING:
    from benchmarks.common.tasks import TaskSetup


@dataclasses.dataclass(frozen=True, kw_only=True)
class Tune(flags.Parallel, flags.Conditions):
    """Tune a controller's gains for an arm and a task with Optuna. Run it again to resume."""

    agent: Annotated[str, tyro.conf.arg(metavar="{pd,pid,lqr,spsa,fdsa,osc,ilqr,mppi,rrt}")]
    """The controller, with any options that are to stay as given: osc:adaptive, pd:shield."""
    trials: int = 100
    """How many sets of gains to try, including those of an earlier run."""
    episodes: int = 100
    """How many are played in each trial."""
    other_arms: int = 0
    """Random arms on which the same change to the defaults must also work."""
    seed: int = 0
    """Chooses the trials and the episodes. Different seeds share no episode."""
    out: Annotated[Path | None, tyro.conf.arg(metavar="FILE.toml")] = None
    """By default tuned/AGENT-ARM[-TASK][-SCENARIO].toml. The trials go into FILE.trials.json."""
    scenario: flags.Scenario = "nominal"

    def execute(self) -> None:
        extras.require("tune", "Tuning")
        from benchmarks.tune.objective import Objective
        from benchmarks.tune.search import tune

        task = self.setup().under(self.scenario)
        out = self.out or Path("tuned", self._default_name(task))
        if self.arm and out.resolve() == self.arm.resolve():
            raise ValueError(f"--out would overwrite {out}, which is the arm: choose another")
        objective = Objective.of(self.agent, task, self.episodes, self.other_arms, self.seed)
        if tune(objective, self.trials, out, self.workers, self.scheduler):
            terminal.say(f"Saved {out}. Use it as an agent: {self.run_line(out)}")

    def _default_name(self, task: "TaskSetup") -> str:
        stem = self.arm.stem if self.arm else task.file_stem
        words = [self.agent]
        if self.arm and task.name != "reach":
            words.append(task.file_stem if task.user_task else task.name)
        words += task.variant
        if task.scenario_name != "nominal":
            words.append(task.scenario_name)
        agent, *others = (re.sub(r"[^\w.=]+", "-", word) for word in words)
        return "-".join([agent, stem, *others]) + ".toml"
