"""Checks of users' input, with errors that name the argument, the value and what is accepted."""

import contextlib
import difflib
import math
import numbers
import reprlib
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray


class KeywordError(TypeError, ValueError):
    """An unknown keyword: a ValueError like all bad input, and a TypeError as Python's own is."""


def number(
    name: str, value: Any, low: float = -math.inf, high: float = math.inf, *, above: bool = False
) -> float:
    """A finite number from `low` to `high`. With `above`, `low` itself is refused."""
    is_real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    size = abs(value.item() if isinstance(value, np.generic) else value) if is_real else math.inf
    if size < 1e300 and low <= value <= high and not (above and value == low):
        return float(value)
    bounds = [f"{'above' if above else 'at least'} {low:g}"] if low > -math.inf else []
    bounds += [f"at most {high:g}"] if high < math.inf else []
    wanted = ", ".join(["a finite number", *bounds])
    raise ValueError(f"{name} must be {wanted}; got {reprlib.repr(value)}")


def integer(name: str, value: Any, low: int, high: int) -> int:
    is_whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if is_whole and low <= value <= high:
        return int(value)
    raise ValueError(
        f"{name} must be a whole number from {low:,} to {high:,}; got {reprlib.repr(value)}"
    )


def flag(name: str, value: Any) -> bool:
    if isinstance(value, bool | np.bool_):
        return bool(value)
    raise ValueError(f"{name} must be true or false; got {reprlib.repr(value)}")


def choice(name: str, value: Any, choices: Iterable[Any]) -> Any:
    accepted = list(choices)
    if value in accepted:
        return value
    raise unknown(name, value, accepted)


def unknown(name: str, value: Any, accepted: list[Any]) -> ValueError:
    close = difflib.get_close_matches(str(value).lower(), list(map(str, accepted)), n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    listed = ", ".join(map(str, accepted)) or "(none)"
    return ValueError(f"Unknown {name} {value!r:.200}.{hint} Choose from: {listed}")


def known(name: str, given: Iterable[str], choices: Iterable[str]) -> None:
    accepted = list(choices)
    for key in given:
        choice(name, key, accepted)


def keywords(given: Iterable[str], accepted: list[str]) -> None:
    """Like `known`. TorchRL looks for Python's own wording in the error, so that is added."""
    for key in given:
        if key not in accepted:
            advice = unknown("option", key, accepted)
            raise KeywordError(f"{advice} (got an unexpected keyword argument {key!r})")


@contextlib.contextmanager
def within(place: object) -> Iterator[None]:
    """Begin the message of a ValueError with the place that it is about."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{place}: {error}") from None


def real_array(name: str, value: Any) -> NDArray[Any]:
    """An array of real numbers, with its original dtype."""
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "fiu":
        raise ValueError(f"{name} must be an array of numbers; got {reprlib.repr(value)}")
    return array


def vectors(name: str, value: Any, length: int, limit: float = 1e300) -> NDArray[np.float64]:
    """A new float64 array of shape (..., length), with no magnitude above `limit`."""
    array = np.array(real_array(name, value), np.float64, order="C")
    if array.shape[-1:] != (length,):
        raise ValueError(f"{name} must have {length} values on its last axis; got {array.shape}")
    if not (fine := np.abs(array) <= limit).all():
        bound = f" and within ±{limit:g}" if limit < 1e300 else ""
        raise ValueError(f"{name} must be finite{bound}; got {array[~fine][0]}")
    return array


def unit_vectors(name: str, array: NDArray[np.float64]) -> NDArray[np.float64]:
    """Scaled to length 1 along the last axis. Those that have it stay exactly as they are."""
    lengths = np.linalg.norm(array, axis=-1, keepdims=True)
    if not (lengths > 1e-12).all():
        raise ValueError(f"{name} must not be all zeros")
    return np.where(np.abs(lengths - 1) < 1e-15, array, array / lengths)
