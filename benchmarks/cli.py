"""`arm-bench`: parse the command line, run the command, and turn errors into one line."""

import functools
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import tyro

from arm_envs.user_code import unmasked
from benchmarks import require_own_agents
from benchmarks.common import terminal
from benchmarks.export.command import Export
from benchmarks.gradients.command import Gradients
from benchmarks.identification.command import Identify
from benchmarks.importing.command import Import
from benchmarks.reacher.command import Reacher
from benchmarks.record.command import Record
from benchmarks.run.command import Run
from benchmarks.speed.command import Speed
from benchmarks.train.command import Train
from benchmarks.tune.command import Tune
from benchmarks.watch.command import Watch

# Each is a dataclass of flags with an `execute` method. That imports the heavy modules, so that
# `--help` answers at once.
COMMANDS: dict[str, Any] = {
    "run": Run,
    "watch": Watch,
    "train": Train,
    "tune": Tune,
    "record": Record,
    "export": Export,
    "import": Import,
    "identify": Identify,
    "gradients": Gradients,
    "speed": Speed,
    "reacher": Reacher,
}
_INTERRUPTED = 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns the exit code. Set ARM_BENCH_TRACEBACK=1 to see where an error came from."""
    for stream in (sys.stdout, sys.stderr):  # a legacy code page has no µ or ±
        getattr(stream, "reconfigure", lambda **_: None)(errors="replace")
    try:
        _refuse_repeats(sys.argv[1:] if arguments is None else arguments)
        command = tyro.extras.subcommand_cli_from_dict(
            COMMANDS,
            prog="arm-bench",
            description="Score, watch, train and tune agents on the arm-envs arms.",
            args=arguments,
            config=(tyro.conf.FlagCreatePairsOff,),
        )
        require_own_agents()
        with unmasked(), warnings.catch_warnings():
            print_once = functools.cache(terminal.messages.print)
            warnings.showwarning = lambda message, *_, **__: print_once(f"warning: {message}")
            return command.execute() or 0
    except KeyboardInterrupt:
        terminal.messages.print("Interrupted. Files saved before now are whole.")
        return _INTERRUPTED
    except Exception as error:
        if os.environ.get("ARM_BENCH_TRACEBACK"):
            raise
        terminal.messages.print(f"error: {_describe(error)}")
        return 1


def _describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    if isinstance(error, MemoryError):
        return "There is not enough memory: give shorter logs, or fewer episodes or workers"
    expected = isinstance(error, ValueError | RuntimeError)
    return " ".join((str(error) if expected else f"{type(error).__name__}: {error}").split())


def _refuse_repeats(words: Sequence[str]) -> None:
    """The parser would keep only the last."""
    flags = [word.partition("=")[0] for word in words if word.startswith("--")]
    stems = [flag.removesuffix("s") for flag in flags]
    for flag, stem in zip(flags, stems, strict=True):
        if stems.count(stem) > 1:
            raise ValueError(f"{flag} is given twice. Give it once, with any values side by side")
