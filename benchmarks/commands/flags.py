"""Flags that several commands share."""

import dataclasses
from pathlib import Path
from typing import Annotated

import tyro

Arm = Annotated[
    Path | None, tyro.conf.arg(metavar="FILE.toml", help="An arm of your own, in place of --env.")
]
Env = Annotated[
    str | None, tyro.conf.arg(metavar="ID", help="An environment id. By default Arm3Link-v0.")
]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Parallel:
    workers: int = 1
    """Local processes to spread the work over."""
    scheduler: Annotated[str | None, tyro.conf.arg(metavar="ADDRESS")] = None
    """A Dask scheduler to send the work to, such as tcp://127.0.0.1:8786."""
