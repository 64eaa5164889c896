"""For controllers that were written from the docs of releases 1.0 and 1.1. New ones use `chain`."""

from typing import NamedTuple

from arm_envs.compiled.jit import Matrix, Vector, inlined
from arm_envs.mechanics import planar


class _Links(NamedTuple):
    lengths: Vector


@inlined
def hand_and_jacobian(lengths: Vector, q: Vector) -> tuple[Vector, Matrix]:
    return planar.hand_and_jacobian(_Links(lengths), q)
