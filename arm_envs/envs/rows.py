"""A vector environment's rows as if each were an environment, as vectorizers' users expect."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from arm_envs.envs.common import StateProperty

# A single environment's methods that `Rows` has in place of the vector environment's.
_OWN_METHODS = ("reset", "get_wrapper_attr", "has_wrapper_attr", "set_wrapper_attr")


class _ByRow(dict[int, Any]):
    """An attribute of the user's own that differs between rows."""


class Rows:
    """Some rows of a vector environment. Every answer is a list, with an entry for each."""

    def __init__(self, env: Any, indices: Iterable[int] | None = None) -> None:
        self._env = env
        every = range(env.num_envs)
        self._rows = every if indices is None else [every[index] for index in indices]
        self._all = indices is None or len(set(self._rows)) == len(every)

    def get_wrapper_attr(self, name: str) -> list[Any]:
        is_batched = name in ("observation_space", "action_space")
        value = getattr(self._env, f"single_{name}" if is_batched else name)
        if isinstance(value, _ByRow) and not value.keys() >= set(self._rows):
            raise AttributeError(f"Only the rows {sorted(value)} have the attribute {name!r}")
        by_row = isinstance(value, _ByRow) or self._is_state(name)
        return [value[row] if by_row else value for row in self._rows]

    def has_wrapper_attr(self, name: str) -> list[bool]:
        value = getattr(self._env, name, None)
        found = hasattr(self._env, name)
        return [row in value if isinstance(value, _ByRow) else found for row in self._rows]

    def set_wrapper_attr(self, name: str, value: Any, *, force: bool = True) -> list[bool]:
        if done := force or hasattr(self._env, name):
            self.assign(name, [value] * len(self._rows))
        return [done] * len(self._rows)

    def assign(self, name: str, values: Sequence[Any]) -> None:
        env = self._env
        if self._is_state(name):
            if any(map(np.isscalar, values)):
                raise ValueError(f"Give a whole {name} for each row, or an array for all of them")
            if self._rows:
                env.simulation.set(getattr(type(env), name).field, values, np.array(self._rows))
        elif self._all and all(_same(value, values[0]) for value in values):
            setattr(env, name, values[0])
        elif hasattr(type(env), name) or name.endswith("_space"):
            raise ValueError(f"All rows share one {name}, so it cannot be set for some alone")
        else:
            before = getattr(env, name, _ByRow())
            if not isinstance(before, _ByRow):
                before = dict.fromkeys(range(env.num_envs), before)
            setattr(env, name, _ByRow([*before.items(), *zip(self._rows, values, strict=True)]))

    def call(self, name: str, /, *arguments: Any, **keywords: Any) -> list[Any]:
        if name in _OWN_METHODS:
            return list(getattr(self, name)(*arguments, **keywords))
        if not callable(method := getattr(self._env, name)):
            return self.get_wrapper_attr(name)
        by_row = name in ("observe", "render")
        if name == "step" or not (self._all or by_row or name.startswith("compute_")):
            raise ValueError(f"{name} acts on all rows at once: call it on the vector environment")
        result = method(*arguments, **keywords)
        return [pick(result, row) if by_row else result for row in self._rows]

    def reset(self, *, seed: Any = None, options: Mapping[str, Any] | None = None) -> list[Any]:
        env = self._env
        mask = np.zeros(env.num_envs, bool)
        mask[self._rows] = True
        if not (self._all or env.simulation.started):
            env.reset()
        seeds = seed if seed is None or np.ndim(seed) else [seed] * env.num_envs
        observations, info = env.reset(seed=seeds, options={**(options or {}), "reset_mask": mask})
        return [(pick(observations, row), row_info(info, row)) for row in self._rows]

    def _is_state(self, name: str) -> bool:
        return isinstance(getattr(type(self._env), name, None), StateProperty)


def pick(batch: Any, row: int) -> Any:
    if isinstance(batch, Mapping):
        return {key: value[row] for key, value in batch.items()}
    return None if batch is None else batch[row]


def row_info(info: Mapping[str, Any], row: int) -> dict[str, Any]:
    """A single environment's `info`, from a vector environment's."""
    own = (key for key in info if not key.startswith(("_", "final_")))
    return {key: info[key].item(row) for key in own}


def _same(first: Any, second: Any) -> bool:
    return first is second or (type(first) is type(second) and np.array_equal(first, second))
