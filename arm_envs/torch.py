"""The physics as a PyTorch function. No other module of this package needs PyTorch."""

import functools
import inspect
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from arm_envs import checks
from arm_envs.mechanics.serial_arm import SerialArm

__all__ = ["step"]

_Setting = tuple[SerialArm, float, int | None]  # with dt and substeps
_FIRST_ONLY = "arm_envs.torch.step has first derivatives only"


def step(
    arm: SerialArm,
    q: Tensor | ArrayLike,
    dq: Tensor | ArrayLike,
    u: Tensor | ArrayLike,
    dt: float = 0.02,
    substeps: int | None = None,
) -> tuple[Tensor, Tensor]:
    """Do `Arm.step` on tensors of shape (..., n), differentiably once in q, dq and u.

    q is in rad, dq in rad/s, the torque u in N·m and dt in s. The results are the next q and dq.
    It computes in float64 on the CPU, and returns tensors with its arguments' dtype and device.
    The gradient comes from `Arm.linearize`. With friction or joint limits, it is exact only while
    the same joints stick, slide and hit their limits. So the gradient with respect to a stuck
    joint's torque is zero, even if more torque would free the joint.
    """
    if not isinstance(arm, SerialArm):
        raise ValueError(
            f"arm must be an Arm or a SpatialArm, such as env.unwrapped.arm; got {arm!r:.100}"
        )
    given = _matching_tensors(arm.n_links, {"q": q, "dq": dq, "u": u})
    return _differentiable(given, (arm, dt, substeps), False)[:2]


def _matching_tensors(n: int, values: dict[str, Tensor | ArrayLike]) -> list[Tensor]:
    """Convert the values to tensors of one shape, dtype and device, set by the tensors given."""
    if torch.compiler.is_compiling():  # as a decorator, `disable` would load the slow compiler
        return torch.compiler.disable(_matching_tensors)(n, values)
    tensors = [each for each in values.values() if isinstance(each, Tensor)]
    kinds = [each.dtype for each in tensors if each.is_floating_point() or each.is_complex()]
    kind = functools.reduce(torch.promote_types, kinds) if kinds else torch.float64
    if kind not in (torch.float32, torch.float64):
        raise ValueError(f"q, dq and u must be float32 or float64; got {kind}")
    device = tensors[0].device if tensors else None
    given = []
    for name, value in values.items():
        tensor = _as_tensor(name, value, n)
        matches = tensor.dtype is kind and tensor.device == device
        given.append(tensor if matches else tensor.to(device, kind))
    if given[0].shape == given[1].shape == given[2].shape:
        return given
    try:
        return list(torch.broadcast_tensors(*given))
    except RuntimeError:
        shapes = [tuple(each.shape) for each in given]
        raise ValueError(f"The arguments' batch dimensions differ: {shapes}") from None


def _as_tensor(name: str, value: Any, n: int) -> Tensor:
    if not isinstance(value, Tensor):
        try:
            return torch.from_numpy(checks.vectors(name, value, n))
        except RuntimeError:  # PyTorch's own advice, to detach, would lose the gradient
            raise ValueError(f"{name} holds several tensors: join them by torch.stack") from None
    if value.shape[-1:] != (n,):
        raise ValueError(f"{name} must have {n} values on its last axis; got {tuple(value.shape)}")
    return value


def _may_have_tangent(tensor: Tensor) -> bool:
    """Under one of `torch.func`'s derivatives, nothing shows what the outer ones need."""
    inner = torch.func.debug_unwrap(tensor, recurse=False)
    if inner is tensor:
        return unpack_dual(tensor).tangent is not None
    return inner.ndim == tensor.ndim or _may_have_tangent(inner)  # vmap hides a dimension


def _differentiable(given: list[Tensor], setting: _Setting, linearize: bool) -> Any:
    if torch.compiler.is_compiling():
        return torch.compiler.disable(_differentiable)(given, setting, linearize)
    if torch.is_grad_enabled() and any(each.requires_grad for each in given):
        return _Step.apply(*given, setting, True)
    if any(map(_may_have_tangent, given)):
        # Without the copies, `torch.func`'s outer levels would record the step under `no_grad`.
        return _Step.apply(*[each.clone() for each in given], setting, True)
    return _Step.apply(*given, setting, linearize)


class _Step(torch.autograd.Function):  # type: ignore[misc]
    """The Jacobian is a third output, so that a second derivative can be detected and refused."""

    @staticmethod
    def forward(*arguments: Any) -> tuple[Tensor, ...]:
        """The next q and dq, and with `linearize` their Jacobian in q, dq and u, (..., 2n, 3n)."""
        if torch.compiler.is_compiling():  # under a transform, it may resume tracing here
            return torch.compiler.disable(_Step.forward)(*arguments)
        *given, (arm, dt, substeps), linearize = arguments
        # NumPy converts small arrays several times as fast as PyTorch.
        arrays = [each.numpy(force=True) for each in given]
        kind = arrays[0].dtype
        q, dq, u = [each.astype(float, copy=False) for each in arrays]
        results = [each.astype(kind, copy=False) for each in arm.step(q, dq, u, dt, substeps)]
        if linearize:
            results.append(np.concatenate(arm.linearize(q, dq, u, dt, substeps), -1, dtype=kind))
        tensors = map(torch.from_numpy, results)
        return tuple(tensors if given[0].is_cpu else (each.to(given[0].device) for each in tensors))

    @staticmethod
    def setup_context(context: Any, _: Any, results: tuple[Tensor, ...]) -> None:
        _save(context, results[2:])

    @staticmethod
    def backward(context: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        if gradients[2] is not None:
            raise RuntimeError(_FIRST_ONLY)
        (jacobian,) = context.saved_tensors
        times = _Times.apply if _may_have_tangent(jacobian) else _Times.forward
        return *times(jacobian.mT, *_or_zeros(gradients[:2], jacobian)), None, None

    @staticmethod
    def jvp(context: Any, *tangents: Tensor | None) -> tuple[Tensor, ...]:
        (jacobian,) = context.saved_tensors
        changes = _Times.apply(jacobian, *_or_zeros(tangents[:3], jacobian))
        return *changes, torch.zeros_like(jacobian)

    @staticmethod
    def vmap(info: Any, axes: Any, *arguments: Any) -> Any:
        given = [
            each.expand(info.batch_size, *each.shape) if axis is None else each.movedim(axis, 0)
            for each, axis in zip(arguments[:3], axes, strict=False)
        ]
        return _differentiable(given, *arguments[3:]), 0


# PyTorch inspects the signature at every call, which would take as long as the step.
_Step.forward.__signature__ = inspect.signature(_Step.forward)  # type: ignore[attr-defined]


class _Times(torch.autograd.Function):  # type: ignore[misc]
    """The Jacobian or its transpose, times a vector. Both that and the result are in parts of n.

    An outer `jvp` sees into a `jvp` method only through such a function.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(matrix: Tensor, *parts: Tensor) -> tuple[Tensor, ...]:
        product = (matrix * torch.cat(parts, -1).unsqueeze(-2)).sum(-1)
        return product.chunk(5 - len(parts), -1)  # q and dq give q, dq and u, and the reverse

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Tensor, ...], _: Any) -> None:
        _save(context, inputs[:1])

    @staticmethod
    def backward(context: Any, *gradients: Tensor | None) -> tuple[Tensor, ...]:
        (matrix,) = context.saved_tensors  # whose gradient only `_Step` gets, and refuses
        return torch.zeros_like(matrix), *_Times.apply(matrix.mT, *_or_zeros(gradients, matrix))

    @staticmethod
    def jvp(context: Any, of_matrix: Tensor | None, *tangents: Tensor | None) -> tuple[Tensor, ...]:
        if of_matrix is not None:
            raise RuntimeError(_FIRST_ONLY)
        (matrix,) = context.saved_tensors
        return _Times.apply(matrix, *_or_zeros(tangents, matrix))


def _save(context: Any, tensors: tuple[Tensor, ...]) -> None:
    context.set_materialize_grads(False)
    context.save_for_backward(*tensors)
    context.save_for_forward(*tensors)


def _or_zeros(parts: tuple[Tensor | None, ...], matrix: Tensor) -> list[Tensor]:
    *batch, rows, columns = matrix.shape
    n = abs(rows - columns)
    return [matrix.new_zeros(*batch, n) if each is None else each for each in parts]
