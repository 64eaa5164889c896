import dataclasses
from typing import Annotated

import tyro


@dataclasses.dataclass(frozen=True, kw_only=True)
class Speed:
    """Time the simulator and the agents beside their peers. Keep the machine otherwise idle."""

    parts: Annotated[tuple[str, ...], tyro.conf.arg(metavar="PART [PART ...]")] = ()
    """steps, tasks, calls, predict, obstacles, planning, backward, rows, batch, links, memory,
    robot-steps, robot-calls, robot-predict, servos, driver or startup. By default all."""
    rounds: int = 9
    """How many times each case is timed."""

    def execute(self) -> None:
        from benchmarks.speed.suite import print_speeds

        print_speeds(self.parts, self.rounds)
