"""A disk cache for kernels, in place of Numba's own.

Numba's misses a change in any file but the kernel's, refuses to start with no writable folder,
and can mix up two signatures that two processes save at once. This one is keyed by every source
file that the kernel's module imports, and keeps one self-contained file for each signature.
"""

import ast
import contextlib
import functools
import hashlib
import itertools
import logging
import os
import pickle
import secrets
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba
from numba.core import bytecode, caching, compiler, serialize
from numba.core.runtime import rtsys
from numba.misc.appdirs import user_cache_dir

from arm_envs.files import write_atomically

logger = logging.getLogger("arm_envs.compile")

# Numba numbers its symbols from 1 in each process, so code for 2 links cached by one process
# and code for 3 links cached by another could share a name, and stand in for each other.
bytecode.FunctionIdentity._unique_ids = itertools.count(secrets.randbits(48))


class KernelCache(caching.NullCache):
    """Stores one kernel's machine code. With no writable folder, it stores nothing."""

    def __init__(self, function: Callable[..., Any]) -> None:
        # A kernel made by a factory is known by the functions that it closes over.
        cells = [cell.cell_contents for cell in function.__closure__ or ()]
        functions = [*filter(callable, cells), function]
        self._name = f"{functions[0].__module__}.{functions[0].__name__}"
        sources = sorted({name for each in functions for name in _imported(each.__module__)})
        # Read now, so that a later edit cannot file this code under the new text.
        texts = [_source(name) for name in sources]
        self._stamp = _digest(sys.version, numba.__version__, *texts) if all(texts) else None

    def load_overload(self, signature: Any, context: Any) -> Any:
        for path in self._paths(signature, context.codegen()):
            with contextlib.suppress(OSError, EOFError, pickle.UnpicklingError):
                payload = pickle.loads(path.read_bytes())
                # Only the runtime is needed: Numba's typing tables would double the wait.
                rtsys.initialize(context)
                return compiler.CompileResult._rebuild(context, *payload)
        logger.info("Compiling %s (once for each link count)", self._name)
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        if result.library.has_dynamic_globals:
            return
        for path in self._paths(signature, result.codegen):
            with contextlib.suppress(OSError):
                write_atomically(path, serialize.dumps(result._reduce()))
                for other in path.parent.glob(f"{self._name}-*.kernel"):
                    if f"-{self._stamp}-" not in other.name:
                        other.unlink()
                return

    def _paths(self, signature: Any, codegen: Any) -> list[Path]:
        if self._stamp is None:
            return []
        name = f"{self._name}-{self._stamp}-{_digest(signature, codegen.magic_tuple())}.kernel"
        return [folder / sys.implementation.cache_tag / name for folder in _folders()]


def _folders() -> list[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen) / "arm-envs"]
    return [Path(__file__).parent / "__pycache__", Path(user_cache_dir("arm-envs", False))]


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


@functools.cache
def _source(module: str) -> bytes | None:
    """A loaded module's text, or None if it has no file, as in a notebook."""
    try:
        return Path(sys.modules[module].__file__ or "").read_bytes() + b"\n"
    except (AttributeError, KeyError, OSError):
        return None


def _imported(module: str) -> set[str]:
    """The module, and all that it imports, however indirectly, short of installed libraries."""
    found, waiting = set(), [module]
    while waiting:
        name = waiting.pop()
        if name not in found:
            found.add(name)
            waiting += _direct_imports(name)
    return found


@functools.cache
def _direct_imports(module: str) -> list[str]:
    own = {"arm_envs", "agents", module.partition(".")[0]}

    def can_change(name: str) -> bool:
        package, file = name.partition(".")[0], getattr(sys.modules.get(name), "__file__", None)
        if file is None or package in sys.stdlib_module_names:
            return False
        return package in own or "-packages" not in file

    return list(filter(can_change, _import_statements(module)))


def _import_statements(module: str) -> Iterator[str]:
    for node in ast.parse(_source(module) or b"").body:
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            parents = (sys.modules[module].__package__ or "").rsplit(".", max(node.level - 1, 0))
            base = ".".join(filter(None, [parents[0] if node.level else "", node.module]))
            yield base
            yield from (f"{base}.{alias.name}" for alias in node.names)
