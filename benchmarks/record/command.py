import dataclasses
import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import tyro

from arm_envs import extras
from benchmarks.common import flags

if TYPE_CHECKING:
    from benchmarks.common.tasks import TaskSetup

_LONGEST_WORD = 80


@dataclasses.dataclass(frozen=True, kw_only=True)
class Record(flags.Conditions):
    """Record an agent's episodes as a Minari dataset, for offline RL and imitation."""

    agent: Annotated[str, tyro.conf.arg(metavar="AGENT")]
    """Any one that `run` takes, such as ilqr, pd:adaptive, ppo, a file or module:factory."""
    scenario: flags.Scenario = "nominal"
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

        named, nominal = self.setup_for(self.agent)
        task = nominal.under(self.scenario)
        record(
            named,
            task,
            self._default_id(task) if self.out is None else self.out,
            self.episodes,
            self.seed,
            self.noise,
            self.training_seed,
            self.overwrite,
        )

    def _default_id(self, task: "TaskSetup") -> str:
        env = "-".join([task.file_stem.removesuffix("-v0"), *task.variant])
        if self.arm:
            env += f"-{self.arm.stem}"
        agent = Path(self.agent).absolute().name[:_LONGEST_WORD]
        if self.training_seed is not None:
            agent += f"-seed{self.training_seed}"
        if self.noise:
            agent += f"-noise{self.noise:g}"
        words = "arm-envs", env[:_LONGEST_WORD], task.scenario_name, f"{agent}-v0"
        return "/".join(re.sub(r"[^\w-]+", "-", word.replace(".", "_")) for word in words)
