"""A driver's log, as `arm-bench identify` reads it."""

import contextlib
import os
import warnings
import weakref
from pathlib import Path

from arm_envs.compiled.jit import Array

FORMAT = 1


class Log:
    """Each row is written whole and at once, so a crash or a power cut loses at most the last.

    A row has a good reading, and the motors' mean torque from then to the next tick.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        try:
            self._file = Path(path).open("xb", buffering=0)  # noqa: SIM115
        except FileExistsError:
            raise ValueError(f"The log {path} exists: move it away, or name another") from None
        except OSError as error:
            raise ValueError(f"The log {path} cannot be written: {error.strerror}") from None
        weakref.finalize(self, self._file.close)
        self._row = ""  # the format of one, once the first has shown whether there are speeds
        self._has_speeds = False

    def add(self, time: float, q: Array, dq: Array, torque: Array, has_speeds: bool) -> None:
        header = ""
        if not self._row:
            kinds, self._has_speeds = ["q", *["dq"] * has_speeds, "u"], has_speeds
            names = [f"{kind}{i}" for kind in kinds for i in range(len(q))]
            header = ",".join(["format", "time", *names]) + "\n"
            self._row = f"{FORMAT},%.6f" + ",%.8g" * len(names) + "\n"
        values = time, *q.tolist(), *dq.tolist() * self._has_speeds, *torque.tolist()
        try:
            if not self._file.closed:
                self._file.write((header + self._row % values).encode())
        except OSError as error:  # the arm must not lose its controller to a full disk
            self.close()
            warnings.warn(f"The log {self._file.name} ends here: {error.strerror}", stacklevel=3)

    def close(self) -> None:
        with contextlib.suppress(OSError):
            self._file.close()
