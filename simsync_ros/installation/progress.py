"""Saying how far the one-off work of a first use has come."""

import sys
import time

_PAUSE_SECONDS = 2.0


class Progress:
    """A line on stderr now and then. Work that is over in a moment says nothing."""

    def __init__(self, task: str, shown: bool = True) -> None:
        self.shown = shown
        self._task = task
        self._said_at: float | None = None

    def report(self, state: str) -> None:
        """Note what is being done."""
        now = time.monotonic()
        self._said_at = self._said_at or now
        if self.shown and now - self._said_at > _PAUSE_SECONDS:
            self._said_at = now
            print(f"{self._task} (first use only): {state}", file=sys.stderr, flush=True)


# Commands and nodes show it. A program that only imports the package is left in peace.
COMPILING = Progress("Compiling", shown=False)
