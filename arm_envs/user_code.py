"""Ctrl-C, which libraries and users' code often wrap in an error of their own."""

import contextlib
import sys
from collections.abc import Iterator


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
