"""Letting keyframes pass the work on the whole map.

Python runs one thread at a time, and a thread that leaves the interpreter as often as linking does
would wait at every return. So the thread beside it stops at each `give_way` while a keyframe is
being mapped.
"""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

# Under an endless run of keyframes it waits so long, and then computes for a share of that.
_LONGEST_WAIT_S, _SHARE = 1.0, 0.25


class CalledOffError(Exception):
    """The work beside the mapper is no longer wanted."""


class _Thread(threading.local):
    turns: "Turns | None" = None


_thread = _Thread()


class Turns:
    """Shared by the thread that comes first and the one that gives way."""

    def __init__(self) -> None:
        self._clear = threading.Event()
        self._clear.set()
        self._owed_s = self._computed_s = 0.0
        self._insisting = False
        self.called_off = False

    @contextmanager
    def first(self) -> Iterator[None]:
        """Hold the other thread back."""
        self._clear.clear()
        try:
            yield
        finally:
            self._clear.set()

    def come_second(self) -> None:
        """Make the calling thread the one that gives way."""
        _thread.turns = self

    def wait(self) -> None:
        """Return when it is the second thread's turn."""
        if self.called_off:
            raise CalledOffError
        if self._clear.is_set():
            return
        before, self._computed_s = self._computed_s, time.thread_time()
        self._owed_s = max(self._owed_s - (self._computed_s - before) / _SHARE, 0.0)
        self._insisting &= self._owed_s > 0
        if not self._insisting:
            start = time.monotonic()
            self._insisting = not self._clear.wait(_LONGEST_WAIT_S - self._owed_s)
            self._owed_s += time.monotonic() - start


def give_way() -> None:
    """Call this in every loop over the whole map, with no lock held."""
    if _thread.turns is not None:
        _thread.turns.wait()
