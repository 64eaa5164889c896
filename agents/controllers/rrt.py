"""Plan a whole motion that touches nothing, and follow it by computed torque.

    u = M(q)·(q̈* + kp·(q* - q) + kv·(q̇* - q̇)) + C + g + b·q̇

q*(t) is the motion, which `planning.motions` finds anew for each new target. Its clock slows down
while the arm lags behind, so that an arm which is held back cuts no corners. A path leaves
nothing to plan, so there q* is the goal pose, as in `PD`.
"""

import dataclasses
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from agents.base import State
from agents.controllers.base import Controller, constructor, control_loop
from agents.controllers.options import Options, count, positive, random_seed, weight
from agents.model_based import posture
from agents.model_based.feedforward import Path
from agents.model_based.free_poses import OUT_OF_REACH
from agents.model_based.limits import limit_error, saturate
from agents.model_based.model import Fields, Model, Situation
from agents.model_based.state_estimation import unfiltered_state
from agents.planning import motions, timing
from arm_envs import checks
from arm_envs.compiled.angles import wrap
from arm_envs.compiled.jit import (
    Array,
    Floats,
    Matrix,
    Record,
    Vector,
    compiled,
    inlined,
    kernel,
    record,
)
from arm_envs.compiled.lanes import spread
from arm_envs.compiled.small import copy, empty, join, largest, load, store, view
from arm_envs.mechanics import chain, collision, dynamics, goals
from arm_envs.task.start_poses import checked

_ROUNDS = 6
_AT_REST = 1e-6  # rad/s
_STREAMING = 4  # control points between plans for a target that keeps moving
_PATIENCE = 0.05  # arm lengths, by a bound on the lag that is about three times too high
_LOST = 0.25  # rad from the motion: the arm has been moved, and needs another
_SLOWEST = 0.02  # the least rate of the clock

# The memory has the motion's count of points, its clock and that one's rate. Then come why another
# motion is due, and the time before which it is not; a digest of any circles; the last target; and
# the points.
_COUNT, _TIME, _RATE, _DUE, _WAIT, _CIRCLES, _TARGET = range(7)
_MOVED, _NEW = 1.0, 2.0  # the target
_POINTS = _TARGET + goals.POSE

_START_TOUCHES = -9
_FAILURES = {
    OUT_OF_REACH: "The target is out of the arm's reach",
    motions.NO_FREE_POSE: "No pose at the target is free: each touches the scene or the arm itself",
    motions.CANNOT_STOP: "The arm is too fast to stop before it meets an obstacle or a joint limit",
    motions.NO_PATH: "No path to the target was found. If there is a narrow one, raise tries",
}


@dataclasses.dataclass(frozen=True, kw_only=True)
class RRTOptions(Options):
    kp: float | None = positive(tune=True, doc="The position gain, in 1/s².")
    kv: float | None = weight(tune=True, doc="The velocity gain, in 1/s.")
    margin: float | None = positive(
        None, 1.0, doc="The arm lengths to keep from obstacles, where there is room."
    )
    speed: float | None = positive(None, 1.0, doc="The share of the speed limits to use.")
    torque: float | None = positive(
        None, 1.0, tune=True, doc="The share to use of the torque that gravity leaves."
    )
    tries: int = count(2000, 1, 1_000_000, doc="The steps of the first of up to six searches.")
    shortcuts: int = count(120, 1, 1_000_000, doc="The tries at making the motion quicker.")
    seed: int = random_seed()


@compiled
def rrt_law(model: Model, options: Record, now: Situation, memory: Array) -> Vector:
    ddq = _acceleration(now.path, model, options, now, memory)
    # A torque is held for a step, so it is worked out for the step's middle.
    lead = 0.0 if options.sampled or now.path is not None else 0.5 * model.dt
    torque = dynamics.inverse_dynamics(model.chain, now.q + lead * now.dq, now.dq + lead * ddq, ddq)
    return saturate(now.mass, torque, now.lower, now.upper)


@inlined
def _acceleration(
    path: Path | None, model: Model, options: Record, now: Situation, memory: Array
) -> Vector:
    if path is not None:
        top = largest(view(options.motion.limits.top_speed))
        way = posture.goal_pose(model, now) - now.q
        way = limit_error(model, now, way, top, math.sqrt(options.kp))
        return options.kp * way - options.kv * now.dq
    _plan_if_due(model, options, now, memory)
    q, dq = _planned(options, memory, now.q)
    error = wrap(q - now.q)
    rate = memory[_RATE]
    memory[_RATE] = _clock_rate(model, options, error, dq, rate)
    memory[_TIME] += 0.5 * (rate + memory[_RATE]) * model.dt
    ddq = (memory[_RATE] * _planned(options, memory, q)[1] - rate * dq) / model.dt
    return ddq + options.kp * error + options.kv * (rate * dq - now.dq)


@inlined
def _planned(options: Record, memory: Array, like: Vector) -> tuple[Vector, Vector]:
    """q* and q̇* by the clock, were that to run at its full rate."""
    step = options.motion.limits.step
    return timing.state_at(memory[_POINTS:], int(memory[_COUNT]), step, memory[_TIME], like)[:2]


@inlined
def _clock_rate(model: Model, options: Record, error: Vector, dq: Vector, rate: float) -> float:
    """Full while the arm lags by less than `_PATIENCE`, and next to nothing at twice that."""
    behind = max(error @ dq, 0.0) / (dq @ dq + 1e-12) * dq
    lag = chain.most_travel(model.chain, behind) / (_PATIENCE * model.reach)
    wanted = min(max(2.0 - lag, _SLOWEST), 1.0)
    return rate + (wanted - rate) * min(0.5 * options.kv * model.dt, 1.0)


@inlined
def _notice_changes(model: Model, now: Situation, memory: Array) -> None:
    """A target that has only moved a little lets the motion go on for now."""
    last = load(memory, _TARGET, now.target)
    circles = _digest(now.obstacles)
    has_jumped = posture.has_jumped(model, goals.distance(last, now.target, model.reach))
    if has_jumped or circles != memory[_CIRCLES] or not memory[_COUNT]:
        memory[_DUE] = _NEW
        memory[_WAIT] = 0.0
    elif largest(now.target - last):
        memory[_DUE] = max(memory[_DUE], _MOVED)
        posture.goal_pose(model, now)  # which follows it step by step
    memory[_CIRCLES] = circles
    store(memory, _TARGET, now.target)


@compiled
def _plan_if_due(model: Model, options: Record, now: Situation, memory: Array) -> None:
    """From where the last motion has got to. With no way from there, it tries again at rest."""
    motion = options.motion
    _notice_changes(model, now, memory)
    q = copy(now.q)
    dq = copy(now.dq)
    is_on_course = False
    if memory[_COUNT]:
        planned, speeds = _planned(options, memory, q)
        is_on_course = largest(wrap(planned - q)) < _LOST
        if is_on_course:
            q += wrap(planned - q)
            dq = memory[_RATE] * speeds
    if is_on_course and (not memory[_DUE] or memory[_TIME] < memory[_WAIT]):
        return

    points = empty((len(memory) - _POINTS,))
    start = motions.start_at(model, now.obstacles, motion, q, dq, points)
    is_streamed = is_on_course and memory[_DUE] == _MOVED
    count = 0
    if not (is_streamed or posture.is_kept(now.posture)):
        count = motions.to_target(motion, start, now.target, options.seed)
        if count > 0:
            posture.settle(now.posture, now.target, timing.point(points, count - 1, q))
    if count <= 0:
        count = motions.to_pose(motion, start, posture.goal_pose(model, now), _ROUNDS, options.seed)
    tries_again = count <= 0 and largest(dq) > _AT_REST
    memory[_DUE] = (_MOVED if is_streamed else _NEW) if tries_again else 0.0
    if not (tries_again and is_on_course):
        count = count if count > 0 else start.braking
        store(memory, _POINTS, points[: count * len(q)])
        memory[_COUNT] = count
        memory[_TIME] = 0.0
        memory[_RATE] = 1.0
    steps = memory[_COUNT] - 3.0
    if is_streamed and not tries_again:
        steps = min(steps, _STREAMING)
    memory[_WAIT] = steps * motion.limits.step


@inlined
def _digest(obstacles: collision.Obstacles | None) -> float:
    """It changes if an episode's own circles are moved."""
    return 0.0 if obstacles is None else _weighted_sum(obstacles.circles)


@inlined
def _weighted_sum(circles: Matrix | None) -> float:
    digest = 0.0
    if circles is not None:
        values = join(circles)
        for i in range(len(values)):
            digest += values[i] * math.sqrt(i + 2.0)
    return digest


@kernel
def _plan(settings: Array, observation: Array, pose: Array, points: Array) -> tuple[int, int]:
    """The count of points or a failure, and the pair that touches at the start."""
    model, now = unfiltered_state(settings[0].world, observation)
    options = settings[0].options
    if not collision.is_clear(model.chain, now.obstacles, spread(now.q), 0.0):
        return _START_TOUCHES, collision.nearest_pair(model.chain, now.obstacles, now.q, 0.0)
    motion = options.motion
    start = motions.start_at(model, now.obstacles, motion, now.q, now.dq, points)
    if len(pose):
        return motions.to_pose(motion, start, load(pose, 0, now.q), _ROUNDS, options.seed), -1
    return motions.to_target(motion, start, now.target, options.seed), -1


@dataclasses.dataclass(frozen=True, eq=False)
class Trajectory:
    """A motion that ends at rest: a cubic B-spline with a control point every `step` seconds."""

    points: Floats  # (k, n), in rad
    step: float

    @property
    def duration(self) -> float:
        """The motion lasts for this many seconds."""
        return (len(self.points) - 3) * self.step

    def at(self, t: ArrayLike) -> tuple[Floats, Floats, Floats]:
        """Return q, q̇ and q̈ at the time t in s, or at several. After its end the motion rests."""
        from scipy.interpolate import BSpline  # it is slow to load

        times = np.clip(checks.vectors("t", np.asarray(t)[..., None], 1)[..., 0], 0, self.duration)
        spline = BSpline(self.step * np.arange(-3, len(self.points) + 1), self.points, 3)
        return spline(times), spline(times, 1), spline(times, 2)


class RRT(Controller):
    """A planner that finds a whole motion that touches nothing, by RRT-Connect, and follows it."""

    Options = RRTOptions
    __init__ = constructor(RRTOptions)
    _kernel = control_loop(rrt_law)
    _needs_every_motor = True

    def plan(self, observation: Any, goal_angles: ArrayLike | None = None) -> Trajectory:
        """Return the motion from one observation to its target, or to `goal_angles` in rad.

        Raises:
            ValueError: if the start touches something, no pose at the target is free, or no path
                is found.
        """
        pose = np.empty(0)
        if goal_angles is not None:
            pose = checked(self._steerable, "q", goal_angles, (self._n,), 1).reshape(self._n)
        points = np.empty((timing.MOST_POINTS, self._n))
        count, pair = _plan(
            self._settings, self._one_observation(observation), pose, points.ravel()
        )
        if count == _START_TOUCHES:
            own, other = "the arm", "an obstacle"
            if pair >= 0:
                own, other = self.task.tables.in_words(pair, self.arm.joint_names)
            raise ValueError(f"At the start, {own} touches {other}")
        if count < 0:
            raise ValueError(_FAILURES[count])
        return Trajectory(points[:count].copy(), self._step)

    def planned_path(self, state: State) -> Array | None:
        """Return where the rest of the motion in a single observation's `state` takes the hand."""
        if not self._own_memory_size():
            return None
        memory = state[0][0, -self._own_memory_size() :]
        points = memory[_POINTS:].reshape(-1, self._n)[: int(memory[_COUNT])]
        return self.arm.hand(points[min(int(memory[_TIME] / self._step) + 1, len(points) - 1) :])

    @property
    def _step(self) -> float:
        return float(self._settings[0]["options"]["motion"]["limits"]["step"])

    @property
    def _keeps_posture(self) -> bool:
        return super()._keeps_posture and not self.task.has_obstacles

    def _complete(self, options: RRTOptions) -> RRTOptions:
        kp = options.kp or (5.0 * self._scales.pace) ** 2
        return options.completed(
            kp=kp,
            kv=1.74 * math.sqrt(kp),
            margin=0.02 if options.adaptive else 0.007,
            speed=0.97 if options.adaptive else 0.999,
            torque=0.75 if options.adaptive else 0.85,
            sampled=self._scales.stiff,
        )

    def _speed_limit_fields(self) -> Fields:
        """The motion keeps to the limits itself, so the brake acts only beyond them."""
        if not self.arm.has_speed_limit:
            return {}
        limit = record(top=1.02 * self.arm.speed_limit, time=self.dt, stopping_time=1e-3)
        return {"speed_limit": limit[0]}

    def _extra_fields(self) -> Fields:
        options = self.options
        motion = record(
            limits=timing.limit_fields(self.arm, self.dt, options.speed, options.torque),
            margin=options.margin * self.arm.reach,
            tries=options.tries,
            rounds=_ROUNDS,
            shortcuts=options.shortcuts,
        )
        return {"motion": motion[0]}

    def _own_memory_size(self) -> int:
        return 0 if "path" in self.task.layout else _POINTS + timing.MOST_POINTS * self._n
