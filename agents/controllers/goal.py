"""The pose that PD, LQR and OSC head for."""

from arm_envs.compiled.angles import wrap
from arm_envs.compiled.jit import Vector, inlined
from arm_envs.compiled.small import largest
from arm_envs.mechanics.kinematics import to_links


@inlined
def way_to(pose: Vector, q: Vector, max_speed: float, rate: float) -> Vector:
    """wrap(pose - q), shortened so that no link turns much faster than `max_speed`.

    `rate` is the loop's natural frequency. The limit lets high gains brake in time, and keeps a
    long chain from whipping out of control.
    """
    error, max_error = wrap(pose - q), 2.0 * max_speed / rate
    return error * (max_error / max(largest(to_links(error)), max_error))
