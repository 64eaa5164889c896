"""Reading a wrapper's `step` for signs of a change. Code that shows none is trusted."""

import ast
import functools
import inspect
import re
import textwrap
from collections.abc import Iterator
from typing import Any

from agents.wrappers.changes import ACTIONS, OBSERVATIONS, RATE

_STEPS = ("step", "step_async", "step_wait")
# Functions that give the same numbers in another container.
_CONVERSION = re.compile(r"\w*(array|astype|cast|copy|conversion|numpy|torch)\w*")


def changes(wrapper: Any, inner: Any) -> set[str]:
    found = {
        change
        for change, space in ((OBSERVATIONS, "observation_space"), (ACTIONS, "action_space"))
        if getattr(wrapper, space).shape != getattr(inner, space).shape
    }
    for owner in type(wrapper).__mro__:
        for name in _STEPS:
            if inspect.isfunction(method := vars(owner).get(name)) and (tree := _parse(method)):
                found.update(_signs(tree, wrapper))
    return found


@functools.lru_cache(maxsize=256)
def _parse(method: Any) -> ast.FunctionDef | None:
    try:
        tree = ast.parse(textwrap.dedent(inspect.getsource(method))).body[0]
    except (OSError, SyntaxError, TypeError):
        return None
    return tree if isinstance(tree, ast.FunctionDef) else None


def _signs(method: ast.FunctionDef, wrapper: Any) -> Iterator[str]:
    nodes, action = list(ast.walk(method)), {each.arg for each in method.args.args[1:2]}
    observations = {
        target.elts[0].id
        for node in nodes
        if isinstance(node, ast.Assign) and _asks_inner(node.value, (*_STEPS, "reset"))
        for target in node.targets
        if isinstance(target, ast.Tuple) and isinstance(target.elts[0], ast.Name)
    }
    for node in nodes:
        match node:
            case ast.For() | ast.While() | ast.ListComp() if not _runs_once(node, wrapper):
                if any(_asks_inner(each, _STEPS) for each in ast.walk(node)):
                    yield RATE
            case ast.Call(args=[given, *_]) if action and _asks_inner(node, _STEPS):
                if not _is_kept(given, action, nodes, clipping=True):
                    yield ACTIONS
            case ast.Return(value=ast.Tuple(elts=[returned, *_])) if observations:
                if not _is_kept(returned, observations, nodes, clipping=False):
                    yield OBSERVATIONS


def _asks_inner(node: ast.AST, methods: tuple[str, ...]) -> bool:
    match node:
        case ast.Call(func=ast.Attribute(value=whose, attr=method)) if method in methods:
            return ast.unparse(whose).endswith(("env", "super()", "unwrapped"))
    return False


def _runs_once(loop: ast.AST, wrapper: Any) -> bool:
    count = re.fullmatch(r"range\(self\.(\w+)\)", ast.unparse(getattr(loop, "iter", loop)))
    return bool(count and vars(wrapper).get(count[1]) == 1)


def _is_kept(value: ast.AST, names: set[str], nodes: list[ast.AST], clipping: bool) -> bool:
    """Whether `value` is what `names` held at first, by way of copies and conversions alone."""
    seen = set()

    def kept(node: ast.AST) -> bool:
        match node:
            case ast.Call() if _asks_inner(node, (*_STEPS, "reset")):
                return True
            case ast.Call(func=ast.Attribute(attr=name) | ast.Name(id=name)):
                parts = [*node.args, getattr(node.func, "value", node.func)]
                is_plain = _CONVERSION.fullmatch(name) or (clipping and name == "clip")
                return bool(is_plain) and any(map(kept, parts))
            case ast.Name(id=name) | ast.Attribute(attr=name) if name not in seen:
                seen.add(name)
                sources = list(_assigned_to(ast.unparse(node), nodes))
                if not (verdict := (name in names or bool(sources)) and all(map(kept, sources))):
                    seen.remove(name)
                return verdict
        return isinstance(node, ast.Name | ast.Attribute)

    return kept(value)


def _assigned_to(name: str, nodes: list[ast.AST]) -> Iterator[ast.AST]:
    """What is assigned to `name`. For a change in place, that is the statement itself."""
    for node in nodes:
        if isinstance(node, ast.Assign | ast.AugAssign):
            for target in node.targets if isinstance(node, ast.Assign) else [node.target]:
                for part in target.elts if isinstance(target, ast.Tuple) else [target]:
                    if ast.unparse(part) == name and isinstance(node, ast.Assign):
                        yield node.value
                    elif ast.unparse(part).partition("[")[0] == name:
                        yield node
