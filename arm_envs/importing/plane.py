"""The plane in which a chain moves. Its vectors are complex numbers, x + iy."""

import numpy as np

from arm_envs.importing.model import Joint, Vector

_LEVEL = 1e-11  # m/s² along the plane, below which gravity is only rounding error


class Plane:
    """Seen from the tip of the first joint's axis, with that joint at 0 and gravity along -y.

    In a horizontal plane, x is as near as it can be to the file's x, or else to its y.
    """

    def __init__(self, first: Joint, gravity: Vector) -> None:
        self.origin, self.normal = first.point, first.axis
        guide = np.eye(3)[int(abs(self.normal[0]) > 0.9)]
        x = guide - self.normal * (guide @ self.normal)
        x /= np.linalg.norm(x)
        self._axes = x + 1j * np.cross(self.normal, x)
        pull = complex(self._axes @ gravity)
        self.gravity = abs(pull) if abs(pull) > _LEVEL else 0.0
        if self.gravity:
            self._axes *= -1j * abs(pull) / pull

    def __call__(self, vector: Vector) -> complex:
        return complex(self._axes @ vector)

    def __str__(self) -> str:
        origin, x, y = (
            " ".join(f"{value:.4g}" for value in np.round(vector, 6) + 0.0)
            for vector in (self.origin, self._axes.real, self._axes.imag)
        )
        return f"In the file's frame, our origin is ({origin}), x is ({x}) and y is ({y})."
