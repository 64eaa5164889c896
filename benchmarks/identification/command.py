import dataclasses
from pathlib import Path
from typing import Annotated, Literal

import tyro

from benchmarks.common.console import terminal

_Names = Annotated[tuple[str, ...], tyro.conf.arg(metavar="NAME [NAME ...]", help_behavior_hint="")]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Identify:
    """Fit an arm's inertias, damping and friction to logs of its angles and torques."""

    logs: Annotated[
        tyro.conf.Positional[tuple[Path, ...]],
        tyro.conf.arg(metavar="LOG.csv ...", help_behavior_hint=""),
    ]
    """CSV files. Each row's torques act until the next row."""
    arm: Annotated[Path, tyro.conf.arg(metavar="FILE")]
    """The initial guess. Its lengths, gravity, joint limits and torque limits are kept."""
    out: Annotated[Path, tyro.conf.arg(metavar="FILE.toml")] = Path("fitted.toml")
    """The fitted arm. A report goes beside it, into FILE.html."""
    time: Annotated[str, tyro.conf.arg(metavar="NAME")] = "time"
    """The column of time stamps."""
    angles: _Names = ()
    """A column for each joint. By default q0 q1 ..."""
    speeds: _Names = ()
    """The columns of joint speeds. By default dq0 dq1 ..., if the log has them."""
    torques: _Names = ()
    """The columns of torques. By default u0 u1 ..., in N·m. A passive joint needs none."""
    time_unit: Literal["s", "ms", "us", "ns"] | None = None
    """By default the header's, as in "time [ms]", or else s."""
    angle_unit: Literal["rad", "deg", "rev"] | None = None
    """By default the header's, or else rad. Speeds are in this unit per second."""
    signs: Annotated[
        tuple[int, ...], tyro.conf.arg(metavar="±1 [±1 ...]", help_behavior_hint="")
    ] = ()
    """Our q = signs·(the log's q) + offsets. Torques take the signs too."""
    offsets: Annotated[
        tuple[float, ...], tyro.conf.arg(metavar="RAD [RAD ...]", help_behavior_hint="")
    ] = ()
    """Our q0 is 0 along +x, so if the log's zero hangs down, the first offset is -1.5708."""

    def execute(self) -> None:
        from benchmarks.identification.identify import identify_with_tables
        from benchmarks.identification.logs import Layout

        names = [field.name for field in dataclasses.fields(Layout)]
        layout = Layout(**{name: getattr(self, name) for name in names})
        result, tables = identify_with_tables(self.logs, self.arm, self.out, layout)
        for table in tables:
            terminal.print_table(table)
        for note in result.notes:
            terminal.say(note)
        terminal.say(f"Report: {self.out.with_suffix('.html')}")
        terminal.say(f"Saved {self.out}. Use it as an arm: --arm {self.out}")
