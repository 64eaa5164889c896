"""Flags that several commands share."""

import dataclasses
from pathlib import Path
from typing import Annotated

import tyro

from arm_envs.registration import ACTIONS, ENVIRONMENTS
from benchmarks.common.scenarios import SCENARIOS

ENV_IDS = f"Of {', '.join(ENVIRONMENTS)}. Those that name no arm take --arm."

Arm = Annotated[
    Path | None,
    tyro.conf.arg(
        metavar="FILE",
        help="Your own arm (.toml, .urdf or .xml), or a stock one: panda, ur5e, so101, two_link "
        "or three_link. It reaches, unless --env or --task gives it another task.",
    ),
]
Env = Annotated[str | None, tyro.conf.arg(metavar="ID", help=f"{ENV_IDS} By default Arm3Link-v0.")]
Task = Annotated[
    str | None,
    tyro.conf.arg(
        metavar="MODULE:NAME",
        help="Your own arm_envs.Task, as throw:THROW or path/to/throw.py:THROW, in place of --env. "
        "It is played on its own arm, by default the 3-link one, or on --arm.",
    ),
]
Action = Annotated[
    str | None,
    tyro.conf.arg(
        metavar="{" + ",".join(ACTIONS) + "}",
        help="What an action sets: the motors' torques, or the set-points of position servos.",
        help_behavior_hint="(default: torque, or that of --task)",
    ),
]
Agents = Annotated[
    tuple[str, ...],
    tyro.conf.arg(
        aliases=["--agent"],
        metavar="AGENT [AGENT ...]",
        help="A name (pd lqr spsa fdsa osc ilqr mppi pid apg ppo sac td3 ppo-robust "
        "ppo-hardware ik zero random), a controller with "
        "options (pd:adaptive,kp=100), a gain file, a folder that train wrote, an SB3 .zip "
        "(model.zip:statistics=vecnormalize.pkl names its normalisation), or module:factory. "
        "A shield (safety filter) keeps any of them clear of obstacles and joint limits: "
        "ppo:shield, pd:adaptive,shield.",
        help_behavior_hint="(default: all that suit the task)",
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
