import dataclasses
from pathlib import Path
from typing import Annotated

import tyro

from benchmarks.common import terminal
from benchmarks.common.output import require_out


@dataclasses.dataclass(frozen=True, kw_only=True)
class Import:
    """Read an arm from a URDF or MJCF file, print its parameters, and draw it."""

    file: Annotated[tyro.conf.Positional[Path], tyro.conf.arg(metavar="FILE")]
    """The URDF or MJCF file."""
    joints: Annotated[tuple[str, ...], tyro.conf.arg(metavar="NAME [NAME ...]")] = ()
    """The joints to keep, if not all from the base to the hand. The others are locked at zero."""
    hand: Annotated[str | None, tyro.conf.arg(metavar="NAME|METRES")] = None
    """A frame, site or body, or a distance from the last joint."""
    max_torque: Annotated[tuple[float, ...], tyro.conf.arg(metavar="NM [NM ...]")] = ()
    """In place of the file's limits: one for all, or one for each joint. 0 is passive."""
    spatial: bool = False
    """Make a spatial arm, in the file's own angles and frame, even of a planar chain."""
    out: Annotated[Path | None, tyro.conf.arg(metavar="FILE.toml")] = None
    """The arm file to write, with a .png beside it. By default nothing is written."""

    def execute(self) -> None:
        from arm_envs import import_arm
        from arm_envs.mechanics.arm_file import write_arm
        from benchmarks.importing.summary import picture, table

        if self.out:
            require_out(self.out, ".toml", ".png")
        imported = import_arm(
            self.file,
            joints=self.joints or None,
            hand=_name_or_distance(self.hand),
            max_torque=self.max_torque or None,
            spatial=self.spatial,
        )
        terminal.print_table(table(str(self.file), imported))
        if not self.out:
            terminal.say("To save and draw it, add --out arm.toml")
            return
        write_arm(self.out, imported.arm, png=picture(imported))
        terminal.say(f"Arm: {self.out}\nPicture: {self.out.with_suffix('.png')}")


def _name_or_distance(hand: str | None) -> str | float | None:
    try:
        return hand and float(hand.replace(",", "."))
    except ValueError:
        return hand
