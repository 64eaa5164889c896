"""The subcommands. Each is a dataclass of flags with an `execute` method.

They import the heavy modules inside `execute`, so that `--help` answers at once.
"""

from typing import Any

from benchmarks.commands.gradients import Gradients
from benchmarks.commands.reacher import Reacher
from benchmarks.commands.run import Run
from benchmarks.commands.speed import Speed
from benchmarks.commands.train import Train
from benchmarks.commands.tune import Tune
from benchmarks.commands.watch import Watch

COMMANDS: dict[str, Any] = {
    "run": Run,
    "watch": Watch,
    "train": Train,
    "tune": Tune,
    "gradients": Gradients,
    "speed": Speed,
    "reacher": Reacher,
}
