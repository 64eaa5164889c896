"""A training run between two segments, in memory and as `checkpoint.zip`."""

import dataclasses
import io
import json
import zipfile
import zlib
from pathlib import Path
from typing import Any

from arm_envs import Task
from arm_envs.formats import parse_json
from arm_envs.loading import load_arm
from arm_envs.mechanics.serial_arm import SerialArm
from benchmarks.train.recipes import Recipe, recipe_from_dict, recipe_to_dict

FORMAT = 4
NAME = "checkpoint.zip"
MODEL = "model.zip"
NORMALIZATION = "vecnormalize.pkl"
REPLAY = "replay_buffer.pkl"
NETWORK = "network.pt"
_DESCRIPTION = "checkpoint.json"


@dataclasses.dataclass(frozen=True)
class Checkpoint:
    """All that a worker needs to continue a run, which keeps the recipe that it began with."""

    name: str
    env: str
    arm: SerialArm
    seed: int
    recipe: Recipe
    steps: int = 0
    seconds: float = 0.0  # of one core, without evaluation
    curve: list[dict[str, float]] = dataclasses.field(default_factory=list)
    files: dict[str, bytes] = dataclasses.field(default_factory=dict, repr=False)
    task: str | None = None  # the name of a user's task, for messages
    task_signature: dict[str, Any] | None = None  # by which that task is recognised
    action: str = "torque"
    conditions: dict[str, Any] = dataclasses.field(default_factory=dict)  # as a TaskSetup has them
    # The task itself goes to workers, but not into the file: the command gives it again.
    user_task: Task | None = dataclasses.field(default=None, repr=False)

    @property
    def finished(self) -> bool:
        return self.steps >= self.recipe.steps

    @property
    def success_rate(self) -> float:
        return self.curve[-1]["success_rate"] if self.curve else 0.0

    def describe(self) -> dict[str, object]:
        """The run as plain data, without its arm and its task."""
        names = ("name", "env", "seed", "steps", "seconds", "curve", "conditions")
        return {name: getattr(self, name) for name in names} | {
            "recipe": recipe_to_dict(self.recipe)
        }

    def to_bytes(self) -> bytes:
        description = {"format": FORMAT, "arm": self.arm.to_dict(), **self.describe()}
        description |= {name: getattr(self, name) for name in ("task", "task_signature", "action")}
        with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
            archive.writestr(_DESCRIPTION, json.dumps(description, indent=1))
            for name, content in self.files.items():
                archive.writestr(name, content)
        return buffer.getvalue()


def read_checkpoint(path: Path) -> Checkpoint:
    try:
        with zipfile.ZipFile(path) as archive:
            files = {name: archive.read(name) for name in archive.namelist()}
        fields = parse_json(path, files.pop(_DESCRIPTION), FORMAT)
        del fields["format"]
        fields |= {"arm": load_arm(fields["arm"]), "recipe": recipe_from_dict(fields["recipe"])}
        return Checkpoint(**fields, files=files)
    except (zipfile.BadZipFile, zlib.error, KeyError, TypeError) as error:
        raise ValueError(f"{path} is damaged ({error}): move it away to start again") from None
