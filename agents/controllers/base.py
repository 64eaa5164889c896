"""All that the controllers share, so that each one's file holds only its options and its law.

A law is a compiled function `law(model, options, now, memory) -> torque`. `now` is a `Situation`,
and `memory` is the law's own floats, all zero when an episode starts.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from agents.base import ALL_WELL, Agent, all_finite, model_of, observation_key
from agents.controllers import compensation
from agents.controllers.model import Model, Situation, model_in
from agents.controllers.options import Options
from agents.controllers.scales import Scales, scales_of, warn_if_weak
from arm_envs import checks
from arm_envs.compiled.jit import Array, Record, Vector, inlined, kernel, record
from arm_envs.compiled.small import clip, store, zeros_like
from arm_envs.task.reach import decode


class Controller(Agent):
    """A model-based controller.

    Attributes:
        arm, dt: its model.
        options: every option, with the defaults worked out for this arm.
    """

    Options: ClassVar[type[Any]] = Options

    def __init__(self, env_or_arm: Any, **options: Any) -> None:
        arm, self.dt, substeps = model_of(env_or_arm)
        super().__init__(arm)
        names = [field.name for field in dataclasses.fields(self.Options)]
        checks.known(f"{type(self).__name__} option", options, names)
        self.options = self._complete(self.Options(**options), scales_of(arm, self.dt))
        warn_if_weak(arm)

        shared = compensation.memory_size(arm.n_links, self.options.adaptive, self.options.delay)
        self._memory_size = shared + self._own_memory_size()
        self._settings = record(
            arm=arm._record[0],
            dt=self.dt,
            substeps=substeps,
            shared_memory=shared,
            options=record(**self.options.kernel_fields() | self._extra_fields())[0],
        )

    def _complete(self, options: Any, scales: Scales) -> Any:
        """The options with a value for each None."""
        return options

    def _extra_fields(self) -> dict[str, Any]:
        """More for the law to read among its options."""
        return {}

    def _own_memory_size(self) -> int:
        return 0

    def _one_observation(self, observation: Any) -> Array:
        observations, single = self._batch(observation)
        if not single or not np.isfinite(observations).all():
            raise ValueError(f"Give one finite observation, of shape {self._single_shape}")
        return np.asarray(observations[0])


def control_loop(law: Callable[[Model, Record, Situation, Array], Vector]) -> Any:
    """The `_kernel` of a controller with this law."""

    @kernel
    def act(settings: Array, observations: Array, memory: Array, actions: Array, salt: int) -> int:
        model, options, shared = (
            model_in(settings[0]),
            settings[0].options,
            settings[0].shared_memory,
        )
        limit = model.max_torque
        for row in range(len(observations)):
            if not all_finite(observations[row]):
                return row
            kept = memory[row] if len(memory) else np.empty(0)
            seen_q, seen_dq, target = decode(observations[row], limit)
            q, dq, unmodelled = seen_q, seen_dq, zeros_like(limit)
            if shared:
                q, dq, unmodelled = compensation.anticipate(model, options, kept, q, dq)

            key = observation_key(observations[row], salt)
            now = Situation(q, dq, target, unmodelled - limit, unmodelled + limit, key)
            command = law(model, options, now, kept[shared:]) - unmodelled
            if not all_finite(command):  # a wild observation: go limp, and forget it
                command = zeros_like(limit)
            command = clip(command, -1.0 * limit, limit)
            if shared:
                compensation.remember(model, options, kept, seen_q, seen_dq, command)
            if not all_finite(kept):
                kept.fill(0.0)
            store(actions[row], 0, command / limit)
        return ALL_WELL

    return staticmethod(act)


@inlined
def situation_of(model: Model, observation: Array) -> Situation:
    """One observation taken at face value, for methods that show a controller's workings."""
    q, dq, target = decode(observation, model.max_torque)
    return Situation(
        q, dq, target, -1.0 * model.max_torque, model.max_torque, observation_key(observation, 0)
    )
