"""A driver's log, as `arm-bench identify` reads it."""

import contextlib
import os
import warnings
import weakref
from pathlib import Path

import numpy as np

from arm_envs.compiled.jit import Array

FORMAT = 2


class Log:
    """Each row is written whole and at once, so a crash or a power cut loses at most the last two.

    A row has a good reading, and the set-points or the torques that held from then to the next one.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        try:
            self._file = Path(path).open("xb", buffering=0)  # noqa: SIM115
        except FileExistsError:
            raise ValueError(f"The log {path} exists: move it away, or name another") from None
        except OSError as error:
            raise ValueError(f"The log {path} cannot be written: {error.strerror}") from None
        weakref.finalize(self, self._file.close)
        self._kinds: list[str] = []  # of columns. The first row decides whether there are speeds
        self._header = ""  # until it is written
        self._row = ""  # it waits for the next reading, which shows that its commands held

    def add(self, time: float, columns: dict[str, Array]) -> None:
        """Each kind of column has a value for each joint. A call with no columns leaves a gap."""
        if columns and self._row and not self._file.closed:
            try:
                self._file.write((self._header + self._row).encode())
            except OSError as error:  # the arm must not lose its controller to a full disk
                self.close()
                message = f"The log {self._file.name} ends here: {error.strerror}"
                warnings.warn(message, stacklevel=3)
            self._header = ""
        if not self._kinds:
            self._kinds = list(columns)
            names = [f"{kind}{i}" for kind in columns for i in range(len(columns[kind]))]
            self._header = ",".join(["format", "time", *names]) + "\n"
        self._row = ""
        if columns and all(kind in columns for kind in self._kinds):
            values = np.concatenate([columns[kind] for kind in self._kinds]).tolist()
            self._row = f"{FORMAT},{time:.6f}" + ",%.8g" * len(values) % tuple(values) + "\n"

    def close(self) -> None:
        with contextlib.suppress(OSError):
            self._file.close()
