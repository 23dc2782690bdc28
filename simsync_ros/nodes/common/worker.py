"""A thread that owns one of the estimator's objects, so that ROS callbacks never wait for it."""

import os
import queue
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any


def give_way_as_session(niceness: int) -> None:
    """Linux shares the cores among sessions first, so a process that has its own lowers that."""
    if os.getsid(0) == os.getpid():
        with suppress(OSError):  # a kernel without automatic groups goes by the threads alone
            Path("/proc/self/autogroup").write_text(str(niceness))


class Worker:
    """Runs submitted calls in order, and `step` after each round of them.

    `step` returns the seconds after which it wants to run again. Submitters bound the queue.
    A worker with a `niceness` gives way to tracking when the cores are short.
    """

    def __init__(
        self, name: str, step: Callable[[], float] = lambda: 1.0, niceness: int = 0
    ) -> None:
        self._niceness = niceness
        self._calls: queue.SimpleQueue[Callable[[], object]] = queue.SimpleQueue()
        self._step = step
        self._wake = threading.Event()
        self._stopping = False
        self._failure: BaseException | None = None
        self._thread = threading.Thread(target=self._run, name=name, daemon=True)

    def start(self) -> None:
        """Begin."""
        self._thread.start()

    def submit(self, function: Callable[..., object], *arguments: Any) -> None:
        """Queue a call."""
        self._calls.put(partial(function, *arguments))
        self.wake()

    def wake(self) -> None:
        """Have `step` run soon."""
        self._wake.set()

    def check(self) -> None:
        """Raise what ended the thread, if anything did."""
        if self._failure:
            raise self._failure

    def stop(self) -> None:
        """Finish the queued calls and end."""
        self._stopping = True
        self.wake()
        self._thread.join()

    def _run(self) -> None:
        if self._niceness and sys.platform == "linux":  # where each thread has its own priority
            os.nice(self._niceness)
        try:
            while True:
                self._wake.clear()
                stopping = self._stopping
                for _ in range(self._calls.qsize()):
                    self._calls.get()()
                if stopping:
                    return
                self._wake.wait(self._step())
        except Exception as error:
            self._failure = error
