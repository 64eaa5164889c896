"""Users' own code: importing it, pickling it, and the Ctrl-C that it may wrap in an error."""

import contextlib
import importlib
import sys
import traceback
import warnings
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

_OUR_PACKAGES = ("arm_envs", "agents", "benchmarks")


def module_of(reference: str) -> ModuleType:
    """Import the module of `module:NAME` or of `path/file.py:NAME`."""
    source = reference.rpartition(":")[0]
    try:
        with unmasked():
            return _run_file(Path(source)) if source.endswith(".py") else _import(source)
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        places = (f" ({at.filename}, line {at.lineno})" for at in frames if at.name == "<module>")
        raise ValueError(f"Cannot load {reference}: {error!r}{next(places, '')}") from None


def _import(name: str) -> ModuleType:
    if (here := str(Path.cwd())) not in sys.path:
        sys.path.append(here)  # last, so that a file of the user's cannot hide a package
    module = importlib.import_module(name)
    is_installed = "site-packages" in str(module) or name.partition(".")[0] in _OUR_PACKAGES
    if Path(module.__file__ or "").is_relative_to(here) and not is_installed:
        import cloudpickle

        cloudpickle.register_pickle_by_value(module)  # a cluster's workers do not have this file
    return module


def _run_file(path: Path) -> ModuleType:
    """It leaves `sys.modules` again, so it hides no package, and its functions pickle by value."""
    module = ModuleType(f"user file {path.stem}")
    module.__file__ = str(path.absolute())
    sys.modules[module.__name__] = module  # where a dataclass looks for its annotations
    try:
        # Not from cached bytecode, which misses an edit of the same size within the same second.
        exec(compile(path.read_bytes(), module.__file__, "exec"), vars(module))
    finally:
        del sys.modules[module.__name__]
    return module


def try_pickle(thing: object, warn: bool = False) -> bytes | None:
    """`thing` pickled, or None if it cannot be."""
    import cloudpickle

    try:
        with unmasked():
            return bytes(cloudpickle.dumps(thing))
    except Exception as error:
        if warn:
            message = f"A job cannot be sent to a worker, so it runs here: {error}"
            warnings.warn(message, stacklevel=1)
        return None


@contextlib.contextmanager
def unmasked() -> Iterator[None]:
    """Raise KeyboardInterrupt in place of any error that one led to."""
    # A program may well evaluate its agent while it handles the Ctrl-C that ended its training.
    seen = {id(sys.exception())}
    try:
        yield
    except BaseException as error:
        waiting: list[BaseException | None] = [error]
        while waiting:
            if (each := waiting.pop()) is not None and id(each) not in seen:
                if isinstance(each, KeyboardInterrupt):
                    raise each from None
                seen.add(id(each))
                waiting += [each.__cause__, each.__context__]
                waiting += each.exceptions if isinstance(each, BaseExceptionGroup) else ()
        raise
