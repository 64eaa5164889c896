import dataclasses
from typing import Annotated

import tyro

from arm_envs import extras
from benchmarks.common import flags
from benchmarks.common.scenarios import SCENARIOS


@dataclasses.dataclass(frozen=True, kw_only=True)
class Record:
    """Record an agent's episodes as a Minari dataset, for offline RL and imitation."""

    agent: Annotated[str, tyro.conf.arg(metavar="AGENT")]
    """Any one that `run` takes, such as ilqr, pd:adaptive, ppo, a file or module:factory."""
    env: flags.Env = None
    arm: flags.Arm = None
    task: flags.Task = None
    action: flags.Action = None
    scenario: Annotated[str, tyro.conf.arg(metavar="NAME", help=f"{', '.join(SCENARIOS)}.")] = (
        "nominal"
    )
    episodes: int = 1000
    seed: int | None = None
    """Chooses the same episodes as in `run`. The default is episodes that `run` never scores."""
    noise: float = 0.0
    """The standard deviation of Gaussian noise on the actions, which run from -1 to 1."""
    training_seed: int | None = None
    """Which of a policy's training seeds to use. By default the first."""
    out: Annotated[str | None, tyro.conf.arg(metavar="ID")] = None
    """The dataset's id, by default like arm-envs/Arm3Link/nominal/ilqr-v0. Minari keeps it in
    MINARI_DATASETS_PATH, or else in ~/.minari/datasets."""
    overwrite: bool = False
    """Replace a dataset of that id, once the new one is complete."""

    def execute(self) -> None:
        extras.require("minari", "Recording a dataset")
        from benchmarks.record.recording import record

        record(self)
