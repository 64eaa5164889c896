"""All that the controllers share, so that each one's file holds only its options and its law.

A law is a compiled function `law(model, options, now, memory) -> torque`. `now` is a `Situation`,
and `memory` is the law's own floats, all zero when an episode starts.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from agents.base import Agent, State, all_finite, observation_key
from agents.controllers import sampling
from agents.controllers.adaptation import friction, layout, prediction
from agents.controllers.adaptation.estimates import Estimates, read_estimates
from agents.controllers.adaptation.learning import believed, learn
from agents.controllers.model import Model, Situation, model_in
from agents.controllers.options import Options
from agents.controllers.scales import Scales, scales_of
from agents.controllers.suitability import check_suitability
from agents.environment import model_of
from arm_envs import checks
from arm_envs.compiled.angles import wrap
from arm_envs.compiled.jit import ALL_WELL, Array, Kernel, Record, Vector, inlined, kernel, record
from arm_envs.compiled.lanes import select
from arm_envs.compiled.small import (
    assign,
    clip,
    optional,
    store,
    view,
    zero_matrix,
)
from arm_envs.mechanics import dynamics
from arm_envs.mechanics.arm import Arm
from arm_envs.task import observation as observations
from arm_envs.task.starts import working_range

Law = Callable[[Model, Record, Situation, Array], Vector]


class Controller(Agent):
    """A model-based controller.

    Attributes:
        arm, dt: its model.
        options: every option, with the defaults worked out for this arm.
    """

    Options: ClassVar[type[Any]] = Options
    _needs_every_motor: ClassVar[bool] = False

    def __init__(self, env_or_arm: Any, **options: Any) -> None:
        self._set_up(*model_of(env_or_arm), options)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_substeps" not in state:  # from release 1.0.0, whose settings had another layout
            substeps = int(self._settings["substeps"][0])
            self._set_up(self.arm, self.dt, substeps, vars(self.options))

    def _set_up(self, arm: Arm, dt: float, substeps: int, options: dict[str, Any]) -> None:
        Agent.__init__(self, arm)
        self.dt, self._substeps = dt, substeps
        name, names = type(self).__name__, [each.name for each in dataclasses.fields(self.Options)]
        checks.known(f"{name} option", options, names)
        given, scales = self.Options(**options), scales_of(arm, self.dt)
        check_suitability(name, arm, self.dt, given, self._needs_every_motor)
        self.options = self._complete(given, scales).completed(sampled=False)

        parts, shared = layout.settings(arm, self.dt, self.options, scales)
        if self.options.sampled:
            parts["sampled"] = True
        if arm._has_stops:
            lower, upper = working_range(arm)
            middle = np.nan_to_num(lower, neginf=0) / 2 + np.nan_to_num(upper, posinf=0) / 2
            parts["stops"] = record(lower=lower, upper=upper, middle=middle)[0]
        self._memory_size = shared + self._own_memory_size()
        self._settings = record(
            arm=arm._record[0],
            dt=self.dt,
            substeps=self._substeps,
            shared_memory=shared,
            creep=friction.creeping_speed(scales),
            options=record(**self.options.kernel_fields() | self._extra_fields())[0],
            **parts,
        )

    def estimates(self, state: State) -> Estimates:
        """What `adaptive=True` has learned of the arm, from the `state` that `predict` returned.

        Each value has a row for each observation, also where there was just one.
        """
        if not self.options.adaptive:
            raise ValueError("Only a controller with adaptive=True estimates anything")
        if state is None:
            raise ValueError("Give the state that predict returned; got None")
        memory = self._recall(state, None, len(state[0]) if len(state) else 0)
        return read_estimates(self.arm, self._settings[0], memory)

    def _complete(self, options: Any, scales: Scales) -> Any:
        """The options with a value for each None."""
        return options

    def _extra_fields(self) -> dict[str, Any]:
        """More for the law to read among its options."""
        return {}

    def _own_memory_size(self) -> int:
        return 0

    def _one_observation(self, observation: Any) -> Array:
        rows, single = self._batch(observation)
        if not single or not np.isfinite(rows).all():
            raise ValueError(f"Give one finite observation, of shape {self._single_shape}")
        return np.asarray(rows[0])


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
        queue, learning = optional(settings, "queue"), optional(settings, "learning")
        sampled, limit = optional(settings, "sampled"), view(settings.arm.max_torque)
        for row in range(start, stop):
            if not all_finite(seen[row]):
                return row
            kept = memory[row]
            q, dq, target = _read(settings, seen[row])
            belief = layout.first_belief(settings, queue, kept, q)
            belief = _learned(learning, settings, kept, belief, q, dq)
            model = model_in(settings, belief.chain)
            prediction.anticipate(queue, settings, kept, belief, q, dq)

            mass, load = zero_matrix(q, q), belief.load
            bias = dynamics.mass_and_bias(model.chain, q, dq, mass)
            centre = load - belief.friction * friction.direction(dq, dq, settings.creep)
            key = observation_key(seen[row], salt)
            now = Situation(q, dq, target, centre - limit, centre + limit, key, mass, bias)
            ideal_model, ideal = sampling.weightless(sampled, model, now)
            torque = law(ideal_model, settings.options, ideal, kept[settings.shared_memory :])
            torque = sampling.realized(sampled, model, now, ideal, torque)
            command = (
                friction.cancelled(optional(settings, "rubs"), settings, belief, now, torque) - load
            )

            if not all_finite(command):  # a wild observation: go limp, and forget it
                assign(command, 0.0)
            command = clip(command, -limit, limit)
            prediction.remember(queue, kept, command)
            for i in range(0 if all_finite(kept) else len(kept)):
                kept[i] = 0.0
            store(actions[row], 0, select(limit, command / limit, 0.0))
        return ALL_WELL

    return act  # type: ignore[no-any-return]


@inlined
def _learned(
    learning: Record | None,
    settings: Record,
    kept: Array,
    first: layout.Belief,
    q: Vector,
    dq: Vector,
) -> layout.Belief:
    """The belief after this observation. `dq` is replaced by its estimate."""
    if learning is None:
        return first
    known = learn(settings, kept, q, dq)
    assign(dq, known.dq)
    return believed(settings.arm, known)


@inlined
def _read(settings: Record, observation: Array) -> tuple[Vector, Vector, Vector]:
    q, dq, target = observations.read(observation, view(settings.arm.lengths))
    return _unwrapped(optional(settings, "stops"), q), dq, target


@inlined
def _unwrapped(stops: Record | None, q: Vector) -> Vector:
    """A joint with stops is on the turn that they allow."""
    return q if stops is None else view(stops.middle) + wrap(q - view(stops.middle))


@inlined
def at_face_value(settings: Record, observation: Array) -> tuple[Model, Situation]:
    """For methods that show a controller's workings on one observation."""
    model, (q, dq, target) = (
        model_in(settings, dynamics.nominal_chain(settings.arm)),
        _read(settings, observation),
    )
    mass, limit, key = zero_matrix(q, q), model.max_torque, observation_key(observation, 0)
    bias = dynamics.mass_and_bias(model.chain, q, dq, mass)
    return model, Situation(q, dq, target, -limit, limit, key, mass, bias)
