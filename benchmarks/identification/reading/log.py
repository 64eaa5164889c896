"""A log in SI units and in the arm's own angles."""

import dataclasses
from pathlib import Path
from typing import Any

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

    def rows(self, chosen: Any) -> "Log":
        parts = {name: getattr(self, name) for name in ("lines", "time", "q", "dq", "u")}
        kept = {name: part[chosen] for name, part in parts.items() if part is not None}
        return dataclasses.replace(self, **kept)

    def where(self, row: Any) -> str:
        return f"{self.path}: line {self.lines[row]}"
