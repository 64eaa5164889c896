import dataclasses
import functools
from pathlib import Path
from typing import Annotated, Literal

import tyro

from benchmarks.common import terminal

_Columns = Annotated[
    tuple[str, ...], tyro.conf.arg(metavar="COLUMN [COLUMN ...]", help_behavior_hint="")
]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Identify:
    """Fit an arm's inertias, damping and friction to logs of its angles and torques."""

    logs: Annotated[
        tyro.conf.Positional[tuple[Path, ...]],
        tyro.conf.arg(metavar="LOG.csv ...", help_behavior_hint=""),
    ]
    """CSV files. Each row's torques act until the next row."""
    arm: Annotated[Path, tyro.conf.arg(metavar="FILE")]
    """The initial guess: a URDF, MJCF or arm file. Its geometry, gravity and limits are kept."""
    out: Annotated[Path, tyro.conf.arg(metavar="FILE.toml")] = Path("fitted.toml")
    """The fitted arm. A report goes beside it, into FILE.html."""
    time: Annotated[str, tyro.conf.arg(metavar="COLUMN")] = "time"
    """The column of time stamps. Each column is a name, or a number from 0."""
    angles: _Columns = ()
    """A column for each joint. By default q0 q1 ..."""
    speeds: _Columns = ()
    """The columns of joint speeds. By default dq0 dq1 ..., if the log has them."""
    torques: _Columns = ()
    """The columns of torques. By default u0 u1 ..., in N·m. A passive joint needs none."""
    torque_scale: Annotated[
        tuple[float, ...], tyro.conf.arg(metavar="K [K ...]", help_behavior_hint="")
    ] = ()
    """N·m for each unit in the torque columns, such as amps. One for all joints, or one each."""
    time_unit: Literal["s", "ms", "us", "ns"] | None = None
    """By default the header's, as in "time [ms]", or else s."""
    angle_unit: Literal["rad", "deg", "rev"] | None = None
    """By default the header's, or else rad. Speeds are in this unit per second."""
    signs: Annotated[
        tuple[int, ...], tyro.conf.arg(metavar="±1 [±1 ...]", help_behavior_hint="")
    ] = ()
    """Our q = signs·(the log's q) + offsets. Torques take the signs. A model file has both."""
    offsets: Annotated[
        tuple[float, ...], tyro.conf.arg(metavar="RAD [RAD ...]", help_behavior_hint="")
    ] = ()
    """A planar arm's q0 is 0 along +x. If the log's zero hangs down, the first is -1.5708."""

    def execute(self) -> None:
        from benchmarks.identification.identify import identify_with_report
        from benchmarks.identification.reading.log import Layout

        names = [field.name for field in dataclasses.fields(Layout)]
        layout = Layout(**{name: getattr(self, name) for name in names})
        with terminal.progress() as progress:
            bar = progress.add_task("Identifying", total=1.0)
            advance = functools.partial(progress.advance, bar)
            report = identify_with_report(self.logs, self.arm, self.out, layout, advance)
            progress.update(bar, completed=1.0)
        for table in report.tables():
            terminal.print_table(table)
        for note in report.result.notes:
            terminal.say(note)
        terminal.say(f"Report: {self.out.with_suffix('.html')}")
        terminal.say(f"Saved {self.out}. Use it as an arm: --arm {self.out}")
