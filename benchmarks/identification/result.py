"""What `identify` returns."""

import dataclasses

from arm_envs.mechanics.serial_arm import SerialArm


@dataclasses.dataclass(frozen=True)
class Identification:
    """An arm that was fitted to logs.

    Attributes:
        arm: the fitted arm.
        error_before, error_after: rad, of the guess and of a fit without the held-out rows. It is
            the RMS error of the angles at the end of held-out windows, each simulated from its
            measured start.
        latency: s by which the logged torques act late. `error_after` doesn't allow for it.
        loose: the parameters that the logs do not determine individually, such as "masses[0]".
        notes: warnings about the fit, and other findings.
        torque_offsets: N·m by which each joint's logged torque reads too high. The errors after
            the fit allow for them.
        torque_error_before, torque_error_after: N·m, the RMS error of the held-out torques.
        mass_matrix_error, gravity_error: bounds on the errors of M's diagonal and of g, as shares,
            for every pose within the joint limits.
    """

    arm: SerialArm
    error_before: float
    error_after: float
    latency: float
    loose: tuple[str, ...]
    notes: tuple[str, ...]
    torque_offsets: tuple[float, ...]
    torque_error_before: float
    torque_error_after: float
    mass_matrix_error: float
    gravity_error: float
