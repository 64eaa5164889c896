"""All that the controllers share, so that each one's file holds only its options and its law.

A law is a compiled function `law(model, options, now, memory) -> torque`. `now` is a `Situation`,
and `memory` is the law's own floats, all zero when an episode starts.
"""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any, ClassVar, Concatenate, ParamSpec

import numpy as np

from agents.base import Agent, State, all_finite
from agents.controllers.options import Options, listing, weight
from agents.environment import Setting, model_of, require_action
from agents.model_based import feedforward, posture
from agents.model_based.actuation import (
    command_like,
    discretized,
    within_setpoints,
    without_gravity_and_damping,
)
from agents.model_based.belief import COMMANDS, record_timing, remember, with_friction_cancelled
from agents.model_based.estimates import Estimates, belief_settings, read_estimates
from agents.model_based.learning import take_doubt
from agents.model_based.limits import governed, saturate, speed_limit_fields
from agents.model_based.model import Fields, Model, Resistance, Situation, progress_settings
from agents.model_based.scales import check_arm, check_task, scales_of
from agents.model_based.state_estimation import estimate_state
from arm_envs import checks
from arm_envs.compiled.jit import (
    ALL_WELL,
    Array,
    Kernel,
    Record,
    Vector,
    compiled,
    inlined,
    kernel,
    record,
)
from arm_envs.compiled.lanes import maximum
from arm_envs.compiled.small import assign, clip, largest, load, optional, store
from arm_envs.mechanics import servo
from arm_envs.mechanics.stiffness import ample_substeps, servo_substeps
from arm_envs.task.start_poses import stop_fields
from arm_envs.task.user_function import UserFunction

Keywords = ParamSpec("Keywords")
Law = Callable[[Model, Record, Situation, Array], Vector]


class Controller(Agent):
    """A model-based controller.

    Attributes:
        arm, dt, task: its model.
        options: every option, with the defaults worked out for this arm.
    """

    Options: ClassVar[type[Any]] = Options
    _needs_every_motor = False
    _needs_target = True
    # Whether the law reads `now.path`, as any does under a user's cost. Else `feedforward` does.
    _plans = False
    _user_cost: UserFunction | None = None  # a planner's: the task's, or the option's

    def __init__(self, env_or_arm: Any, **options: Any) -> None:
        self._set_up(model_of(env_or_arm), options)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Settings are made anew, since the address of a user's function is a process's own."""
        vars(self).update(state)
        del self._settings
        with warnings.catch_warnings(action="ignore"):
            self._set_up(Setting(self.arm, self.dt, self._substeps, self.task), vars(self.options))

    def _described(self) -> list[str]:
        """With each option that was given, or worked out for this arm."""
        return super()._described() + [
            f"{name}={value:.4g}" if isinstance(value, float) else f"{name}={value!r}"
            for name, value in self.options.given().items()
        ]

    def _set_up(self, setting: Setting, options: dict[str, Any]) -> None:
        arm, self.dt, self._substeps, task = setting
        if task.takes_velocities:
            require_action("A controller", "torque", task)
        Agent.__init__(self, task)
        self._steerable = arm  # with the limits that the law keeps to
        if task.action == "position":  # the law's model has no servos, which need the most substeps
            self._substeps = min(self._substeps, ample_substeps(arm, self.dt))
            self._steerable = within_setpoints(arm)
        name = type(self).__name__
        names = [each.name for each in dataclasses.fields(self.Options)]
        checks.known(f"{name} option", options, names)
        self._option_names = {"cost", *names}
        given = self.Options(**options)
        self._scales = scales_of(arm, self.dt)
        check_task(name, task, self._needs_target)
        cautions = check_arm(name, arm, self.dt, self._needs_every_motor) + self._check(given)
        for caution in cautions:
            warnings.warn(caution, stacklevel=3)
        self.options = self._complete(given).completed(sampled=False)
        self._settings = self.kernel_settings(shows_plans=bool(self._user_cost))
        self._memory_size = int(self._settings[0]["world"]["memory_size"]) + self._own_memory_size()

    def kernel_settings(self, shows_plans: bool) -> Array:
        """Return the record that the kernel reads.

        Friction is cancelled around the law, unless it `shows_plans` to a user or to their cost.
        """
        arm = self.arm
        task = self.task
        options = self.options
        # All that does not depend on the law, so that what reads only this compiles once for all.
        world, shared = belief_settings(arm, self.dt, options, self._scales)
        world |= {
            "arm": arm.record[0],
            "dt": self.dt,
            "substeps": self._model_substeps(shows_plans),
        }
        if task.action == "position":
            world |= servo.servo_fields(arm, self.dt, servo_substeps(arm, self.dt, self._substeps))
        if options.adaptive:  # the filter gets only this much, so it compiles once for every task
            world["learning"] = record(**world)[0]
        world |= stop_fields(self._steerable) | self._speed_limit_fields() | task.table_fields
        episode, shared = progress_settings(task, shared)
        if self._has_goal_pose:
            remembered, shared = posture.settings(
                self._steerable, self._keeps_posture, task, shared
            )
            world |= remembered
        world |= episode | {"layout": task.layout.for_kernels(), "memory_size": shared}
        if getattr(options, "ki", 0):
            world["integral_start"] = shared
        if options.adaptive or arm.friction.any() or "integral_start" in world:
            world["simulates_friction" if shows_plans else "cancels_friction"] = True
        follows = "path" in task.layout and not (self._plans or self._user_cost)
        steps = {"sampled": options.sampled, "follows": follows}
        return record(
            world=record(**world)[0],
            options=record(**vars(options) | self._extra_fields())[0],
            **{name: True for name, taken in steps.items() if taken},
        )

    def estimates(self, state: State) -> Estimates:
        """Return what `adaptive=True` has learned of the arm, from the `state` of `predict`.

        Each value has a row for each observation, also where there was just one.
        """
        if not self.options.adaptive:
            raise ValueError("Only a controller with adaptive=True estimates anything")
        if state is None:
            raise ValueError("Give the state that predict returned; got None")
        memory = self._recall(state, None, len(state[0]) if len(state) else 0)
        return read_estimates(self.arm, self._settings[0]["world"], memory)

    def _speed_limit_fields(self) -> Fields:
        return speed_limit_fields(self.arm, self.dt, self.options.adaptive)

    def _model_substeps(self, shows_plans: bool) -> int:
        return self._substeps

    @functools.cached_property
    def _needs_state(self) -> bool:
        return self._memory_size > self._optional_memory_size()

    def _optional_memory_size(self) -> int:
        """With no memory of the goal pose, each target counts as a first one, and is reached."""
        world = self._settings[0]["world"]
        if "posture" not in world.dtype.names:
            return 0
        return world["posture"]["end"] - world["posture"]["start"]

    @property
    def _has_goal_pose(self) -> bool:
        return "target" in self.task.layout

    @property
    def _keeps_posture(self) -> bool:
        """On a path, `feedforward` uses the joints to spare to keep from singular poses."""
        return "path" not in self.task.layout

    def _check(self, options: Any) -> list[str]:
        """Refuse options that cannot work here. Returns a warning for each that may not."""
        return []

    def _complete(self, options: Any) -> Any:
        """The options with a value for each None."""
        return options

    def _extra_fields(self) -> Fields:
        """More for the law to read among its options, and a number for any that is not one."""
        return {}

    def _own_memory_size(self) -> int:
        return 0

    def _review(self, memory: Array) -> None:
        if self.options.adaptive and len(memory) and take_doubt(memory):
            warnings.warn(
                f"{type(self).__name__} cannot explain how the arm moves, so its estimates make no "
                "sense. Is the arm held or overloaded, or is a sign, a unit or the model wrong?",
                stacklevel=3,
            )

    def record_sent_action(self, state: State, actions: Array) -> None:
        for start in self._last_command_places:
            state[0][:, start : start + self._n] = servo.commands(self.task, actions)

    @functools.cached_property
    def _last_command_places(self) -> list[int]:
        world = self._settings[0]["world"]
        parts = world.dtype.names
        places = [COMMANDS] if "queue" in parts else []
        if "episode" in parts and "servo" not in parts:
            places.append(int(world["episode"]["last_u"]))
        return places

    def record_timing(self, state: State, steps: float, is_guess: bool) -> None:
        if self.options.adaptive:
            record_timing(state[0][0], steps, is_guess)

    def _one_observation(self, observation: Any) -> Array:
        rows, single = self._batch(observation)
        if not single or not np.isfinite(rows).all():
            raise ValueError(f"Give one finite observation, of shape {self._single_shape}")
        return rows[0]


def constructor(
    options_class: Callable[Keywords, Options],
) -> Callable[Concatenate[Any, Any, Keywords], None]:
    """The `__init__` of a controller, with its options by name for `help` and for editors."""

    def __init__(self: Controller, env_or_arm: Any, **options: Any) -> None:
        """Make it for an environment, or for an arm that only reaches targets."""
        self._set_up(model_of(env_or_arm), options)

    __init__.__qualname__ = "Controller.__init__"  # as errors show it
    return listing(options_class)(__init__)


@functools.cache
def control_loop(law: Law) -> Kernel:
    """The `_kernel` of a controller with this law."""

    @kernel
    def act(
        everything: Array,
        seen: Array,
        memory: Array,
        actions: Array,
        salt: int,
        start: int,
        stop: int,
    ) -> int:
        settings = everything[0]
        sampled = optional(settings, "sampled")
        for row in range(start, stop):
            if not all_finite(seen[row]):
                return row
            own = memory[row]
            model, now, cancelled = estimate_state(settings.world, seen[row], own, salt)
            ideal_model, ideal = without_gravity_and_damping(sampled, model, now)
            still, carry = feedforward.relative_to_target(
                optional(settings, "follows"), ideal_model, ideal
            )
            torque = carry + law(
                ideal_model, settings.options, still, own[settings.world.memory_size :]
            )
            torque = discretized(sampled, model, now, ideal, torque)
            torque = governed(model.speed_limit, model, now, torque)
            store(actions[row], 0, _send(settings.world, cancelled, model, now, torque, own))
        return ALL_WELL

    return act


@compiled
def _send(
    world: Record,
    cancelled: Resistance | None,
    model: Model,
    now: Situation,
    torque: Vector,
    memory: Array,
) -> Vector:
    """The action for a law's torque. It is remembered as sent."""
    wanted = with_friction_cancelled(cancelled, model, now, torque)
    limit = model.max_torque
    gains = optional(world, "servo")
    if not all_finite(wanted):  # an absurd observation: send no torque, and forget it
        assign(wanted, 0.0)
    motors = clip(wanted, -limit, limit)
    command = command_like(gains, model, now, motors, torque + motors - wanted)
    remember(optional(world, "queue"), optional(world, "episode"), memory, command, motors)
    return servo.action_of(gains, command, limit)


@dataclasses.dataclass(frozen=True, kw_only=True)
class FeedbackOptions(Options):
    ki: float = weight(0.0, doc="The integral gain in 1/s, or 1 / the integral time. 0 is off.")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.ki and self.adaptive:
            raise ValueError(
                f"adaptive=True learns the load that ki={self.ki:g} would integrate: give just one"
            )


@inlined
def with_integral(
    model: Model, options: Record, now: Situation, memory: Array, forward: Vector, feedback: Vector
) -> Vector:
    """The law's torque within the limits, with integral action in a servo drive's series form:

        u = forward + feedback + ki·∫ feedback dt

    The feedback speeds the arm up as much as it later slows it down, so a long move leaves little
    in the integral, which is `memory`, in N·m. A steady load keeps it growing until the error is
    gone. It is cancelled around the law as a load, so that the prediction for a `delay` knows of
    that load too. Otherwise the prediction would be biased, and an error would remain.
    """
    torque = forward + feedback
    if options.ki:
        integral = load(memory, 0, torque)
        excess = torque - clip(torque, now.lower, now.upper)
        change = options.ki * model.dt * feedback
        # Anti-windup: while any motor saturates, the integral may only shrink.
        if largest(excess):
            change = clip(change, -maximum(integral, 0.0), maximum(-integral, 0.0))
        store(memory, 0, integral + change)
    return saturate(now.mass, torque, now.lower, now.upper)


class FeedbackController(Controller):
    """A law that ends in `with_integral`."""

    _needs_every_motor = True

    def _own_memory_size(self) -> int:
        return self._n if self.options.ki else 0
