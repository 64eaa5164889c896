"""Keeps a small array alive from one pass of a loop to the next.

Each expression has one buffer, which its next pass overwrites. So on the way back to the top of a
loop, every array that was made inside it and is still wanted moves to a buffer of its own.
"""

from typing import Any

from numba import types

from arm_envs.compiled.backend import internals
from arm_envs.compiled.backend.data_types import is_small
from arm_envs.compiled.backend.internals import ir

_VIEWS = ("view", "halves", "window", "by_lane")  # their results share their arguments' memory


def _moved(value: Any) -> Any:
    return value


def _moved_type(kind: Any) -> Any:
    def write(code: internals.Writer, value: Any) -> Any:
        model = code.context.data_model_manager[kind]
        if code.context.enable_nrt:
            code.context.nrt.incref(code, kind, value)
        return model.from_data(code, model.as_data(code, value))

    return kind, write


internals.declare(_moved, _moved_type)


def _holds_small(kind: Any) -> bool:
    members = kind if isinstance(kind, types.BaseTuple) else ()
    return is_small(kind) or any(map(_holds_small, members))


def _made_inside(variable: Any, inside: dict[str, Any], typemap: Any, seen: set[str]) -> bool:
    """Whether the variable may point into a buffer that an expression of the loop fills."""
    if not isinstance(variable, ir.Var) or variable.name in seen or variable.name not in inside:
        return False
    seen.add(variable.name)
    value = inside[variable.name]
    if not isinstance(value, ir.Expr):
        sources = [value]
    elif value.op == "phi":
        sources = value.incoming_values
    elif value.op == "inplace_binop" and typemap[value.lhs.name] == typemap[variable.name]:
        sources = [value.lhs]
    elif value.op in ("getitem", "static_getitem", "getattr", "exhaust_iter"):
        sources = [value.value]
    elif value.op == "build_tuple":
        sources = value.items
    elif value.op == "call" and _name_of(typemap[value.func.name]) in _VIEWS:
        sources = value.args[:1]
    else:
        return _holds_small(typemap[variable.name])
    return any(_made_inside(each, inside, typemap, seen) for each in sources)


def _name_of(function: Any) -> str:
    return str(getattr(getattr(function, "typing_key", None), "__name__", ""))


def _keep_carried_arrays(state: Any) -> None:
    blocks = state.func_ir.blocks
    typemap = state.typemap

    def phis(label: int) -> list[Any]:
        assignments = blocks[label].find_insts(ir.Assign)
        return [each for each in assignments if getattr(each.value, "op", "") == "phi"]

    if not any(_holds_small(typemap[phi.target.name]) for label in blocks for phi in phis(label)):
        return
    for top, loop in internals.compute_cfg_from_blocks(blocks).loops().items():
        statements = [each for label in loop.body for each in blocks[label].find_insts(ir.Assign)]
        inside = {each.target.name: each.value for each in statements}
        for last in [label for label in loop.body if top in blocks[label].terminator.get_targets()]:
            entries = [(phi.value, phi.value.incoming_blocks.index(last)) for phi in phis(top)]
            carried = [
                (phi, i)
                for phi, i in entries
                if _made_inside(value := phi.incoming_values[i], inside, typemap, set())
                and _holds_small(typemap[value.name])
            ]
            if carried:
                label = _detour(state, last, top, carried)
                for phi, i in entries:
                    phi.incoming_blocks[i] = label


def _detour(state: Any, last: int, top: int, carried: list[tuple[Any, int]]) -> int:
    """Put a block that moves the carried arrays between a loop's `last` block and its `top`."""
    blocks = state.func_ir.blocks
    jump = blocks[last].terminator
    label = max(blocks) + 1
    block = blocks[label] = ir.Block(blocks[last].scope, jump.loc)

    def new(value: Any, kind: Any) -> Any:
        variable = block.scope.redefine("$carried", jump.loc)
        state.typemap[variable.name] = kind
        block.append(ir.Assign(value, variable, jump.loc))
        return variable

    mover = state.typingctx.resolve_value_type(_moved)
    function = new(ir.Global("moved", _moved, jump.loc), mover)
    for _ in range(2):  # in two rounds, since one's new place may be where another still lies
        for phi, i in carried:
            value = phi.incoming_values[i]
            call = ir.Expr.call(function, [value], (), jump.loc)
            kind = state.typemap[value.name]
            state.calltypes[call] = mover.get_call_type(state.typingctx, (kind,), {})
            phi.incoming_values[i] = new(call, kind)
    block.append(ir.Jump(top, jump.loc))
    for way in ("target", "truebr", "falsebr"):
        if getattr(jump, way, None) == top:
            setattr(jump, way, label)
    return int(label)


internals.typed_rewrites.append(_keep_carried_arrays)
