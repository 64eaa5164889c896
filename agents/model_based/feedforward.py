"""A target that moves: where it will be, and feed-forward for laws that know only still ones.

Such a law is shown the arm's speed relative to a reference motion that carries the hand along, so
to it the target stands still. The torque of that motion is added to the law's. The reference comes
from inverse kinematics, and not from J⁺·ẋ*, which is wild at the edges of the workspace.
"""

import math
from typing import NamedTuple

from agents.model_based import posture
from agents.model_based.model import Model, Situation, changed
from arm_envs.compiled.jit import Array, Matrix, Record, Vector, compiled, inlined
from arm_envs.compiled.lanes import minimum
from arm_envs.compiled.small import (
    assign,
    clip,
    copy,
    empty,
    join,
    largest,
    load,
    store,
    window,
    zero_matrix,
    zeros_like,
)
from arm_envs.mechanics import chain, dynamics
from arm_envs.mechanics import inverse_kinematics as inverse
from arm_envs.mechanics.inverse_kinematics import Stops

_FADING = 0.2  # s over which the target is taken to slow down, after the last that is seen
_FASTEST = 33.0  # rad/s: where a path jumps, no joint is asked for more
_SINGULAR_MARGIN = 1e-3  # arm lengths: a straight arm could not follow a path that turns inward
_NO_SLIDING = 1e9  # as the `slack` of inverse kinematics
_NEARBY = 2.0  # rad: too little for a joint to go the long way round its stop
_OUT_OF_REACH = 0.5  # rad: a path that leads so far beyond a stop carries the arm along no more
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
    shape = zero_matrix(join(zero_matrix(ahead, join(0.0)), 0.0), target)
    return Path(window(join(target, ahead), 0, shape), _FADING / dt, late)


@inlined
def target_at(path: Path | None, target: Vector, steps: float) -> Vector:
    """So many steps from now, which need not be whole."""
    if path is None:
        return target
    last = len(path.points) - 1
    time = path.late + steps
    if time <= last:
        return _motion(path.points, time)[0]
    speed = _motion(path.points, 1.0 * last)[1]
    return path.points[last] + speed * (path.fading * (time - last) / (path.fading + time - last))


@compiled
def _motion(points: Matrix, time: float) -> tuple[Vector, Vector, Vector]:
    """A row and its two derivatives by steps, on a cubic through the four nearest rows."""
    first = int(clip(time - 1.0, 0.0, len(points) - 4.0))
    a = points[first]
    b = points[first + 1]
    c = points[first + 2]
    d = points[first + 3]
    s = minimum(time, len(points) - 1.0) - first - 1.0
    square = 0.5 * (a + c) - b
    cube = (d - a) / 6.0 + 0.5 * (b - c)
    slope = 0.5 * (c - a) - cube
    return (
        b + s * (slope + s * (square + s * cube)),
        slope + s * (2.0 * square + 3.0 * s * cube),
        2.0 * square + 6.0 * s * cube,
    )


@inlined
def relative_to_target(
    follows: bool | None, model: Model, now: Situation
) -> tuple[Situation, Vector]:
    """The situation as it looks from the target, and the torque that carries the arm along."""
    if follows is None:
        return now, zeros_like(now.q)
    dt = model.dt
    q = now.q
    mass = zero_matrix(q, q)
    poses = zero_matrix(4, q)  # a step ago, now, and after each of the next two
    poses[0] = _pose_near(model, q, target_at(now.path, now.target, -1.0))
    for i in range(1, len(poses)):
        poses[i] = _pose_after(model, now.path, poses[i - 1], i - 1.0)
    if posture.overrun(now.posture, model, q) > _OUT_OF_REACH:
        assign(poses, 0.0)

    # A torque is held for a step, so it is worked out for the step's middle.
    along = _motion(poses, 1.0)[1] / dt
    _, midway, change = _motion(poses, 1.5)
    relative = now.dq - along
    needed = dynamics.inverse_dynamics(
        model.chain, q + 0.5 * dt * along, relative + midway / dt, change / (dt * dt)
    )
    bias = dynamics.mass_and_bias(model.chain, q, relative, mass)
    goal = inverse.within_workspace(model.chain, now.target, _SINGULAR_MARGIN)
    return changed(now, q, relative, goal, needed - bias, mass, bias), needed - bias


@inlined
def reachable(path: Path | None, model: Model, q: Vector) -> Path | None:
    """The path of the nearest points that the hand can get to, going on from the pose q."""
    if path is None:
        return None
    points = copy(path.points)
    pose = copy(q)
    for i in range(len(points)):
        points[i] = _nearest_point(model.stops, model, pose, points[i])
    return Path(points, path.fading, path.late)


@inlined
def _nearest_point(stops: Stops | None, model: Model, pose: Vector, point: Vector) -> Vector:
    """With joint limits there is no closed form. The search starts at `pose`, and moves it."""
    if stops is None:
        return inverse.within_workspace(model.chain, point, _SINGULAR_MARGIN)
    assign(pose, _pose_near(model, pose, point))
    return chain.hand(model.chain, pose)


@inlined
def joint_speeds(path: Path | None, model: Model, q: Vector, steps: float) -> Vector:
    """Those that keep a hand near q's with the target, so many steps from now."""
    if path is None:
        return zeros_like(q)
    before = _pose_near(model, q, target_at(path, q, steps - 0.5))
    return (_pose_after(model, path, before, steps + 0.5) - before) / model.dt


@inlined
def carrying(
    model: Model, options: Record, now: Situation, damping: float, steps: int, poses: Array
) -> Array:
    """For each step of a plan, what to add to q̈ = -damping·q̇ so that the arm keeps up.

    `poses` are the plan's, one after the other. With none, the arm is taken to keep up exactly.
    """
    q = copy(now.q)
    speeds = joint_speeds(now.path, model, q, 0.0)
    terms = empty((steps * len(q),))
    for t in range(steps):
        q += options.stride * speeds
        if len(poses):
            assign(q, load(poses, min(t + 1, steps - 1) * len(q), q))
        after = joint_speeds(now.path, model, q, (t + 1) * options.pace)
        store(terms, t * len(q), damping * speeds + (after - speeds) / options.stride)
        assign(speeds, after)
    return terms


@inlined
def _pose_near(model: Model, q: Vector, point: Vector) -> Vector:
    point = inverse.within_workspace(model.chain, point, _SINGULAR_MARGIN)
    stops = inverse.narrowed(model.stops, q, _NEARBY)
    return inverse.nearest_solution(model.chain, point, q, q, stops, _NO_SLIDING)


@compiled
def _pose_after(model: Model, path: Path, pose: Vector, steps: float) -> Vector:
    """The reference's pose so many steps from now, given its `pose` a step before that."""
    point = target_at(path, pose, steps)
    travel = point - target_at(path, pose, steps - 1.0)
    turn = _pose_near(model, pose + _avoid_singularities(model, pose, travel), point) - pose
    return pose + turn * minimum(_FASTEST * model.dt / (largest(turn) + 1e-300), 1.0)


@inlined
def _avoid_singularities(model: Model, q: Vector, travel: Vector) -> Vector:
    """Turns that lead away from singular poses while the hand travels, and do not move it.

    They climb the manipulability, and lead away from the joint limits.
    """
    slope, jacobian, inverted = chain.manipulability(model.chain, q)
    curvature = slope @ slope + 1e-9  # roughly: near a singular pose, a long stride would overshoot
    slope += _off_stops(model.stops, q)
    slope -= (jacobian @ slope) @ inverted
    pace = _EASING * math.sqrt(travel @ travel) / model.reach
    return slope * minimum(pace / math.sqrt(1.0 + slope @ slope / _STEEPEST**2), 0.1 / curvature)


@inlined
def _off_stops(stops: Stops | None, q: Vector) -> Vector:
    if stops is None:
        return zeros_like(q)
    return 1.0 / (abs(q - stops.lower) + 0.05) - 1.0 / (abs(stops.upper - q) + 0.05)
