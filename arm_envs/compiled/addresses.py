"""TEMPORARY: moves into small.py and backend/primitives.py."""

import ctypes
from typing import Any

import numpy as np
from llvmlite import ir

from arm_envs.compiled.backend.primitives import PRIMITIVES
from arm_envs.compiled.jit import Vector, primitive


def _lowering(address: Any, like: Any) -> Any:
    pointer = ir.DoubleType().as_pointer()
    return like, lambda context, builder, _, values: builder.inttoptr(values[0], pointer)


PRIMITIVES["floats_at"] = _lowering


@primitive
def floats_at(address: int, like: Vector) -> Vector:
    """A view, in the shape of the floats `like`, of an array that Python keeps alive."""
    return np.ctypeslib.as_array((ctypes.c_double * len(like)).from_address(int(address)))
