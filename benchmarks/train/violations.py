"""Smooth stand-ins for overspeed and touches. The environment's charge for them has no gradient."""

import numpy as np
import torch
from torch import Tensor

from arm_envs.compiled.jit import Array
from arm_envs.mechanics.serial_arm import SerialArm
from arm_envs.task.definition import TaskDefinition

_FREE = 0.9  # of the speed limit: the cost begins here, well before an episode is lost
_ROUNDED = 0.1  # of that limit: it is quadratic over about this much, and then linear
# A joint that strikes its joint limit throws the others past their speed limits.
_BRAKING_TIME = 0.1  # s
_MARGIN = 0.01  # rad from the joint limit
_UNLIMITED = 1e9
_CLEARANCE = 0.02  # arm lengths, within which the cost of a touch begins
_NUDGE = 1e-5  # rad


def overspeed_cost(arm: SerialArm, q: Tensor, dq: Tensor) -> Tensor:
    """For angles and speeds of shape (..., n)."""
    limits = np.array([arm.speed_limit, arm.min_angle, arm.max_angle])
    top, lower, upper = torch.Tensor(limits.clip(-_UNLIMITED, _UNLIMITED))
    room = torch.stack([upper - q, q - lower])
    allowed = ((room - _MARGIN) / (_BRAKING_TIME * top)).clip(max=_FREE)
    excess = (torch.stack([dq, -dq]) / top - allowed).relu()
    return (excess * excess / (excess + _ROUNDED)).sum((0, -1))


def touch_cost(task: TaskDefinition, q: Tensor) -> Tensor:
    """How far the body is within its margin, as a share of that. Slopes are finite differences."""
    poses = q.numpy(force=True).astype(float)
    depths = _depths(task, poses)
    near = depths > 0
    nudged = _depths(task, poses[near][:, None] + _NUDGE * np.eye(task.arm.n_links))
    slopes = np.zeros_like(poses)
    slopes[near] = (nudged - depths[near][:, None]) / _NUDGE
    return torch.Tensor(depths) + ((q - q.detach()) * torch.Tensor(slopes)).sum(-1)


def _depths(task: TaskDefinition, poses: Array) -> Array:
    margin = _CLEARANCE * task.arm.reach
    gaps = task.tables.distances(poses.reshape(-1, task.arm.n_links), margin, 0.0)
    return gaps.reshape(poses.shape[:-1]) / -margin
