"""An arm in plain PyTorch, on which other libraries are timed. It has no friction or joint limits.

It solves H·θ̈ = f of `arm_envs.mechanics.dynamics`. Small tensor operations cost by their number
rather than their size, so all of H, S and gravity's torque come from one sine:

    level + amplitude·sin(θ·mix + phase)
"""

import functools
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from arm_envs import Arm
from arm_envs.registration import DT


class _Constants(NamedTuple):
    mix: Tensor  # (n, 2n² + n)
    phase: Tensor  # (2n² + n,), like the next two
    amplitude: Tensor
    level: Tensor
    drag: Tensor  # (n, n): θ̇·drag is the damping's torque on each link
    to_joints: Tensor  # (n, n): q = θ·to_joints


def step(arm: Arm, q: Tensor, dq: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
    """`Arm.step`, with 2 substeps, on tensors of the shape (rows, n)."""
    constants = _constants(arm, q.dtype)
    h = DT / 2
    x = q.cumsum(1)
    v = dq.cumsum(1)
    drive = u @ constants.to_joints.T
    for _ in range(2):
        a1 = _accelerate(constants, x, v, drive)
        v2 = v.add(a1, alpha=h / 2)
        a2 = _accelerate(constants, x.add(v, alpha=h / 2), v2, drive)
        v3 = v.add(a2, alpha=h / 2)
        a3 = _accelerate(constants, x.add(v2, alpha=h / 2), v3, drive)
        v4 = v.add(a3, alpha=h)
        a4 = _accelerate(constants, x.add(v3, alpha=h), v4, drive)
        x = x.add((v + v4).add(v2 + v3, alpha=2), alpha=h / 6)
        v = v.add((a1 + a4).add(a2 + a3, alpha=2), alpha=h / 6)
    return x @ constants.to_joints, v @ constants.to_joints


def _accelerate(constants: _Constants, angles: Tensor, speeds: Tensor, drive: Tensor) -> Tensor:
    n = angles.shape[1]
    waves = torch.addmm(constants.phase, angles, constants.mix).sin()
    terms = torch.addcmul(constants.level, constants.amplitude, waves).view(-1, 2 * n + 1, n)
    force = torch.addmm(drive, speeds, constants.drag) + terms[:, -1]
    force = force + ((speeds * speeds).unsqueeze(1) @ terms[:, n:-1]).squeeze(1)  # -S·θ̇²
    return torch.linalg.solve_ex(terms[:, :n], force)[0]


@functools.lru_cache(maxsize=16)
@torch.inference_mode(False)  # or else a later call could not be differentiated
def _constants(arm: Arm, dtype: torch.dtype) -> _Constants:
    if arm.friction.any() or np.isfinite([arm.min_angle, arm.max_angle]).any():
        raise ValueError("This PyTorch arm has no friction and no stops: give an arm without them")
    n = arm.n_links
    centres = arm.com + 1j * arm.com_offset
    eye = np.eye(n)
    carried = arm.masses.sum() - arm.masses.cumsum()
    to_joints = eye - np.eye(n, k=1)
    moments = arm.masses * centres + carried * arm.lengths
    inertias = arm.inertias + arm.masses * abs(centres) ** 2 + carried * arm.lengths**2
    coupling = np.tril(np.outer(moments, arm.lengths), -1)
    coupling += coupling.conj().T  # H + iS = coupling·exp(i·(θᵢ - θⱼ)), off the diagonal
    gaps = (eye[:, :, None] - eye[:, None, :]).reshape(n, -1)
    # Times i, a sine becomes a cosine.
    waves = np.r_[1j * coupling.ravel(), coupling.ravel(), -1j * arm.gravity * moments]
    fixed = np.diag(inertias) + to_joints * arm.armature @ to_joints.T
    arrays = (
        np.hstack([gaps, gaps, eye]),
        np.angle(waves),
        abs(waves),
        np.r_[fixed.ravel(), np.zeros(n * n + n)],
        -to_joints * arm.damping @ to_joints.T,
        to_joints,
    )
    return _Constants(*(torch.tensor(array, dtype=dtype) for array in arrays))
