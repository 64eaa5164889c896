"""A log in SI units and in the arm's own angles."""

import dataclasses
from pathlib import Path

import numpy as np

from arm_envs.compiled.jit import Array, Floats

STILL = 0.02  # rad: a joint that stays within this barely moves


@dataclasses.dataclass(frozen=True)
class Log:
    """`u` acts from its row's time to the next, and q = signs·(the file's q) + offsets."""

    path: Path
    signs: Floats
    offsets: Floats
    lines: Array  # (rows,)
    time: Floats  # (rows,)
    q: Floats  # (rows, n)
    dq: Floats | None
    u: Floats

    @property
    def is_converted(self) -> bool:
        """Whether q is not what the robot reported."""
        return bool(np.any(self.signs != 1) or self.offsets.any())

    def rows(self, chosen: Array | slice) -> "Log":
        parts = {name: getattr(self, name) for name in ("lines", "time", "q", "dq", "u")}
        kept = {name: part[chosen] for name, part in parts.items() if part is not None}
        return dataclasses.replace(self, **kept)

    def where(self, row: int | np.integer) -> str:
        return f"{self.path}: line {self.lines[row]}"
