"""The 3-link arm in plain PyTorch, on which other libraries are timed.

It solves H·θ̈ = f of `arm_envs.mechanics.planar`. Small tensor operations cost by their number
rather than their size, so all of H, S and gravity's torque come from one sine:

    amplitude·sin(θ·mix + phase)
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from arm_envs import THREE_LINK
from arm_envs.registration import DT


def stepper(dtype: torch.dtype) -> Callable[[Tensor, Tensor, Tensor], tuple[Tensor, Tensor]]:
    """`THREE_LINK.step`, with 2 substeps, on tensors of the shape (rows, 3)."""
    eye = np.eye(3)
    differences = eye - np.eye(3, k=1)  # q = θ·differences
    level = np.zeros(3)  # in this pose, each cosine is 1
    coupling = differences @ THREE_LINK.mass_matrix(level) @ differences.T
    weights = differences @ THREE_LINK.gravity_torque(level)
    gaps = (eye[:, :, None] - eye[:, None]).reshape(3, 9)
    mix, phase, amplitude, drag, to_joints = (
        torch.tensor(array, dtype=dtype)
        for array in (
            np.hstack([gaps, gaps, eye]),
            np.repeat([np.pi / 2, 0, np.pi / 2], [9, 9, 3]),
            np.r_[coupling.flat, coupling.flat, -weights],
            -differences * THREE_LINK.damping @ differences.T,
            differences,
        )
    )

    def accelerate(angles: Tensor, speeds: Tensor, drive: Tensor) -> Tensor:
        terms = (amplitude * torch.addmm(phase, angles, mix).sin()).view(-1, 7, 3)
        force = torch.addmm(drive, speeds, drag) + terms[:, 6]
        force = force + ((speeds * speeds).unsqueeze(1) @ terms[:, 3:6]).squeeze(1)  # -S·θ̇²
        return torch.linalg.solve_ex(terms[:, :3], force)[0]

    def step(q: Tensor, dq: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
        h = DT / 2
        x = q.cumsum(1)
        v = dq.cumsum(1)
        drive = u @ to_joints.T
        for _ in range(2):
            a1 = accelerate(x, v, drive)
            v2 = v.add(a1, alpha=h / 2)
            a2 = accelerate(x.add(v, alpha=h / 2), v2, drive)
            v3 = v.add(a2, alpha=h / 2)
            a3 = accelerate(x.add(v2, alpha=h / 2), v3, drive)
            v4 = v.add(a3, alpha=h)
            a4 = accelerate(x.add(v3, alpha=h), v4, drive)
            x = x.add((v + v4).add(v2 + v3, alpha=2), alpha=h / 6)
            v = v.add((a1 + a4).add(a2 + a3, alpha=2), alpha=h / 6)
        return x @ to_joints, v @ to_joints

    return step
