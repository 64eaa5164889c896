"""Flags that several commands share."""

import dataclasses
from pathlib import Path
from typing import Annotated

import tyro

from benchmarks.ground.tasks.scenarios import SCENARIOS

Arm = Annotated[
    Path | None,
    tyro.conf.arg(metavar="FILE", help="Your own arm (.toml, .urdf or .xml), in place of --env."),
]
Env = Annotated[
    str | None, tyro.conf.arg(metavar="ID", help="An environment id. By default Arm3Link-v0.")
]
Agents = Annotated[
    tuple[str, ...],
    tyro.conf.arg(
        aliases=["--agent"],
        metavar="AGENT [AGENT ...]",
        help="A name (pd lqr spsa fdsa osc ilqr ppo sac td3 ppo-robust ppo-hardware zero "
        "random), a controller "
        "with options (pd:adaptive,kp=100), a gain file, a folder that train wrote, an SB3 .zip "
        "(model.zip:statistics=vecnormalize.pkl names its normalisation), or module:factory.",
        help_behavior_hint="(default: ours)",
    ),
]
Scenarios = Annotated[
    tuple[str, ...],
    tyro.conf.arg(metavar="NAME [NAME ...]", help=f"{', '.join(SCENARIOS)}, or all."),
]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Parallel:
    workers: int = 1
    """Local processes to spread the work over."""
    scheduler: Annotated[str | None, tyro.conf.arg(metavar="ADDRESS")] = None
    """A Dask scheduler to send the work to, such as tcp://127.0.0.1:8786."""
