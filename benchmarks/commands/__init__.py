"""The subcommands. Each is a dataclass of flags with an `execute` method.

They import the heavy modules inside `execute`, so that `--help` answers at once.
"""

from typing import Any

from benchmarks.commands.train import Train

COMMANDS: dict[str, Any] = {
    "train": Train,
}
