"""Letting keyframes pass the work on the whole map.

Python runs one thread at a time, and a thread that leaves the interpreter as often as linking does
would wait at every return. So the thread beside it stops at each `give_way` while a keyframe is
being mapped.
"""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

_LONGEST_WAIT_S, _OWN_TURN_S = 1.0, 0.25  # what is left to it under an endless run of keyframes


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
        self._waited_s = self._own_until = 0.0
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
        if self._clear.is_set() or (start := time.monotonic()) < self._own_until:
            return
        if start - self._own_until > _OWN_TURN_S / 10:
            self._waited_s = 0.0  # it has been running freely
        self._clear.wait(_LONGEST_WAIT_S - self._waited_s)
        self._own_until = time.monotonic()
        self._waited_s += self._own_until - start
        if self._waited_s >= _LONGEST_WAIT_S:
            self._waited_s, self._own_until = 0.0, self._own_until + _OWN_TURN_S


def give_way() -> None:
    """Call this in every loop over the whole map, with no lock held."""
    if _thread.turns is not None:
        _thread.turns.wait()
