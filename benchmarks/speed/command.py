import dataclasses
from typing import Annotated

import tyro

from arm_envs import checks
from benchmarks.common import terminal


@dataclasses.dataclass(frozen=True, kw_only=True)
class Speed:
    """Time the simulator and the agents beside their peers. Keep the machine otherwise idle."""

    parts: Annotated[tuple[str, ...], tyro.conf.arg(metavar="PART [PART ...]")] = ()
    """steps, tasks, calls, predict, obstacles, backward, rows, batch, links, memory, robot-steps,
    robot-calls, robot-predict, servos, driver or startup. By default all."""
    rounds: int = 9
    """How many times each case is timed."""

    def execute(self) -> None:
        from benchmarks.common.pages.page import describe_run
        from benchmarks.speed.suite import PARTS

        checks.known("part", self.parts, PARTS)
        rounds = range(checks.integer("rounds", self.rounds, 1, 1000))
        meta = describe_run(
            0, {}, ("mujoco", "envpool", "crocoddyl", "pin", "pytorch-mppi", "torch")
        )
        versions = ", ".join(f"{name} {version}" for name, version in meta["versions"].items())
        terminal.say("{cpu}, {cores} cores. ".format(**meta["hardware"]) + versions + "\n")
        for part in self.parts or PARTS:
            # No progress bar: its thread would take time from the cases.
            terminal.messages.print(f"Measuring {part}…", style="dim")
            terminal.print_table(PARTS[part](rounds))
