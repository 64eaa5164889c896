import dataclasses

from arm_envs import extras
from benchmarks.record.settings import Settings


@dataclasses.dataclass(frozen=True, kw_only=True)
class Record(Settings):
    """Record an agent's episodes as a Minari dataset, for offline RL and imitation."""

    def execute(self) -> None:
        extras.require("minari", "Recording a dataset")
        from benchmarks.record.recording import record

        record(self)
