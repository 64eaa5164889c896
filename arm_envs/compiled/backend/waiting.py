"""While code compiles: hearing Ctrl-C, and saying why it takes so long."""

import contextlib
import gc
import signal
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any

NOTICE = "arm-envs is compiling with Numba, once for each link count. Later runs skip this."
PATIENCE = 2.0  # s of compiling before the notice
_PAUSE = 10.0  # s without any, after which it counts as a new wait


class NotCachedError(Exception):
    """Code had to be compiled while that was refused."""


class Wait:
    """Compiles that follow closely on each other are one wait to the user."""

    _interrupt: Any = None  # the arguments for the handler of a Ctrl-C that is held back
    _handler: Any = None
    _spent = 0.0
    _last = 0.0
    _told = False
    _refusing: int | None = None  # a thread

    @contextlib.contextmanager
    def refused(self) -> Iterator[None]:
        """Have this thread raise NotCachedError in place of compiling."""
        self._refusing = threading.get_ident()
        try:
            yield
        finally:
            self._refusing = None

    @contextlib.contextmanager
    def guarded(self) -> Iterator[None]:
        """Hold Ctrl-C back until `pause`: raised inside LLVM's callbacks, it would be lost.

        Python's collector rests too. It would spend a fifth of the time finding nothing.
        """
        now = time.monotonic()
        collecting = gc.isenabled()
        if now - self._last > _PAUSE:
            self._spent = 0.0
            self._told = False
        self._last = now
        self._handler = signal.getsignal(signal.SIGINT)
        holds = callable(self._handler) and threading.current_thread() is threading.main_thread()
        try:
            if holds:
                signal.signal(signal.SIGINT, lambda *details: setattr(self, "_interrupt", details))
            gc.disable()
            yield
        finally:
            if collecting:
                gc.enable()
            if holds:
                signal.signal(signal.SIGINT, self._handler)
            self._pass_on()

    def pause(self) -> None:
        """A safe moment between two pieces of work."""
        self._pass_on()
        if self._refusing == threading.get_ident():
            raise NotCachedError
        now = time.monotonic()
        self._spent += now - self._last
        self._last = now
        if self._spent >= PATIENCE and not self._told and _someone_is_watching():
            print(NOTICE, file=sys.stderr, flush=True)
            self._told = True

    def _pass_on(self) -> None:
        if details := self._interrupt:
            self._interrupt = None
            self._handler(*details)


def _someone_is_watching() -> bool:
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())
