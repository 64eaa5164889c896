import dataclasses
import re
from pathlib import Path
from typing import Annotated

import tyro

from arm_envs import extras
from benchmarks.common import flags
from benchmarks.common.scenarios import SCENARIOS

_LONGEST_WORD = 80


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
        from benchmarks.common.tasks import choose_task
        from benchmarks.record.recording import record

        task = choose_task(self.env, self.arm, self.task, self.action).under(self.scenario)
        record(
            self.agent,
            task,
            self._default_id(task.file_stem) if self.out is None else self.out,
            self.episodes,
            self.seed,
            self.noise,
            self.training_seed,
            self.overwrite,
        )

    def _default_id(self, task: str) -> str:
        env = re.sub(r"-v0(?=(-position)?$)", "", task)
        if self.arm:
            env += f"-{self.arm.stem}"
        agent = Path(self.agent).absolute().name[:_LONGEST_WORD]
        if self.training_seed is not None:
            agent += f"-seed{self.training_seed}"
        if self.noise:
            agent += f"-noise{self.noise:g}"
        words = "arm-envs", env[:_LONGEST_WORD], self.scenario, f"{agent}-v0"
        return "/".join(re.sub(r"[^\w-]+", "-", word.replace(".", "_")) for word in words)
