"""The physics as a PyTorch function. Only this module needs PyTorch."""

import functools
import inspect
from typing import Any

import numpy as np
import torch

from arm_envs import checks
from arm_envs.mechanics.arm import Arm

__all__ = ["step"]


def step(
    arm: Arm, q: Any, dq: Any, u: Any, dt: float = 0.02, substeps: int = 2
) -> tuple[torch.Tensor, torch.Tensor]:
    """`Arm.step` on tensors of shape (..., n), differentiable once in q, dq and the torque u.

    It works in float64 on the CPU, and answers in its arguments' type and on their device. The
    gradient is `Arm.linearize`'s. With friction or stops, that is exact for the joints' present
    ways of sticking, sliding and hitting: it is zero by a held joint's torque, and does not tell
    that more torque would free the joint.
    """
    if not isinstance(arm, Arm):
        raise ValueError(
            f"arm must be an arm_envs.Arm, such as env.unwrapped.arm; got {arm!r:.100}"
        )
    given = _alike(arm, {"q": q, "dq": dq, "u": u})
    wanted = torch.is_grad_enabled() and any(each.requires_grad for each in given)
    return _Step.apply(*given, arm, dt, substeps, wanted)[:2]  # type: ignore[no-any-return]


def _alike(arm: Arm, values: dict[str, Any]) -> list[torch.Tensor]:
    """In one shape and type, and on one device. What is no tensor follows those that are."""
    tensors = [each for each in values.values() if isinstance(each, torch.Tensor)]
    kinds = [each.dtype for each in tensors if each.is_floating_point() or each.is_complex()]
    kind = functools.reduce(torch.promote_types, kinds) if kinds else torch.float64
    if kind not in (torch.float32, torch.float64):
        raise ValueError(f"q, dq and u must be float32 or float64; got {kind}")
    device, given = tensors[0].device if tensors else None, []
    for name, value in values.items():
        if not isinstance(value, torch.Tensor):
            try:
                value = torch.from_numpy(checks.vectors(name, value, arm.n_links))
            except RuntimeError:  # PyTorch's own advice, to detach, would lose the gradient
                raise ValueError(
                    f"{name} holds several tensors: join them by torch.stack"
                ) from None
        if value.shape[-1:] != (arm.n_links,):
            shape = tuple(value.shape)
            raise ValueError(f"{name} must have {arm.n_links} values on its last axis; got {shape}")
        given.append(value.to(device, kind))
    if given[0].shape == given[1].shape == given[2].shape:
        return given
    try:
        return list(torch.broadcast_tensors(*given))
    except RuntimeError:
        shapes = [tuple(each.shape) for each in given]
        raise ValueError(f"The arguments' batch dimensions differ: {shapes}") from None


class _Step(torch.autograd.Function):  # type: ignore[misc]
    """The Jacobian is a third result, so that a second derivative comes asking for its gradient."""

    @staticmethod
    def forward(*arguments: Any) -> tuple[torch.Tensor, ...]:
        *given, arm, dt, substeps, wanted = arguments
        # NumPy converts small arrays several times as fast as PyTorch.
        arrays = [each.numpy(force=True) for each in given]
        kind, arrays = arrays[0].dtype, [each.astype(float, copy=False) for each in arrays]
        results = [each.astype(kind, copy=False) for each in arm.step(*arrays, dt, substeps)]
        results.append(
            np.concatenate(arm.linearize(*arrays, dt, substeps), axis=-1, dtype=kind)
            if wanted
            else np.zeros_like(results[0])
        )
        tensors = tuple(map(torch.from_numpy, results))
        return tensors if given[0].is_cpu else tuple(each.to(given[0].device) for each in tensors)

    @staticmethod
    def setup_context(context: Any, _: Any, results: tuple[torch.Tensor, ...]) -> None:
        context.set_materialize_grads(False)
        context.save_for_backward(results[2])

    @staticmethod
    def backward(context: Any, by_q: Any, by_dq: Any, by_jacobian: Any) -> tuple[Any, ...]:
        if by_jacobian is not None:
            raise RuntimeError("arm_envs.torch.step has first derivatives only")
        if by_q is None and by_dq is None:
            return (None,) * 7
        parts = [
            torch.zeros_like(other) if own is None else own
            for own, other in ((by_q, by_dq), (by_dq, by_q))
        ]
        by_input = (torch.cat(parts, -1).unsqueeze(-1) * context.saved_tensors[0]).sum(-2)
        return *by_input.chunk(3, -1), None, None, None, None

    @staticmethod
    def vmap(info: Any, axes: Any, *arguments: Any) -> Any:
        given = [
            each.expand(info.batch_size, *each.shape) if axis is None else each.movedim(axis, 0)
            for each, axis in zip(arguments[:3], axes, strict=False)
        ]
        wanted = arguments[-1] or (
            torch.is_grad_enabled() and any(each.requires_grad for each in given)
        )
        return _Step.apply(*given, *arguments[3:-1], wanted), (0, 0, 0)


# PyTorch asks for it at every call, and working it out takes as long as the step.
_Step.forward.__signature__ = inspect.signature(_Step.forward)  # type: ignore[attr-defined]
