"""Controller options: how one is declared, and those that every controller has."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any, Self

from arm_envs import checks
from arm_envs.task.disturbances import MAX_DELAY


def option(default: Any, check: Callable[..., Any], doc: str = "", **metadata: Any) -> Any:
    """A field whose value passes `check(name, value)`. A default of None is set for each arm."""
    return dataclasses.field(default=default, metadata={"check": check, "doc": doc, **metadata})


def weight(
    default: float | None = None,
    high: float = 1e15,
    *,
    tune: bool = False,
    doc: str = "",
    above: bool = False,
) -> Any:
    """A number from 0, or from `above` 0, to `high`. `arm-bench tune` searches it if `tune`."""
    check = functools.partial(checks.number, low=0, high=high, above=above)
    return option(default, check, doc, high=high, tune=tune)


positive = functools.partial(weight, above=True)


def count(default: int | None, low: int, high: int, *, doc: str = "") -> Any:
    return option(default, functools.partial(checks.integer, low=low, high=high), doc)


def random_seed() -> Any:
    return count(0, 0, 2**63 - 1, doc="The seed of the random draws.")


switch = functools.partial(option, check=checks.flag)


def per_joint(*, doc: str = "") -> Any:
    """A number for each joint, or None."""
    return option(
        None, lambda name, value: tuple(map(float, checks.real_array(name, value).flat)), doc
    )


def listing(options_class: Any) -> Callable[[Any], Any]:
    """Decorates an `__init__` that takes `**options`, so that `help` names and explains each."""

    def decorate(init: Any) -> Any:
        *leading, _ = inspect.signature(init).parameters.values()
        keywords = inspect.signature(options_class).parameters.values()
        init.__signature__ = inspect.Signature([*leading, *keywords])
        lines = [init.__doc__ or "", "", "None leaves an option to the controller.", "", "Args:"]
        for field in dataclasses.fields(options_class):
            lines.append(f"    {field.name}: {field.metadata['doc']}")
        init.__doc__ = "\n".join(lines)
        return init

    return decorate


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """The options of every controller."""

    adaptive: bool = switch(False, doc="Learn the arm as it moves.")
    adaptation_time: float = positive(0.06, doc="The s in which an unexplained torque is learned.")
    delay: int = count(
        0, 0, MAX_DELAY, doc="The steps by which commands act late. If adaptive, a hint."
    )
    sampled: bool | None = switch(None, doc="Cancel gravity and damping on the simulated step.")

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if value is not None or field.default is not None:
                object.__setattr__(self, field.name, field.metadata["check"](field.name, value))

    def given(self) -> dict[str, Any]:
        """Those that are not at their defaults."""
        defaults = type(self)
        return {name: x for name, x in vars(self).items() if x != getattr(defaults, name)}

    def completed(self, **defaults: Any) -> Self:
        """A copy with these values in place of None."""
        unset = {name: value for name, value in defaults.items() if getattr(self, name) is None}
        return dataclasses.replace(self, **unset)
