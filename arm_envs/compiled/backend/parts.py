"""Runs a function of lanes on one register's worth of them at a time.

Without AVX-512, eight lanes take two registers. A short formula gains from that, since the two
halves hide each other's latency. A long one runs out of registers, and is twice as fast by parts.
"""

from collections.abc import Callable
from typing import Any

from numba import types

from arm_envs.compiled.backend.arithmetic import indices, new_array
from arm_envs.compiled.backend.internals import cgutils
from arm_envs.compiled.backend.number_types import DUAL, LANES, PART, WIDTH
from arm_envs.compiled.backend.small_type import INDEX, SmallType, element_of

_COUNT = WIDTH // PART.width


def call_by_parts(write_call: Callable[..., Any], written: tuple[int, ...], *kinds: Any) -> Any:
    """As `write_call(*kinds)`. The arguments at the places `written` are copied back."""
    elements = {element_of(kind) for kind in kinds}
    if PART == LANES or LANES not in elements or DUAL in elements:
        return write_call(*kinds)
    narrow = [_with_element(kind, LANES, PART) for kind in kinds]
    result, write_part = write_call(*narrow)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        outputs = list(result) if isinstance(result, types.BaseTuple) else [result]
        outputs = [] if result == types.none else outputs
        whole = [new_array(context, builder, _with_element(each, PART, LANES)) for each in outputs]
        with cgutils.for_range(builder, INDEX(_COUNT)) as loop:
            pairs = zip(kinds, values, strict=True)
            parts = [_part_of(context, builder, *pair, loop.index) for pair in pairs]
            returned = write_part(context, builder, result(*narrow), parts)
            several = cgutils.unpack_tuple(builder, returned) if len(outputs) > 1 else [returned]
            changed = [(kinds[i], values[i], parts[i]) for i in written]
            for kind, lanes, part in [*zip(outputs, whole, several, strict=False), *changed]:
                for i in indices(builder, kind.size):
                    place = _place(builder, lanes, part, i, loop.index)
                    builder.store(builder.load(builder.gep(part, [i])), place)
        if len(whole) > 1:
            return context.make_tuple(builder, signature.return_type, whole)
        return whole[0] if whole else context.get_dummy_value()

    return _with_element(result, PART, LANES), lower


def _with_element(kind: Any, old: Any, new: Any) -> Any:
    if isinstance(kind, types.BaseTuple):
        members = [_with_element(member, old, new) for member in kind]
        return types.BaseTuple.from_types(members, getattr(kind, "instance_class", None))
    if element_of(kind) != old:
        return kind
    return SmallType(new, kind.shape) if isinstance(kind, SmallType) else new


def _place(builder: Any, lanes: Any, like: Any, index: Any, part: Any) -> Any:
    """The address of one part of an array's element."""
    offset = builder.add(builder.mul(index, INDEX(_COUNT)), part)
    return builder.gep(builder.bitcast(lanes, like.type), [offset])


def _part_of(context: Any, builder: Any, kind: Any, value: Any, part: Any) -> Any:
    narrow = _with_element(kind, LANES, PART)
    if narrow == kind:
        return value
    if isinstance(kind, types.BaseTuple):
        members = zip(kind, cgutils.unpack_tuple(builder, value), strict=True)
        parts = [_part_of(context, builder, *member, part) for member in members]
        return context.make_tuple(builder, narrow, parts)
    if kind == LANES:
        stored = cgutils.alloca_once_value(builder, value)
        return builder.load(_part_of(context, builder, SmallType(LANES, (1,)), stored, part))
    copy = new_array(context, builder, narrow)
    for i in indices(builder, kind.size):
        builder.store(builder.load(_place(builder, value, copy, i, part)), builder.gep(copy, [i]))
    return copy
