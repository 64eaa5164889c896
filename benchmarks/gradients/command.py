import dataclasses
from pathlib import Path
from typing import Annotated

import tyro


@dataclasses.dataclass(frozen=True, kw_only=True)
class Gradients:
    """Test published claims about SPSA and FDSA, and compare both with MPPI, on the planar arms."""

    studies: Annotated[tuple[str, ...], tyro.conf.arg(metavar="NAME [NAME ...]")] = ()
    """By default: linearization samples commands spall jacobians scaling horizon mppi circle."""
    repeats: int = 5
    """The number of seeds over which each measurement is repeated."""
    episodes: int = 40
    """The number of episodes in each repeat."""
    seed: int = 0
    """Chooses the repeats. Different seeds share none."""
    out: Path = Path("results")
    """The folder for gradients.html and gradients.json."""

    def execute(self) -> None:
        from benchmarks.gradients.studies import write_report

        write_report(**vars(self))
