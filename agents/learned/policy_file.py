"""The policy format: `policy.json` and `policy.npz` in one folder, with no pickle in either."""

import dataclasses
import functools
import io
import itertools
import json
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from agents.learned.features import input_size
from agents.learned.history import frame_size
from arm_envs import checks
from arm_envs.compiled.jit import Array
from arm_envs.formats import parse_json
from arm_envs.loading import arm_from
from arm_envs.mechanics.serial_arm import SerialArm
from arm_envs.registration import ACTIONS
from arm_envs.task.catalogue import definition_of
from arm_envs.task.definition import TaskDefinition
from arm_envs.task.observation import Layout

FORMAT = 5
DESCRIPTION = "policy.json"
ARRAYS = "policy.npz"
ACTIVATIONS = ("relu", "tanh", "silu")
OUTPUTS = ("clip", "tanh")
MAX_BYTES = 256 * 2**20
_AS_SETPOINTS = ("velocity", "position")
# The fields that the description holds as they are, each with the first format that has it.
_SINCE = {"task": 2, "features": 2, "task_signature": 3, "action": 4}
_SINCE |= dict.fromkeys(("dt", "history", "activation", "output", "clip", "training"), 1)
_FORMAT_1_TASK = "reach"  # a file of format 1 names no task


@dataclasses.dataclass(frozen=True)
class PolicyFile:
    """A multilayer perceptron on clip((input - mean) / std, ±clip), and where it came from."""

    arm: SerialArm
    dt: float
    history: int  # frames of the past that follow the observation in the input
    activation: str
    output: str
    clip: float
    training: dict[str, Any]  # algorithm, recipe, seed, steps, seconds, learning curve, versions
    mean: Array
    std: Array
    weights: list[Array]  # each (outputs, inputs)
    biases: list[Array]
    task: str = _FORMAT_1_TASK
    features: bool = False  # whether `features` of the task follow the start of the observation
    task_signature: dict[str, Any] | None = None  # by which a user's task is recognised
    action: str = "torque"

    @functools.cached_property
    def trained_on(self) -> TaskDefinition:
        """Of a user's task, only the arm, the kind of action and the observation's size hold."""
        if self.task_signature is None:
            return definition_of(self.task, self.arm, self.action)
        layout = Layout({"custom": (self.task_signature["observation_size"],)})
        return dataclasses.replace(definition_of("reach", self.arm, self.action), layout=layout)

    def can_give(self, action: str) -> bool:
        """Joint velocities can also go out as set-points, as `outputs` describes."""
        is_plain = "dq" in self.trained_on.layout and not self.history
        return action == self.action or (is_plain and (self.action, action) == _AS_SETPOINTS)

    def is_for(self, task: TaskDefinition) -> bool:
        """Whether it is shown all of the task. One that reaches sees only another task's target."""
        return task.matches(self.task, self.task_signature, wholly=False)

    def differences(self, task: TaskDefinition) -> list[str]:
        """What is not as it was in training, although the policy can play."""
        found = []
        if not self.arm.moves_like(task.arm):
            found.append("trained on an arm of the same shape that moves differently")
        if self.is_for(task) and not task.matches(self.task, self.task_signature):
            found.append("trained for another cost, reward or end of an episode")
        return found

    def __post_init__(self) -> None:
        checks.number("dt", self.dt, 0, above=True)
        checks.number("clip", self.clip, 0, above=True)
        checks.integer("history", self.history, 0, 1000)
        checks.choice("activation", self.activation, ACTIVATIONS)
        checks.choice("action", self.action, ACTIONS)
        checks.choice("output", self.output, OUTPUTS)
        checks.integer("seed", self.training["seed"], 0, 2**63)
        for name in ("steps", "seconds"):
            checks.number(name, self.training[name], 0)
        drawn = "steps", "seconds", "success_rate"
        for point, name in itertools.product(self.training["curve"], drawn):
            checks.number(name, point[name], 0)
        n = self.trained_on.action_size
        inputs = input_size(self.trained_on.layout, checks.flag("features", self.features))
        inputs += self.history * frame_size(self.trained_on)
        sizes = [inputs, *(bias.size for bias in self.biases[:-1]), n]
        arrays = [self.mean, self.std, *self.biases, *self.weights]
        shapes: list[tuple[int, ...]] = [(size,) for size in [inputs, *sizes]]
        shapes += [(after, before) for before, after in itertools.pairwise(sizes)]
        if [array.shape for array in arrays] != shapes:
            raise ValueError("its arrays do not fit together, or do not fit its arm")
        if not all(np.isfinite(array).all() for array in arrays) or self.std.min() <= 0:
            raise ValueError("its arrays hold values that are not finite")

    def contents(self) -> dict[str, bytes]:
        """The two files, by name."""
        description = {"format": FORMAT, "arm": self.arm.to_dict(), "layers": len(self.weights)}
        description |= {name: getattr(self, name) for name in _SINCE}
        arrays: dict[str, Any] = {"mean": self.mean, "std": self.std}
        for i, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            arrays |= {f"weight{i}": weight, f"bias{i}": bias}
        np.savez(buffer := io.BytesIO(), **arrays)
        text = json.dumps(description, indent=1) + "\n"
        return {ARRAYS: buffer.getvalue(), DESCRIPTION: text.encode()}


def read_policy(folder: Path) -> PolicyFile:
    for name in (DESCRIPTION, ARRAYS):
        if not (folder / name).is_file():
            raise ValueError(f"{folder} is no policy folder: it has no {name}")
        if (folder / name).stat().st_size > MAX_BYTES:
            raise ValueError(f"{folder / name} is over the limit of {MAX_BYTES >> 20} MiB")
    description = parse_json(folder / DESCRIPTION, (folder / DESCRIPTION).read_bytes(), FORMAT)
    arrays = _read_arrays(folder / ARRAYS)
    try:
        layers = range(description["layers"])
        return PolicyFile(
            arm=arm_from(dict(description["arm"])),
            mean=arrays["mean"],
            std=arrays["std"],
            weights=[arrays[f"weight{i}"] for i in layers],
            biases=[arrays[f"bias{i}"] for i in layers],
            **{name: description[name] for name in _SINCE if description["format"] >= _SINCE[name]},
        )
    except KeyError as error:
        raise ValueError(f"The policy in {folder} is damaged: {error} is missing") from None
    except (TypeError, ValueError) as error:
        raise ValueError(f"The policy in {folder} is damaged: {error}") from None


def _read_arrays(path: Path) -> dict[str, Array]:
    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            if sum(entry.file_size for entry in zipfile.ZipFile(file).infolist()) > MAX_BYTES:
                raise ValueError(f"it unpacks to over {MAX_BYTES >> 20} MiB")
            return {name: np.asarray(archive[name]) for name in archive.files}
    except (EOFError, ValueError, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(f"{path} is damaged or cut short: {error}") from None
