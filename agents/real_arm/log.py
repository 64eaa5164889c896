"""A driver's log, as `arm-bench identify` reads it."""

import contextlib
import os
import warnings
import weakref
from pathlib import Path
from typing import NamedTuple

from agents.environment import Setting
from arm_envs.compiled.jit import Array

FORMAT = 2


class Row(NamedTuple):
    time: float
    q: Array
    dq: Array | None  # the sensor's
    command: Array
    carried: Array  # N·m that the robot adds


class Log:
    """Each row is written whole and at once, so a crash or a power cut loses at most the last two.

    A row has a good reading, and the set-points or the torques that held from then to the next one.
    """

    def __init__(self, path: str | os.PathLike[str], setting: Setting) -> None:
        try:
            self._file = Path(path).open("xb", buffering=0)  # noqa: SIM115
        except FileExistsError:
            raise ValueError(f"The log {path} exists: move it away, or name another") from None
        except OSError as error:
            raise ValueError(f"The log {path} cannot be written: {error.strerror}") from None
        weakref.finalize(self, self._file.close)
        self._has_servo = setting.task.action != "torque"
        self._format = ""  # of a row, once the first has shown whether there are speeds
        self._has_speeds = False
        self._last: Row | None = None

    def add(self, row: Row | None) -> None:
        """Give None for a call that is not to be logged, and between two runs."""
        last = self._last
        self._last = row
        if last and row:
            self._write(last)

    def _write(self, row: Row) -> None:
        command = row.command if self._has_servo else row.command + row.carried
        header = ""
        if not self._format:
            self._has_speeds = row.dq is not None
            kinds = ["q", "dq"] if self._has_speeds else ["q"]
            kinds.append("set" if self._has_servo else "u")
            names = [f"{kind}{i}" for kind in kinds for i in range(len(command))]
            header = ",".join(["format", "time", *names]) + "\n"
            self._format = f"{FORMAT},%.6f" + ",%.8g" * len(names) + "\n"
        if self._file.closed or (self._has_speeds and row.dq is None):
            return
        speeds = row.dq.tolist() if row.dq is not None and self._has_speeds else []
        values = row.time, *row.q.tolist(), *speeds, *command.tolist()
        try:
            self._file.write((header + self._format % values).encode())
        except OSError as error:  # the arm must not lose its controller to a full disk
            self.close()
            warnings.warn(f"The log {self._file.name} ends here: {error.strerror}", stacklevel=4)

    def close(self) -> None:
        with contextlib.suppress(OSError):
            self._file.close()
