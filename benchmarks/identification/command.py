import dataclasses
import shlex
from pathlib import Path
from typing import Annotated, Literal

from tyro.conf import Positional, arg

from benchmarks.common import terminal

_Columns = Annotated[tuple[str, ...], arg(metavar="COLUMN [COLUMN ...]", help_behavior_hint="")]
_Numbers = Annotated[tuple[float, ...], arg(metavar="X [X ...]", help_behavior_hint="")]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Identify:
    """Fit an arm to logs of its angles, and of its torques or its servos' set-points."""

    logs: Annotated[Positional[tuple[Path, ...]], arg(metavar="LOG ...", help_behavior_hint="")]
    """CSV files, or folders of LeRobot datasets. Each row's commands act until the next row."""
    arm: Annotated[Path, arg(metavar="FILE")]
    """The initial guess: a stock arm's name, such as so101, or a URDF, MJCF or arm file."""
    out: Annotated[Path, arg(metavar="FILE.toml")] = Path("fitted.toml")
    """The fitted arm. A report goes beside it, into FILE.html."""
    time: Annotated[str, arg(metavar="COLUMN")] = "time"
    """A CSV file's column of time stamps. Each column is a name, or a number from 0."""
    angles: _Columns = ()
    """A column for each joint. By default q0 q1 ..."""
    speeds: _Columns = ()
    """The columns of joint speeds. By default dq0 dq1 ..., if the log has them."""
    torques: _Columns = ()
    """The columns of torques. By default u0 u1 ..., in N·m. A passive joint needs none."""
    setpoints: _Columns = ()
    """The columns of the servos' set-points, in place of torques. By default set0 set1 ..."""
    torque_scale: _Numbers = ()
    """N·m for each unit in the torque columns, such as amps. One for all joints, or one each."""
    time_unit: Literal["s", "ms", "us", "ns"] | None = None
    """By default the header's, as in "time [ms]", or else s."""
    angle_unit: Literal["rad", "deg", "rev"] | None = None
    """By default the header's, or else rad. Speeds are in this unit per second."""
    calibration: Annotated[Path | None, arg(metavar="FILE.json")] = None
    """LeRobot's file for the robot, if a dataset's angles run from -100 to 100."""
    signs: _Numbers = ()
    """Each 1 or -1. Our q = signs·(the log's q) + offsets. A model file has both."""
    offsets: _Numbers = ()
    """In rad. A planar arm's q0 is 0 along +x: if the log's zero hangs down, give -1.5708."""

    def execute(self) -> None:
        from benchmarks.identification.identify import identify

        with terminal.progress() as progress:
            bar = progress.add_task("Identifying", total=None)
            result = identify(**vars(self))
            progress.update(bar, total=1, completed=1)
        for table in result.tables:
            terminal.print_table(table)
        for note in result.notes:
            terminal.say(note)
        flags = f"--arm {shlex.quote(str(self.out))} --action {result.action}"
        flags += f" --dt 1/{1 / result.dt:.0f}"
        if result.latency > 0:
            flags += f" --disturbances latency={result.latency:g}"
        terminal.say(
            f"\nSaved {self.out}, and the report {self.out.with_suffix('.html')}. To score "
            "controllers on this arm, tune one, or train a policy:\n"
            f"arm-bench run {flags} --agents osc osc:adaptive\n"
            f"arm-bench tune {flags} --agent osc:adaptive --out gains.toml\n"
            f"arm-bench train {flags} --algo ppo"
        )
