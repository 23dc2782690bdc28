"""Time by stage."""

import time
from collections.abc import Iterator
from contextlib import contextmanager


class Stopwatch:
    """Adds up the CPU time that the calling thread spends in named stages."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}

    @contextmanager
    def __call__(self, stage: str) -> Iterator[None]:
        start = time.thread_time()
        try:
            yield
        finally:
            spent = time.thread_time() - start
            self.seconds[stage] = self.seconds.get(stage, 0.0) + spent


def added(first: dict[str, float], second: dict[str, float]) -> dict[str, float]:
    """The seconds of two stopwatches together."""
    return {stage: first.get(stage, 0.0) + second.get(stage, 0.0) for stage in first | second}
