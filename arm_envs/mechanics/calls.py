"""Passes the arguments of `Arm`'s methods to their kernels, with a fast path for one pose."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from arm_envs import checks
from arm_envs.compiled.jit import Array, Kernel
from arm_envs.mechanics import batches

_FLOAT = np.dtype(float)
_ANY_STRIDES = np.empty((2, 4))[:, ::2]


class Call:
    """One kernel of `batches`, for arms of n links. `shapes` are those of one pose's outputs."""

    def __init__(self, kernel: Kernel, n: int, names: str, *shapes: tuple[int, ...]) -> None:
        self._kernel, self._one, self._names, self._shapes = kernel, (n,), names.split(), shapes
        self._sizes = [math.prod(shape) for shape in shapes]
        self._are_vectors = all(len(shape) == 1 for shape in shapes)
        self._entry: Callable[..., bool] | None = None

    def __call__(
        self, arm: Array, given: tuple[Any, ...], dt: float = 0.0, substeps: int = 0
    ) -> Any:
        rows: list[Array] = []
        for value in given:
            if type(value) is not np.ndarray:
                value = checks.real_array(self._names[len(rows)], value)
            if value.dtype is not _FLOAT or value.shape != self._one:
                return self._batch(arm, given, dt, substeps)
            rows.append(value[None])
        if self._entry is None:
            return self._batch(arm, given, dt, substeps)
        if len(self._shapes) == 1:
            output = np.empty((1, self._sizes[0]))
            if self._entry(arm, tuple(rows), (output,), dt, substeps):
                return output[0] if self._are_vectors else output.reshape(self._shapes[0])
        else:
            first, second = np.empty((1, self._sizes[0])), np.empty((1, self._sizes[1]))
            if self._entry(arm, tuple(rows), (first, second), dt, substeps):
                if self._are_vectors:  # indexing is quicker than reshaping
                    return first[0], second[0]
                return first.reshape(self._shapes[0]), second.reshape(self._shapes[1])
        raise self._refusal(given, substeps)

    def _batch(self, arm: Array, given: tuple[Any, ...], dt: float, substeps: int) -> Any:
        arrays = [
            checks.real_array(name, value).astype(_FLOAT, copy=False)
            for name, value in zip(self._names, given, strict=True)
        ]
        if any(array.shape[-1:] != self._one for array in arrays):
            raise self._refusal(given, substeps)
        batch = batch_shape(arrays)
        inputs = tuple(as_rows(array, batch) for array in arrays)
        outputs = tuple(np.empty((math.prod(batch), size)) for size in self._sizes)
        if self._entry is None:
            examples = (_ANY_STRIDES,) * len(inputs)
            self._entry = self._kernel.entry(arm, examples, outputs, dt, substeps)
        if not self._entry(arm, inputs, outputs, dt, substeps):
            raise self._refusal(given, substeps)
        results = [each.reshape(batch + s) for each, s in zip(outputs, self._shapes, strict=True)]
        return results[0] if len(results) == 1 else tuple(results)

    def _refusal(self, given: tuple[Any, ...], substeps: int) -> ValueError:
        for name, value in zip(self._names, given, strict=True):
            checks.vectors(name, value, *self._one)
        if not substeps:
            return ValueError(
                f"The result is too large for a float: check {' and '.join(self._names)}"
            )
        return ValueError(f"The step diverged with substeps={substeps}: raise substeps")


def batch_shape(arrays: list[Array]) -> tuple[int, ...]:
    shapes = {array.shape[:-1] for array in arrays}
    try:
        return shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)
    except ValueError:
        listed = [array.shape for array in arrays]
        raise ValueError(f"The arguments' batch dimensions differ: {listed}") from None


def as_rows(array: Array, batch: tuple[int, ...]) -> Array:
    if array.shape[:-1] != batch:
        array = np.broadcast_to(array, (*batch, array.shape[-1]))
    return array.reshape(-1, array.shape[-1])


class Calls:
    """The kernel behind each of `Arm`'s methods."""

    def __init__(self, n: int, dimensions: int, constrained: bool) -> None:
        acceleration = batches.acceleration_constrained if constrained else batches.acceleration
        step = batches.step_constrained if constrained else batches.step
        linearize = batches.linearize_constrained if constrained else batches.linearize
        self.link_frames = Call(batches.link_frames, n, "q", (n, 3, 3))  # of a spatial arm
        self.joints = Call(batches.joints, n, "q", (n + 1, dimensions))
        self.hand = Call(batches.hand, n, "q", (dimensions,))
        self.jacobian = Call(batches.jacobian, n, "q", (dimensions, n))
        self.mass_matrix = Call(batches.mass_matrix, n, "q", (n, n))
        self.gravity_torque = Call(batches.gravity_torque, n, "q", (n,))
        self.inverse_dynamics = Call(batches.inverse_dynamics, n, "q dq ddq", (n,))
        self.acceleration = Call(acceleration, n, "q dq u", (n,))
        self.step = Call(step, n, "q dq u", (n,), (n,))
        self.linearize = Call(linearize, n, "q dq u", (2 * n, 2 * n), (2 * n, n))


calls_for = functools.cache(Calls)
