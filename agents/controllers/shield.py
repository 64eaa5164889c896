"""`Shield`: a control barrier function (CBF) safety filter.

It applies the torque nearest to the agent's for which every barrier h satisfies

    h(torque) ≥ (1 - rate·dt)·min(h(braking), range)

Distance is measured in acceleration, weighted by inertia, so the arm slides along an obstacle as it
would along a wall. The torque is found on linearised barriers, and then checked on the true ones.
There h must be at least half the right-hand side minus a tenth of the margin, or at least
h(braking).

There is a barrier h for each link and for each joint's limits. Let a torque act for one step,
and let the arm then brake as hard as it can: h is the smallest clearance on that path, minus the
margin. If h ≥ 0, braking keeps it so, which means that a safe action always exists.
"""

import dataclasses
import functools
import math
from typing import Any

import numpy as np

from agents.base import Agent, all_finite
from agents.controllers.base import Controller
from agents.controllers.options import Options, listing, positive
from agents.model_based.actuation import command_like, torque_like
from agents.model_based.belief import remember
from agents.model_based.estimates import Estimates
from agents.model_based.limits import least_change, saturate_by_scaling
from agents.model_based.model import Fields, Model, Situation, SpeedLimit, stride_fields
from agents.model_based.state_estimation import estimate_state
from agents.solvers.differences import on_rows, value_and_jacobian
from arm_envs import checks
from arm_envs.compiled.jit import ALL_WELL, Array, Matrix, Record, Vector, compiled, inlined, kernel
from arm_envs.compiled.lanes import any_lane, less, maximum, minimum, select, spread
from arm_envs.compiled.small import (
    assign,
    clip,
    copy,
    join,
    largest,
    load,
    optional,
    smallest,
    store,
    zero_matrix,
    zeros_like,
)
from arm_envs.compiled.threads import in_slices
from arm_envs.mechanics import chain as chains
from arm_envs.mechanics import dynamics, servo
from arm_envs.mechanics.collision import Obstacles, link_clearances
from arm_envs.mechanics.inverse_kinematics import Stops
from arm_envs.task.observation import Layout

_BRAKING = 0.8  # the share of the speed that braking removes in one step
_MAX_BRAKING_STEPS = 1000  # the stock arms need about 10
_TOP_SPEED = 1.05  # of the limit. The filter stays 0.025 inside a barrier that braking clears
_AT_REST = 1e-3  # rad in a step

_RANGE = 0.05  # arm lengths or rad: clearance beyond this may shrink at any rate
_LINE_POINTS = 8
_TRIES = 2
_SLACK = 0.1  # of the margin: without it, any linearisation error would stop the arm sliding
_DIFFERENCE_STEP = 1e-3  # of a motor's range


@inlined
def braking(options: Record, now: Situation, mass: Matrix, bias: Vector, dq: Vector) -> Vector:
    """The backup controller: all joints slow down alike, as fast as the weakest motor allows."""
    return saturate_by_scaling(bias, mass @ dq * (-_BRAKING / options.stride), now.lower, now.upper)


@compiled
def barriers(
    torques: Vector, model: Model, options: Record, now: Situation, enough: float
) -> Vector:
    """For each SIMD lane's torque: each joint's h in rad, then each link's in arm lengths.

    Those of any speed limits come last, as shares of the limits. No link's is above `enough`.
    """
    chain = dynamics.on_lanes(model.chain)
    q = spread(now.q)
    dq = spread(now.dq)
    torque = copy(torques)
    clearance = _clearance(now.obstacles, model, options.margin, q, enough)
    mass = zero_matrix(q, q)
    least = clearance + math.inf
    # An arm inside the margin cannot regain clearance in one substep, so it has until it stops.
    allowance = options.shrinking * maximum(options.margin - clearance, 0.0)
    speeds = zeros_like(dq)  # after the first step, since braking only lowers them
    for step in range(_MAX_BRAKING_STEPS):
        for _ in range(options.substeps):
            q, dq = dynamics.step(chain, q, dq, torque, options.stride / options.substeps, 1)
            assign(clearance, _clearance(now.obstacles, model, options.margin, q, enough))
            least = minimum(clearance, least)
        if not step:
            assign(speeds, dq)
        if not any_lane(
            less(_AT_REST, options.stride * largest(chains.link_motion(model.chain, dq)))
        ):
            break
        bias = dynamics.mass_and_bias(chain, q, dq, mass)
        torque = braking(options, now, mass, bias, dq)
    found = minimum(least + allowance, clearance) - options.margin
    return select(less(largest(dq), math.inf), _with_speeds(model.speed_limit, speeds, found), -1.0)


@inlined
def _with_speeds(limit: SpeedLimit | None, dq: Vector, found: Vector) -> Vector:
    return found if limit is None else join(found, _TOP_SPEED - abs(dq) / limit.top)


@inlined
def _from_stops(stops: Stops | None, q: Vector) -> Vector:
    if stops is None:
        return zeros_like(q) + 1.0
    return minimum(minimum(q - stops.lower, stops.upper - q), 1.0)


@inlined
def _clearance(
    obstacles: Obstacles | None, model: Model, margin: float, q: Vector, enough: float
) -> Vector:
    """Links that are close to each other by design keep a smaller margin, as if they had room."""
    if obstacles is None:
        return _from_stops(model.stops, q)
    gaps = link_clearances(model.chain, obstacles, q, margin * model.reach, enough * model.reach)
    return join(_from_stops(model.stops, q), gaps / model.reach + margin)


@dataclasses.dataclass(frozen=True, kw_only=True)
class ShieldOptions(Options):
    margin: float = positive(
        0.015, 1.0, doc="The arm lengths to keep from obstacles, and rad from joint limits."
    )
    rate: float = positive(25.0, doc="The 1/s at which the clearance beyond the margin may shrink.")


@compiled
def safe_torque(model: Model, options: Record, now: Situation, torque: Vector) -> bool:
    """Returns whether `torque` had to be changed."""
    brake = braking(options, now, now.mass, now.bias, now.dq)
    wanted = copy(torque)
    along = _barriers_along(model, options, now, brake, wanted)
    least = (1.0 - options.shrinking) * minimum(along[0], _RANGE)
    if smallest(along[_LINE_POINTS - 1] - least) >= 0:
        return False
    step = (wanted - brake) / (_LINE_POINTS - 1)
    safe = brake + step * _last_within(along, minimum(least, along[0]))
    floor = minimum(0.5 * least - _SLACK * options.margin, along[0])
    for _ in range(_TRIES):
        # Linearise just past the last safe point, where h reflects what is about to be hit.
        sliding = _nearest_linearized(model, options, now, wanted, safe + 0.5 * step, least)
        assign(step, (sliding - safe) / (_LINE_POINTS - 1))
        # The linearisation is approximate, so move toward its solution only as far as is safe.
        last = _last_within(_barriers_along(model, options, now, safe, sliding), floor)
        assign(torque, safe + step * last)
        if last:
            break
        assign(wanted, safe + step)  # the linearisation is more accurate over a shorter step
    return True


@inlined
def _barriers_along(
    model: Model, options: Record, now: Situation, start: Vector, end: Vector
) -> Matrix:
    """The barriers at evenly spaced torques from `start` to `end`, one row for each."""
    torques = zero_matrix(_LINE_POINTS, start)
    for k in range(_LINE_POINTS):
        torques[k] = start + (end - start) * (k / (_LINE_POINTS - 1))
    return on_rows(barriers, torques, (model, options, now, _RANGE))


@inlined
def _last_within(along: Matrix, least: Vector) -> int:
    for k in range(1, _LINE_POINTS):
        if not smallest(along[k] - least) >= 0:
            return k - 1
    return _LINE_POINTS - 1


@inlined
def _nearest_linearized(
    model: Model, options: Record, now: Situation, wanted: Vector, edge: Vector, least: Vector
) -> Vector:
    probes = _DIFFERENCE_STEP * (now.upper - now.lower) + 1e-12
    h, slopes = value_and_jacobian(barriers, edge, probes, (model, options, now, 2.0 * _RANGE))
    shortfall = least - h - slopes @ (wanted - edge)
    change = least_change(now.mass, slopes, shortfall, now.lower - wanted, now.upper - wanted)
    return clip(wanted + change, now.lower, now.upper)


@kernel
def _filter(
    everything: Array, seen: Array, memory: Array, actions: Array, start: int, stop: int
) -> int:
    world = everything[0].world
    gains = optional(world, "servo")
    for row in range(start, stop):
        if not all_finite(seen[row]):
            return row
        model, now, _ = estimate_state(world, seen[row], memory[row], 0)
        limit = model.max_torque
        centre = 0.5 * (now.lower + now.upper)
        action = load(actions[row], 0, limit)
        if not action @ action >= 0:
            return row
        command = servo.on_turn(
            gains, servo.command_of(gains, clip(action, -1.0, 1.0), limit), now.q
        )
        torque = centre + torque_like(gains, model, now, command)
        if safe_torque(model, everything[0].options, now, torque):
            motors = clip(torque - centre, -limit, limit)
            assign(command, command_like(gains, model, now, motors, torque))
            store(actions[row], 0, servo.action_of(gains, command, limit))
        remember(
            optional(world, "queue"),
            optional(world, "episode"),
            memory[row],
            command,
            torque - centre,
        )
    return ALL_WELL


class Shield(Controller):
    """A safety filter: it changes an agent's actions just enough to avoid obstacles and limits.

    Attributes:
        agent: the wrapped agent. One that was built for reaching gets only the reaching part of
            the observation. A Stable-Baselines3 model gets it through its own `VecNormalize`.
    """

    Options = ShieldOptions
    _needs_every_motor = True  # to brake with
    _needs_target = False
    _has_goal_pose = False

    @listing(ShieldOptions)
    def __init__(self, agent: Any, env: Any, **options: Any) -> None:
        """Wrap an agent that plays `env`. `adaptive` and `delay` are the agent's own by default."""
        if isinstance(agent, type) or not callable(getattr(agent, "predict", None)):
            raise ValueError(f"Shield(agent, env) needs an agent with predict; got {agent!r:.100}")
        own = agent.options if isinstance(agent, Controller) else Options()
        self.agent = agent
        super().__init__(env, **{"adaptive": own.adaptive, "delay": own.delay} | options)
        if isinstance(agent, Agent) and agent.task.action != self.task.action:
            raise ValueError(f'The agent was made for action="{agent.task.action}", unlike env')
        reaching = Layout.with_target(self._n, self.arm.dimensions).size
        shape = getattr(getattr(agent, "observation_space", None), "shape", None)
        is_longer = "target" in self.task.layout and self._single_shape != (reaching,)
        self._shown = reaching if is_longer and shape == (reaching,) else None
        self._normalization = getattr(agent, "get_vec_normalize_env", lambda: None)()

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Array, Any]:
        """Return the agent's action, made safe, and the state.

        With `adaptive` or `delay`, the state is the pair of the agent's and the shield's own.
        """
        observations, single = self._batch(observation)
        rows = len(observations)
        inner, own = self._split(state)
        memory = np.empty((rows, 0))
        if self._memory_size:
            memory = self._recall(own, episode_start, rows)
        if self._shown:
            observation = (observations[0] if single else observations)[..., : self._shown]
        if self._normalization is not None:
            observation = self._normalization.normalize_obs(observation)
        wanted, inner = self.agent.predict(
            observation, state=inner, episode_start=episode_start, deterministic=deterministic
        )
        wanted = checks.real_array("The agent's action", wanted)
        if wanted.shape != (shape := (rows, self._n)[single:]):
            raise ValueError(f"The agent's action must have the shape {shape}; got {wanted.shape}")
        actions = wanted.reshape(rows, self._n).astype(float, order="C")
        arguments = self._settings, observations, memory, actions
        if self._entry_point is None:
            self._entry_point = _filter.entry(*arguments, 0, 0)
        if rows == 1:
            failed = self._entry_point(*arguments, 0, 1)
        else:
            failed = in_slices(functools.partial(self._entry_point, *arguments), rows)
        if failed != ALL_WELL:
            raise ValueError(
                f"The observation or the agent's action in row {failed} is not finite: "
                f"{observations[failed]}, {actions[failed]}"
            )
        self._review(memory)
        if inner is not None and isinstance(self.agent, Agent):
            self.agent.record_sent_action(inner, actions)
        shielded = (actions[0] if single else actions).astype(
            wanted.dtype if wanted.dtype.kind == "f" else np.float32
        )
        return shielded, (inner, (memory,)) if self._memory_size else inner

    def estimates(self, state: Any) -> Estimates:
        """Return what `adaptive=True` has learned of the arm, as a controller does."""
        return super().estimates(self._split(state)[1])

    def _described(self) -> list[str]:
        return [repr(self.agent), *super()._described()]

    def _is_fixed(self, name: str) -> bool:
        return super()._is_fixed("options" if name == "agent" else name)

    def _split(self, state: Any) -> tuple[Any, Any]:
        if state is None or not self._memory_size:
            return state, None
        if not isinstance(state, tuple | list) or len(state) != 2:
            raise ValueError("state must be None or what this Shield returned")
        return state[0], state[1]

    def record_sent_action(self, state: Any, actions: Array) -> None:
        for agent, part in zip((self.agent, super()), self._split(state), strict=True):
            if part is not None and hasattr(agent, "record_sent_action"):
                agent.record_sent_action(part, actions)

    def record_timing(self, state: Any, steps: float, is_guess: bool) -> None:
        for agent, part in zip((self.agent, super()), self._split(state), strict=True):
            if part is not None and hasattr(agent, "record_timing"):
                agent.record_timing(part, steps, is_guess)

    def planned_path(self, state: Any) -> Array | None:
        """Return the wrapped agent's planned path, or None if it has none."""
        planner = getattr(self.agent, "planned_path", None)
        return planner and planner(self._split(state)[0])

    def _check(self, options: Any) -> list[str]:
        if options.sampled:
            raise ValueError("A Shield has no law to sample: give sampled=True to its agent")
        spans = self.arm.max_angle - self.arm.min_angle
        if spans.min() >= 2 * (options.margin + _RANGE):
            return []
        return [
            f"Joint {spans.argmin()}'s stops are only {spans.min():.3g} rad apart, so a Shield "
            "may hold back the whole arm. If they lock the joint, make its two links one"
        ]

    def _extra_fields(self) -> Fields:
        fields = stride_fields(self.arm, self.dt, self._substeps)
        return fields | {"shrinking": min(self.options.rate * fields["stride"], 1.0)}
