"""Runs a function of lanes on one register's worth of them at a time.

Without AVX-512, eight lanes take two registers. A short formula gains from that, since the two
halves hide each other's latency. A long one runs out of registers, and is twice as fast by parts.
"""

from collections.abc import Callable
from typing import Any

from numba import types

from arm_envs.compiled.backend.arithmetic import indices
from arm_envs.compiled.backend.data_types import (
    DUAL,
    LANES,
    PART,
    WIDTH,
    SmallType,
    element_of,
    is_small,
    new_array,
)
from arm_envs.compiled.backend.internals import INDEX, Writer, cgutils

_COUNT = WIDTH // PART.width


def call_by_parts(write_call: Callable[..., Any], written: tuple[int, ...], *kinds: Any) -> Any:
    """As `write_call(*kinds)`. The arguments at the places `written` are copied back."""
    elements = {element_of(kind) for kind in kinds}
    if PART == LANES or LANES not in elements or DUAL in elements:
        return write_call(*kinds)
    result, write_part = write_call(*(_with_element(kind, LANES, PART) for kind in kinds))
    widened = _with_element(result, PART, LANES)

    def write(code: Writer, *values: Any) -> Any:
        """The function returns nothing, a small array, or a tuple of them."""
        is_tuple = isinstance(result, types.BaseTuple)
        outputs = list(filter(is_small, widened if is_tuple else [widened]))
        whole = [new_array(code, each) for each in outputs]
        with cgutils.for_range(code, INDEX(_COUNT)) as loop:
            parts = [_part_of(code, *each, loop.index) for each in zip(kinds, values, strict=True)]
            returned = write_part(code, *parts)
            several = cgutils.unpack_tuple(code, returned) if is_tuple else [returned]
            changed = [(kinds[i], values[i], parts[i]) for i in written]
            for kind, lanes, part in [*zip(outputs, whole, several, strict=False), *changed]:
                pieces = code.bitcast(lanes, part.type)
                for i in indices(code, kind.size):
                    piece = code.load(code.gep(part, [i]))
                    code.store(piece, code.at(pieces, i, _COUNT, loop.index))
        if is_tuple:
            return code.context.make_tuple(code, widened, whole)
        return whole[0] if whole else None

    return widened, write


def _with_element(kind: Any, old: Any, new: Any) -> Any:
    if isinstance(kind, types.BaseTuple):
        members = [_with_element(member, old, new) for member in kind]
        return types.BaseTuple.from_types(members, getattr(kind, "instance_class", None))
    if element_of(kind) != old:
        return kind
    return SmallType(new, kind.shape) if is_small(kind) else new


def _part_of(code: Writer, kind: Any, value: Any, part: Any) -> Any:
    narrow = _with_element(kind, LANES, PART)
    if narrow == kind:
        return value
    if isinstance(kind, types.BaseTuple):
        members = zip(kind, cgutils.unpack_tuple(code, value), strict=True)
        parts = [_part_of(code, *each, part) for each in members]
        return code.context.make_tuple(code, narrow, parts)
    if kind == LANES:
        stored = cgutils.alloca_once_value(code, value)
        return code.load(_part_of(code, SmallType(LANES, (1,)), stored, part))
    copy = new_array(code, narrow)
    pieces = code.bitcast(value, copy.type)
    for i in indices(code, kind.size):
        code.store(code.load(code.at(pieces, i, _COUNT, part)), code.gep(copy, [i]))
    return copy
