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

    def __init__(self) -> None:
        self._interrupts: list[Any] = []
        self._handler: Any = None
        self._spent = 0.0
        self._last = 0.0
        self._told = False
        self._refusing: int | None = None  # a thread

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
                signal.signal(signal.SIGINT, lambda *details: self._interrupts.append(details))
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
        self._spent = self._spent + now - self._last
        self._last = now
        if self._spent >= PATIENCE and not self._told and _someone_is_watching():
            print(NOTICE, file=sys.stderr, flush=True)
            self._told = True

    def _pass_on(self) -> None:
        if self._interrupts:
            details = self._interrupts[0]
            self._interrupts = []
            self._handler(*details)


def _someone_is_watching() -> bool:
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())
