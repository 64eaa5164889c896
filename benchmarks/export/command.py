import dataclasses
from pathlib import Path
from typing import Annotated

import tyro

from arm_envs import extras
from benchmarks.common import flags, terminal
from benchmarks.common.output import require_out


@dataclasses.dataclass(frozen=True, kw_only=True)
class Export(flags.Setting):
    """Write a policy as an ONNX model, from the raw observation to the action."""

    agent: Annotated[str, tyro.conf.arg(metavar="POLICY")]
    """A shipped policy, such as apg or ppo, or a folder that train wrote."""
    training_seed: int | None = None
    """Which of the policy's training seeds to use. By default the first."""
    out: Annotated[Path, tyro.conf.arg(metavar="FILE.onnx")] = Path("policy.onnx")

    def execute(self) -> None:
        extras.require("onnx", "Exporting")
        from arm_envs.files import write_atomically
        from benchmarks.export.model import choose_policy, onnx_model

        require_out(self.out, ".onnx")
        named, task = self.setup_for(self.agent)
        model = onnx_model(choose_policy(named, task, self.training_seed), task.definition)
        write_atomically(self.out, model.SerializeToString())
        inputs = " and ".join(each.name for each in model.graph.input)
        outputs = " and ".join(each.name for each in model.graph.output)
        terminal.say(f"Saved {self.out}: from {inputs} to {outputs}")
