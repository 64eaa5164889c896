import dataclasses
import re
import warnings
from pathlib import Path
from typing import Annotated

import tyro

from arm_envs import checks, extras
from benchmarks.common import flags, terminal
from benchmarks.common.output import exclusive, require_writable
from benchmarks.common.terminal import Table


@dataclasses.dataclass(frozen=True, kw_only=True)
class Tune(flags.Parallel):
    """Tune a controller's gains for an arm and a task with Optuna. Run it again to resume."""

    agent: Annotated[str, tyro.conf.arg(metavar="{pd,pid,lqr,spsa,fdsa,osc,ilqr,mppi}")]
    """The controller, with any options that are to stay as given: osc:adaptive, pd:shield."""
    env: flags.Env = None
    arm: flags.Arm = None
    task: flags.Task = None
    action: flags.Action = None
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
    scenario: Annotated[str, tyro.conf.arg(metavar="NAME")] = "nominal"
    """What the gains must cope with, such as hardware."""

    def execute(self) -> None:
        extras.require("tune", "Tuning")
        from agents.gain_file import Gains, write_gains
        from agents.specs import parse_options
        from benchmarks.common.scoring.methods import scoring_of
        from benchmarks.common.tasks import DEFAULT_OWN_ARM_ENV, choose_task
        from benchmarks.common.workers import open_pool
        from benchmarks.tune.objective import Objective
        from benchmarks.tune.search import MARGIN, choose, search

        task = choose_task(self.env, self.arm, self.task, self.action).under(self.scenario)
        if task.scenario.distinct_episodes:
            raise ValueError(
                f"{self.scenario} has no fresh episodes to check gains on: choose another scenario"
            )
        controller, _, fixed_text = self.agent.partition(":")
        stem = [re.sub(r"[^\w.=]+", "-", self.agent), self.arm.stem if self.arm else task.file_stem]
        if self.arm and task.env != DEFAULT_OWN_ARM_ENV:
            stem.append(task.file_stem if task.user_task else task.name)
        stem += [task.action] * (task.action != "torque" and task.action not in stem[-1])
        stem += [self.scenario] * (self.scenario != "nominal")
        out = self.out or Path("tuned", "-".join(stem) + ".toml")
        if out.suffix.lower() != ".toml" or (self.arm and out.resolve() == self.arm.resolve()):
            raise ValueError(f"--out must be a .toml file, and not the arm's; got {out}")
        log = out.with_suffix(".trials.json")
        require_writable(out.parent, [out.name, log.name])
        fixed = parse_options(fixed_text)
        shielded = checks.flag("shield", fixed.pop("shield", False))
        objective = Objective(
            controller,
            task,
            checks.integer("episodes", self.episodes, 1, 100_000),
            checks.integer("other_arms", self.other_arms, 0, 1000),
            fixed,
            shielded,
            checks.integer("seed", self.seed, 0, 2**31 - 1),
        )
        trials = checks.integer("trials", self.trials, 1, 100_000)
        defaults = objective.build({}).options
        if not objective.names():
            raise ValueError(f"{self.agent} leaves no gain to tune: give fewer options")
        if controller in scoring_of(task).need_shield and not shielded:
            warnings.warn(
                f"{controller} does not see the obstacles, whatever its gains: "
                f"tune {self.agent}{',' if fixed_text else ':'}shield",
                stacklevel=1,
            )
        with open_pool(self.workers, self.scheduler) as pool, exclusive(log):
            factors, evidence = choose(objective, search(objective, trials, log, pool), pool)
            options = objective.options(factors)
            signature = task.definition.signature()
            purpose = task.arm, task.name, shielded, signature, task.action
            write_gains(out, Gains(controller, objective.fixed | options, *purpose))

        terminal.print_table(evidence)
        if not options:
            terminal.say(
                f"No gains beat the defaults by {MARGIN:.0%}, so {out} keeps those. "
                "More --trials or --episodes may find some."
            )
            return
        rows = [(name, f"{getattr(defaults, name):.4g}", f"{x:.4g}") for name, x in options.items()]
        terminal.print_table(Table("Gains", ["option", "before", "after"], rows))
        with_task = f" --task {self.task}" if self.task else ""
        with_task += f" --action {self.action}" if self.action else ""
        terminal.say(f"Saved {out}. Use it as an agent: --agents {out}{with_task}")
