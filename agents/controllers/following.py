"""A target that moves: where it will be, and feed-forward for laws that know only still ones.

Such a law is shown the arm's speed relative to the motion q̇* = J⁺·ẋ* that would carry the hand
along, so to it the target stands still. The torque of that motion is added to the law's.
"""

import math
from typing import NamedTuple

from agents.controllers.model import Model, Situation, changed
from arm_envs.compiled.jit import Matrix, Vector, compiled, inlined
from arm_envs.compiled.lanes import minimum
from arm_envs.compiled.small import clip, join, zero_matrix, zeros_like
from arm_envs.mechanics import dynamics, kinematics
from arm_envs.mechanics.inverse_kinematics import Stops, least_motion

_FADING = 0.2  # s over which the target is taken to slow down, after the last that is seen
_QUICKEST = 0.03  # s for a radian: near a singular pose, no joint is asked for much more
_EASING = 2.0  # rad for each reach that the hand travels, at a slope of 1
_STEEPEST = 3.0


class Path(NamedTuple):
    points: Matrix  # the target when it was observed, and after each step
    fading: float  # steps
    late: float  # steps from then to the instant at which the command acts


@inlined
def path_from(target: Vector, ahead: Matrix | None, late: float, dt: float) -> Path | None:
    if ahead is None:
        return None
    points = zero_matrix(join(zero_matrix(ahead, join(0.0)), 0.0), target)
    points[0] = target
    for i in range(len(ahead)):
        points[i + 1] = ahead[i]
    return Path(points, _FADING / dt, late)


@inlined
def target_at(path: Path | None, target: Vector, steps: float) -> Vector:
    """So many steps from now, which need not be whole."""
    if path is None:
        return target
    last, time = len(path.points) - 1, path.late + steps
    if time <= last:
        return _motion(path.points, time)[0]
    speed = _motion(path.points, 1.0 * last)[1]
    return path.points[last] + speed * (path.fading * (time - last) / (path.fading + time - last))


@compiled
def _motion(points: Matrix, time: float) -> tuple[Vector, Vector, Vector]:
    """The position and its two derivatives by steps, on a cubic through the four nearest points."""
    first = int(clip(time - 1.0, 0.0, len(points) - 4.0))
    a, b, c, d = points[first], points[first + 1], points[first + 2], points[first + 3]
    s, square, cube = (
        minimum(time, len(points) - 1.0) - first - 1.0,
        0.5 * (a + c) - b,
        (d - a) / 6.0 + 0.5 * (b - c),
    )
    slope = 0.5 * (c - a) - cube
    return (
        b + s * (slope + s * (square + s * cube)),
        slope + s * (2.0 * square + 3.0 * s * cube),
        2.0 * square + 6.0 * s * cube,
    )


@inlined
def held_still(follows: bool | None, model: Model, now: Situation) -> tuple[Situation, Vector]:
    """The situation as it looks from the target, and the torque that carries the arm along."""
    if follows is None:
        return now, zeros_like(now.q)
    chain, dt, q, mass = model.chain, model.dt, now.q, zero_matrix(now.q, now.q)
    points, _, late = now.path
    speed = _motion(points, late)[1] / dt
    easing = _easing(model, q, speed)
    along = _joint_motion(model, q, speed, _QUICKEST)

    # A torque is held for a step, so it is worked out for the step's middle.
    middle, (_, speed, change) = q + 0.5 * dt * (along + easing), _motion(points, late + 0.5)
    midway = _joint_motion(model, middle, speed / dt, _QUICKEST)
    dq = now.dq + midway - along
    wanted = change / (dt * dt) - kinematics.hand_drift(chain.lengths, middle, dq)
    ddq = _joint_motion(model, middle, wanted, _QUICKEST * _QUICKEST)
    needed = dynamics.inverse_dynamics(chain, middle, dq, ddq)

    relative = now.dq - along - easing
    bias = dynamics.mass_and_bias(chain, q, relative, mass)
    return changed(now, q, relative, needed - bias, mass, bias), needed - bias


@inlined
def joint_speeds(path: Path | None, model: Model, q: Vector, steps: float) -> Vector:
    """Those that keep a hand at q with the target, so many steps from now."""
    if path is None:
        return zeros_like(q)
    speed = (target_at(path, q, steps + 0.5) - target_at(path, q, steps - 0.5)) / model.dt
    return _joint_motion(model, q, speed, _QUICKEST) + _easing(model, q, speed)


@compiled
def _joint_motion(model: Model, q: Vector, hand_motion: Vector, scale: float) -> Vector:
    """The least that gives `hand_motion`, and at most about 1 / `scale`."""
    lengths, motion = model.chain.lengths, zeros_like(q)
    jacobian = kinematics.hand_and_jacobian(lengths, q)[1]
    for _ in range(2):  # the second takes up what the first lost to damping
        motion += least_motion(lengths, jacobian, scale * hand_motion - jacobian @ motion)
    return motion / scale


@inlined
def _easing(model: Model, q: Vector, speed: Vector) -> Vector:
    """Joint speeds that lead away from singular poses while the hand moves, and do not move it.

    It climbs log det(J·Jᵀ), where turning joint i turns column j of J as much as column max(i, j).
    """
    jacobian = kinematics.hand_and_jacobian(model.chain.lengths, q)[1]
    x, y, slope = jacobian[0] / model.reach, jacobian[1] / model.reach, zeros_like(q)
    xx, xy, yy = x @ x + 1e-6, x @ y, y @ y + 1e-6
    by_x, by_y = (yy * x - xy * y) / (xx * yy - xy * xy), (xx * y - xy * x) / (xx * yy - xy * xy)
    for i in range(len(q)):
        for j in range(len(q)):
            slope[i] += by_y[j] * x[max(i, j)] - by_x[j] * y[max(i, j)]
    slope += _off_stops(model.stops, q)
    slope -= by_x * (x @ slope) + by_y * (y @ slope)
    pace = _EASING * math.sqrt(speed @ speed) / model.reach
    return slope * (pace / math.sqrt(1.0 + slope @ slope / _STEEPEST**2))


@inlined
def _off_stops(stops: Stops | None, q: Vector) -> Vector:
    if stops is None:
        return zeros_like(q)
    return 1.0 / (abs(q - stops.lower) + 0.05) - 1.0 / (abs(stops.upper - q) + 0.05)
