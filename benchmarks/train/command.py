import dataclasses
from pathlib import Path
from typing import Annotated

import tyro

from arm_envs import extras
from benchmarks.common import flags, terminal
from benchmarks.common.terminal import Table
from benchmarks.train.recipes import RECIPES


@dataclasses.dataclass(frozen=True, kw_only=True)
class Train(flags.Parallel, flags.Conditions):
    """Train a policy by RL, or by gradients through the physics (apg). Repeat it to resume."""

    algo: Annotated[str, tyro.conf.arg(metavar="{" + ",".join(RECIPES) + "}")] = "ppo"
    """The algorithm, with its hyperparameters."""
    seeds: Annotated[tuple[int, ...], tyro.conf.arg(aliases=["--seed"])] = (0,)
    """One policy is trained for each seed."""
    steps: int | None = None
    """The budget in environment steps. The default depends on the algorithm and the task."""
    out: Path = Path("runs")
    """Each run goes into OUT/ALGO/ENV/seedN, or unless by torques OUT/ALGO/ENV-ACTION/seedN."""

    def execute(self) -> None:
        extras.require("rl", "Training")
        from benchmarks.common.workers import open_pool
        from benchmarks.train.runs import open_runs, train

        task = self.setup()
        with (
            open_pool(self.workers, self.scheduler) as pool,
            open_runs(self.algo, task, self.seeds, self.steps, self.out) as runs,
        ):
            finished = train(runs, pool)
        rows = [
            (
                run.seed,
                f"{run.steps:,}",
                f"{run.seconds / 60:.1f}",
                f"{run.success_rate:.1%}",
                f"{run.curve[-1]['return_mean']:.4g}",
            )
            for run in finished
        ]
        header = ["seed", "steps", "CPU minutes", "validation success", "return"]
        terminal.print_table(Table(f"{self.algo} on {task.title}", header, rows))
        baseline = "pd" if task.has_target else "zero"
        chosen = self if self.task else dataclasses.replace(self, env=task.env)
        terminal.say(f"Score it with: {chosen.run_line(baseline, next(iter(runs)).parent)}")
