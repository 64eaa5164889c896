"""The physics as a PyTorch function. Only this module and `torch_compile` need PyTorch."""

import contextlib
import functools
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch.autograd import forward_ad

from arm_envs import checks
from arm_envs.mechanics.serial_arm import SerialArm

__all__ = ["step"]

_FIRST_ONLY = "arm_envs.torch.step has first derivatives only"
_is_wrapped = torch._C._functorch.is_gradtrackingtensor  # by one of `torch.func`'s derivatives


def step(
    arm: SerialArm, q: Any, dq: Any, u: Any, dt: float = 0.02, substeps: int | None = None
) -> tuple[torch.Tensor, torch.Tensor]:
    """`Arm.step` on tensors of shape (..., n), differentiable once in q, dq and the torque u.

    It computes in float64 on the CPU, and returns tensors with its arguments' dtype and device.
    The gradient comes from `Arm.linearize`. With friction or joint limits, it is exact only while
    the same joints stick, slide and hit their limits. So the gradient with respect to a stuck
    joint's torque is zero, even if more torque would free the joint.
    """
    if not isinstance(arm, SerialArm):
        raise ValueError(
            f"arm must be an Arm or a SpatialArm, such as env.unwrapped.arm; got {arm!r:.100}"
        )
    given = _matching_tensors(arm, {"q": q, "dq": dq, "u": u})
    if torch.compiler.is_compiling():
        from arm_envs import torch_compile

        return torch_compile.step(arm, given, dt, substeps)[:2]
    return differentiable(functools.partial(simulate, arm, dt, substeps), given)[:2]


def _matching_tensors(arm: SerialArm, values: dict[str, Any]) -> list[torch.Tensor]:
    """Convert the values to tensors of one shape, dtype and device, set by the tensors given."""
    tensors = [each for each in values.values() if isinstance(each, torch.Tensor)]
    kinds = [each.dtype for each in tensors if each.is_floating_point() or each.is_complex()]
    kind = functools.reduce(torch.promote_types, kinds) if kinds else torch.float64
    if kind not in (torch.float32, torch.float64):
        raise ValueError(f"q, dq and u must be float32 or float64; got {kind}")
    device, given = tensors[0].device if tensors else None, []
    for name, value in values.items():
        if not isinstance(value, torch.Tensor):
            value = _as_tensor(name, value, arm.n_links)
        if value.shape[-1:] != (arm.n_links,):
            shape = tuple(value.shape)
            raise ValueError(f"{name} must have {arm.n_links} values on its last axis; got {shape}")
        matches = value.dtype is kind and value.device == device
        given.append(value if matches else value.to(device, kind))
    if given[0].shape == given[1].shape == given[2].shape:
        return given
    try:
        return list(torch.broadcast_tensors(*given))
    except RuntimeError:
        shapes = [tuple(each.shape) for each in given]
        raise ValueError(f"The arguments' batch dimensions differ: {shapes}") from None


def _as_tensor(name: str, value: Any, length: int) -> torch.Tensor:
    if not torch.compiler.is_compiling():
        # PyTorch's own advice for this error, to detach, would lose the gradient.
        with contextlib.suppress(RuntimeError):
            return torch.from_numpy(checks.vectors(name, value, length))
    elif not _holds_tensors(value):  # a graph cannot check values, but the step will
        return torch.as_tensor(value, dtype=torch.float64)
    raise ValueError(f"{name} holds several tensors: join them by torch.stack")


def _holds_tensors(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(_holds_tensors(each) for each in value)
    return isinstance(value, torch.Tensor)


def _is_tracked(tensor: torch.Tensor) -> bool:
    """Whether it may need a gradient. `torch.func` hides the `requires_grad` of outer levels."""
    return bool(tensor.requires_grad or _is_wrapped(tensor))


def differentiable(
    physics: Callable[..., Any], given: list[torch.Tensor], linearize: bool = False
) -> Any:
    """Call `physics(given, linearize)`, a function like `simulate`, with first derivatives."""
    linearize = linearize or forward_ad._current_level >= 0
    if not linearize and any(map(_is_tracked, given)):
        linearize = torch.is_grad_enabled()
        if not linearize:  # `torch.func` would record the step for its outer levels all the same
            given = [each.detach() for each in given]
    return _Step.apply(*given, physics, linearize)


def simulate(
    arm: SerialArm, dt: float, substeps: int | None, given: list[torch.Tensor], linearize: bool
) -> list[torch.Tensor]:
    """The next q and dq, and with `linearize` their Jacobian in q, dq and u, (..., 2n, 3n)."""
    if torch.compiler.is_dynamo_compiling():  # Dynamo skipped `step`, and resumes tracing here
        from arm_envs import torch_compile

        return torch_compile.operator(torch_compile.as_json(arm), dt, substeps, given, linearize)
    # NumPy converts small arrays several times as fast as PyTorch.
    arrays = [each.numpy(force=True) for each in given]
    kind, (q, dq, u) = arrays[0].dtype, [each.astype(float, copy=False) for each in arrays]
    results = [each.astype(kind, copy=False) for each in arm.step(q, dq, u, dt, substeps)]
    if linearize:
        results.append(np.concatenate(arm.linearize(q, dq, u, dt, substeps), axis=-1, dtype=kind))
    tensors = list(map(torch.from_numpy, results))
    return tensors if given[0].is_cpu else [each.to(given[0].device) for each in tensors]


class _Step(torch.autograd.Function):  # type: ignore[misc]
    """The Jacobian is a third output, so that a second derivative can be detected and refused."""

    @staticmethod
    def forward(*arguments: Any) -> tuple[torch.Tensor, ...]:
        *given, physics, linearize = arguments
        return tuple(physics(given, linearize))

    @staticmethod
    def setup_context(context: Any, _: Any, results: tuple[torch.Tensor, ...]) -> None:
        context.set_materialize_grads(False)
        context.save_for_backward(*results[2:])
        context.save_for_forward(*results[2:])

    @staticmethod
    def backward(context: Any, by_q: Any, by_dq: Any, by_jacobian: Any) -> tuple[Any, ...]:
        if by_jacobian is not None:
            by_input = _refuse(by_jacobian.detach()).sum(-2)
        elif by_q is None and by_dq is None:
            return (None,) * 5
        else:
            by_input = (_joined(by_q, by_dq).unsqueeze(-1) * _jacobian(context)).sum(-2)
        return *by_input.chunk(3, -1), None, None

    @staticmethod
    def jvp(context: Any, *tangents: Any) -> tuple[torch.Tensor, ...]:
        # PyTorch turns forward mode off in here, so that an outer jvp would find zeros.
        with forward_ad._set_fwd_grad_enabled(True):
            jacobian = _jacobian(context)
            change = (jacobian * _joined(*tangents[:3]).unsqueeze(-2)).sum(-1)
            return *change.chunk(2, -1), torch.zeros_like(jacobian)

    @staticmethod
    def vmap(info: Any, axes: Any, *arguments: Any) -> Any:
        given = [
            each.expand(info.batch_size, *each.shape) if axis is None else each.movedim(axis, 0)
            for each, axis in zip(arguments[:3], axes, strict=False)
        ]
        return differentiable(arguments[3], given, arguments[4]), 0


# PyTorch inspects the signature at every call, which would take as long as the step.
_Step.forward.__signature__ = inspect.signature(_Step.forward)  # type: ignore[attr-defined]


def _joined(*parts: Any) -> torch.Tensor:
    """Concatenate along the last axis, with zeros for the parts that are None."""
    present = [each for each in parts if each is not None]
    if len(present) < len(parts):
        present = [torch.zeros_like(present[0]) if each is None else each for each in parts]
    return torch.cat(present, -1)


def _jacobian(context: Any) -> torch.Tensor:
    (jacobian,) = context.saved_tensors
    # In a compiled graph, a wrapped tensor is the only sign of an outer jvp.
    is_forward = forward_ad._current_level >= 0 or _is_wrapped(jacobian)
    return _NoTangent.apply(jacobian) if is_forward else jacobian


class _NoTangent(torch.autograd.Function):  # type: ignore[misc]
    """The identity, but it refuses forward mode: the Jacobian's tangent is only a placeholder."""

    generate_vmap_rule = True

    @staticmethod
    def forward(jacobian: torch.Tensor) -> torch.Tensor:
        return jacobian.clone()

    @staticmethod
    def setup_context(context: Any, *_: Any) -> None:
        context.set_materialize_grads(False)

    @staticmethod
    def backward(_: Any, by_jacobian: Any) -> Any:
        return by_jacobian

    @staticmethod
    def jvp(*_: Any) -> None:
        raise RuntimeError(_FIRST_ONLY)


@torch.library.custom_op("arm_envs::refuse", mutates_args=())  # type: ignore[untyped-decorator]
def _refuse(by_jacobian: torch.Tensor) -> torch.Tensor:
    """A custom operator, so that it raises when it runs and not when `torch.compile` traces it."""
    raise RuntimeError(_FIRST_ONLY)


_refuse.register_fake(lambda by_jacobian: torch.empty_like(by_jacobian))
_refuse.register_vmap(lambda _, axes, by_jacobian: (_refuse(by_jacobian), axes[0]))
