"""The step as one operator of a `torch.compile` graph. Importing this loads the slow compiler."""

import functools
import json
from typing import Any

import torch
from torch.autograd import forward_ad

from arm_envs.loading import load_arm
from arm_envs.mechanics.parameters import time_step
from arm_envs.mechanics.serial_arm import SerialArm
from arm_envs.torch import differentiable, simulate


def step(arm: SerialArm, given: list[torch.Tensor], dt: float, substeps: int | None) -> Any:
    # Once the graph runs, `forward_ad` no longer shows that forward mode is on.
    is_forward = forward_ad._current_level >= 0
    return _in_graph(as_json(arm), *time_step(dt, substeps), given, is_forward)


@torch.compiler.assume_constant_result
def as_json(arm: SerialArm) -> str:
    """A graph can hold text, but no `Arm`."""
    return json.dumps(arm.to_dict())


@functools.lru_cache
def _from_json(text: str) -> SerialArm:
    return load_arm(json.loads(text))


# Left to itself, the compiler would refuse an autograd function that has a forward mode.
@torch.compiler.allow_in_graph
def _in_graph(
    arm: str, dt: float, substeps: int | None, given: list[torch.Tensor], linearize: bool
) -> Any:
    return differentiable(functools.partial(operator, arm, dt, substeps), given, linearize)


@torch.library.custom_op("arm_envs::step", mutates_args=())
def operator(
    arm: str, dt: float, substeps: int | None, given: list[torch.Tensor], linearize: bool
) -> list[torch.Tensor]:
    return simulate(_from_json(arm), dt, substeps, given, linearize)


@operator.register_fake
def _empty_results(
    arm: str, dt: float, substeps: int | None, given: list[torch.Tensor], linearize: bool
) -> list[torch.Tensor]:
    *batch, n = given[0].shape
    shapes = [(n,), (n,), (2 * n, 3 * n)][: 2 + linearize]
    return [given[0].new_empty(*batch, *shape) for shape in shapes]
