"""Flags that several commands share."""

import dataclasses
import shlex
from fractions import Fraction
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from tyro.conf import arg

from arm_envs.registration import ACTIONS, ENVIRONMENTS
from benchmarks.common.scenarios import SCENARIOS

if TYPE_CHECKING:  # it loads Numba, which `--help` does without
    from agents.specs import NamedAgent
    from benchmarks.common.tasks import TaskSetup

ENV_IDS = (
    f"Of {', '.join(ENVIRONMENTS)}. Those that name no arm take --arm, which by itself reaches."
)

Agents = Annotated[
    tuple[str, ...],
    arg(
        aliases=["--agent"],
        metavar="AGENT [AGENT ...]",
        help="A name (pd lqr spsa fdsa osc ilqr mppi rrt pid apg ppo sac td3 ppo-robust "
        "ppo-hardware ik zero random), a controller with "
        "options (pd:adaptive,kp=100), a gain file, a folder that train wrote, an SB3 .zip or a "
        "folder of them (model.zip:statistics=vecnormalize.pkl names its normalisation, and "
        "model.zip:action=hand its kind of action), or module:factory with any options "
        "(mine:make:k=100). "
        "A shield (safety filter) keeps any of them clear of obstacles and joint limits: "
        "ppo:shield, pd:adaptive,shield.",
        help_behavior_hint="(default: all that suit the task)",
    ),
]
Scenario = Annotated[str, arg(metavar="NAME", help=f"{', '.join(SCENARIOS)}.")]
Scenarios = Annotated[
    tuple[str, ...], arg(metavar="NAME [NAME ...]", help=f"{', '.join(SCENARIOS)}, or all.")
]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Setting:
    """All that a policy is made for."""

    env: Annotated[str | None, arg(metavar="ID", help=f"{ENV_IDS} By default Arm3Link-v0.")] = None
    arm: Annotated[Path | None, arg(metavar="FILE")] = None
    """Your own arm (.toml, .urdf or .xml), or panda, ur5e, so101, two_link or three_link."""
    task: Annotated[str | None, arg(metavar="MODULE:NAME")] = None
    """Your own arm_envs.Task, as path/to/throw.py:THROW, in place of --env. It brings an arm."""
    action: Annotated[str | None, arg(metavar="{" + ",".join(ACTIONS) + "}")] = None
    """What an action sets. By default torque, or that of --task."""
    dt: Annotated[str | None, arg(metavar="SECONDS")] = None
    """The length of a step, such as 0.04 or 1/30. By default 0.02, or that of --task."""

    def keywords(self) -> dict[str, Any]:
        """The flags of this class, as `evaluate` takes them."""
        dt = None if self.dt is None else _number("--dt", self.dt)
        return {
            "env": self.env,
            "arm": self.arm,
            "task": self.task,
            "action": self.action,
            "dt": dt,
        }

    def setup(self) -> "TaskSetup":
        from benchmarks.common.tasks import choose_task

        return choose_task(**self.keywords())

    def setup_for(self, agent: str) -> tuple["NamedAgent", "TaskSetup"]:
        """The agent, and the task with its own kind of action, unless the flag names one."""
        from agents.specs import resolve
        from benchmarks.common.contenders import fitted

        task = self.setup()
        named = resolve(agent)  # only once: a second time, its module would count as the program's
        return named, task if self.action else fitted(task, named)[0]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Conditions(Setting):
    tolerance: Annotated[float | None, arg(metavar="METRES")] = None
    """The distance that counts as being on the target. By default 0.01."""
    disturbances: Annotated[tuple[str, ...], arg(metavar="NAME=VALUE [NAME=LOW:HIGH ...]")] = ()
    """Such as payload=0.5 latency=0:0.03. They replace those of the scenario or the recipe."""
    scene: Annotated[Path | None, arg(metavar="FILE.toml")] = None
    """The floor and the obstacles that a spatial arm must not touch. By default a floor alone."""

    def keywords(self) -> dict[str, Any]:
        disturbances: dict[str, Any] = {}
        for word in self.disturbances:
            name, _, value = word.partition("=")
            if not value or name in disturbances:
                raise ValueError(
                    f"--disturbances takes each name once, as in payload=0.5 or latency=0:0.03; "
                    f"got {word}"
                )
            ends = [_number(name, end) for end in value.split(":")]
            disturbances[name] = ends if len(ends) > 1 else ends[0]
        own = {"tolerance": self.tolerance, "disturbances": disturbances, "scene": self.scene}
        return super().keywords() | own

    def run_line(self, *agents: object) -> str:
        """The command that scores these agents under the same flags."""
        words = ["arm-bench", "run"]
        for field in dataclasses.fields(Conditions):
            if value := getattr(self, field.name):
                words += [f"--{field.name}", *(value if isinstance(value, tuple) else [value])]
        return shlex.join(map(str, [*words, "--agents", *agents]))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Parallel:
    workers: int = 1
    """Local processes to spread the work over."""
    scheduler: Annotated[str | None, arg(metavar="ADDRESS")] = None
    """A Dask scheduler to send the work to, such as tcp://127.0.0.1:8786."""


def _number(name: str, text: str) -> float:
    """It may be a fraction, since a policy for 30 Hz needs exactly the dt that Python's 1/30 is."""
    try:
        number = float(Fraction(text))
    except (ValueError, ArithmeticError):
        raise ValueError(f"{name} must be a number, such as 0.04 or 1/30; got {text!r}") from None
    return int(number) if number.is_integer() else number
