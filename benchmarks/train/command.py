import dataclasses
from pathlib import Path
from typing import Annotated

import tyro

from benchmarks.common.console import extras, flags, terminal
from benchmarks.common.console.tables import Table
from benchmarks.train.recipes import RECIPES


@dataclasses.dataclass(frozen=True, kw_only=True)
class Train(flags.Parallel):
    """Train a policy by RL, or with apg through the physics. Run it again to resume."""

    algo: Annotated[str, tyro.conf.arg(metavar="{" + ",".join(RECIPES) + "}")] = "ppo"
    """The recipe."""
    env: flags.Env = None
    arm: flags.Arm = None
    seeds: Annotated[tuple[int, ...], tyro.conf.arg(aliases=["--seed"])] = (0,)
    """One run for each."""
    steps: int | None = None
    """The budget in environment steps. By default the recipe's."""
    out: Path = Path("runs")
    """Each run goes into OUT/ALGO/ENV/seedN."""

    def execute(self) -> None:
        extras.require("rl", "Training")
        from benchmarks.common.tasks.task import choose_task
        from benchmarks.common.workers.pool import open_pool
        from benchmarks.train.runs import open_runs, train

        task = choose_task(self.env, self.arm)
        with (
            open_pool(self.workers, self.scheduler) as pool,
            open_runs(self.algo, task, self.seeds, self.steps, self.out) as runs,
        ):
            finished = train(runs, pool)
        rows = [
            (run.seed, f"{run.steps:,}", f"{run.seconds / 60:.1f}", f"{run.success_rate:.1%}")
            for run in finished
        ]
        header = ["seed", "steps", "CPU minutes", "validation success"]
        terminal.print_table(Table(f"{self.algo} on {task.env}", header, rows))
        folder = next(iter(runs)).parent
        place = f"--env {task.env}" + f" --arm {self.arm}" * bool(self.arm)
        terminal.say(f"Score it with: arm-bench run {place} --agents pd {folder}")
