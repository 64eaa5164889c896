"""From a function and the types of its arguments to machine code, as lazily as can be.

A unit is one function for one set of types, under a name that says all that went into it. A shared
unit is compiled once, cached on disk, and called by that name. The rest merge into their callers.
"""

import contextlib
import dataclasses
import functools
import logging
import re
from collections.abc import Callable, Iterator
from typing import Any, Literal, NamedTuple

from arm_envs.compiled.backend import cache, internals
from arm_envs.compiled.backend.fingerprint import UNIQUE, Fingerprints
from arm_envs.compiled.backend.waiting import Wait

logger = logging.getLogger("arm_envs.compile")

Kind = Literal["inlined", "shared", "for python", "by address"]


class Code(NamedTuple):
    return_type: Any
    machine_code: bytes
    constants: list[Any]
    needs: list[str]  # the shared units that it calls


_units: dict[str, "Unit"] = {}
_loaded: dict[str, tuple[int, Any]] = {}  # by name: the address and the return type
current_wait = Wait()
_session: list[Fingerprints] = []


@dataclasses.dataclass(eq=False)
class Unit:
    symbol: str
    function: Any
    arguments: tuple[Any, ...]
    kind: Kind

    @functools.cached_property
    def draft(self) -> internals.Draft:
        with _working():
            current_wait.pause()
            return internals.translate(self.function, self.arguments, self.symbol, self.kind)

    @functools.cached_property
    def return_type(self) -> Any:
        if self.kind != "inlined" and _load(self.symbol):
            return _loaded[self.symbol][1]
        return self.draft.return_type

    def address(self) -> int:
        if not _load(self.symbol):
            if self.kind == "for python":
                current_wait.pause()  # so that a refused compilation is not logged
                logger.info("Compiling %s.%s", self.function.__module__, self.function.__name__)
            self._compile()
        return _loaded[self.symbol][0]

    def _compile(self) -> None:
        drafts = internals.gather(self, lambda callee: callee.kind == "inlined")
        needs = {each.symbol: each for d in drafts for each in d.callees if each.kind != "inlined"}
        for callee in needs.values():
            callee.address()
        current_wait.pause()
        flatten = self.kind == "by address"
        machine_code, constants, portable = internals.machine_code(drafts, self.symbol, flatten)
        code = Code(self.draft.return_type, machine_code, constants, list(needs))
        if portable and UNIQUE not in self.symbol.rpartition(".")[2]:
            cache.write(self.symbol, code)
        _install(self.symbol, code)


def call_of(function: Any, kind: Kind, *arguments: Any) -> tuple[Any, Callable[..., Any]]:
    """The type that `function` returns to compiled code, and a function that writes the call."""
    with _working():
        callee = _unit(function, kind, arguments)
        return callee.return_type, functools.partial(internals.call, callee)


def _unit(function: Any, kind: Kind, arguments: tuple[Any, ...]) -> Unit:
    with _working() as fingerprints:
        name = re.sub("[^A-Za-z_]", "", function.__name__)
        symbol = f"arm_envs.{name}.{fingerprints.name(function, kind, arguments)}"
        return _units.setdefault(symbol, Unit(symbol, function, arguments, kind))


def address_of(function: Any, kind: Kind, arguments: tuple[Any, ...]) -> int:
    """Where `function`'s machine code for arguments of just these types lies in this process."""
    with _working():
        return _unit(function, kind, arguments).address()


@contextlib.contextmanager
def _working() -> Iterator[Fingerprints]:
    with internals.lock:
        if _session:
            yield _session[0]
            return
        with current_wait.guarded():
            _session.append(Fingerprints())
            try:
                yield _session[0]
            finally:
                _session.clear()


def _load(symbol: str) -> bool:
    """Whether this unit, and all that it needs, is in the process or could be read from disk."""
    code = symbol not in _loaded and cache.read(symbol)
    if code and all(map(_load, code.needs)):
        _install(symbol, code)
    return symbol in _loaded


def _install(symbol: str, code: Code) -> None:
    _loaded[symbol] = internals.load(code.machine_code, symbol, code.constants), code.return_type
