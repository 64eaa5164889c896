"""A training run between two segments, in memory and as `checkpoint.zip`."""

import dataclasses
import io
import json
import zipfile
import zlib
from pathlib import Path

from arm_envs import Arm
from arm_envs.formats import parse_json
from benchmarks.train.recipes import Recipe, recipe_from

FORMAT = 1
NAME = "checkpoint.zip"
MODEL, NORMALIZATION, REPLAY = "model.zip", "vecnormalize.pkl", "replay_buffer.pkl"
NETWORK = "network.pt"
_DESCRIPTION = "checkpoint.json"


@dataclasses.dataclass(frozen=True)
class Checkpoint:
    """All that a worker needs to go on. It has its own recipe, which outlives a change to ours."""

    name: str
    env: str
    arm: Arm
    seed: int
    recipe: Recipe
    steps: int = 0
    seconds: float = 0.0  # of one core, without evaluation
    curve: list[dict[str, float]] = dataclasses.field(default_factory=list)
    files: dict[str, bytes] = dataclasses.field(default_factory=dict, repr=False)

    @property
    def finished(self) -> bool:
        return self.steps >= self.recipe.steps

    @property
    def success_rate(self) -> float:
        return self.curve[-1]["success_rate"] if self.curve else 0.0

    def describe(self) -> dict[str, object]:
        """The run as plain data, but for its arm."""
        names = ("name", "env", "seed", "steps", "seconds", "curve")
        return {name: getattr(self, name) for name in names} | {
            "recipe": dataclasses.asdict(self.recipe)
        }

    def to_bytes(self) -> bytes:
        description = {"format": FORMAT, "arm": self.arm.to_dict(), **self.describe()}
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
        fields |= {"arm": Arm(**fields["arm"]), "recipe": recipe_from(fields["recipe"])}
        return Checkpoint(**fields, files=files)
    except (zipfile.BadZipFile, zlib.error, KeyError, TypeError) as error:
        raise ValueError(f"{path} is damaged ({error}): move it away to start again") from None
