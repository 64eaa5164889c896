"""Counters that threads share."""

from typing import Any

from numba import types
from numba.extending import intrinsic


def _update(operation: str, counters: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(counters)(context, builder, values[0]).data
        return builder.atomic_rmw(operation, builder.gep(data, [values[1]]), values[2], "seq_cst")

    return types.int64(counters, types.intp, types.int64), lower


# Each changes counters[index] in one indivisible step, and returns what it was before.
fetch_add = intrinsic(lambda _, counters, index, amount: _update("add", counters))
fetch_max = intrinsic(lambda _, counters, index, value: _update("max", counters))
