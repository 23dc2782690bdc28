"""Sharing the mapping thread's time evenly among the robots that want it. Imports without ROS.

This is start-time fair queueing, with each job's cost measured as it runs.
"""

import threading
import time
from collections import defaultdict, deque
from collections.abc import Callable
from dataclasses import dataclass, field


@dataclass
class _Queue:
    jobs: deque[Callable[[], None]] = field(default_factory=deque)
    start: float = 0.0  # of its next job, on the clock of service
    seconds: float = 0.0


class FairQueue:
    """Each robot's jobs run in order. Any thread may add them, and one runs them."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._lock = threading.Lock()
        self._queues: defaultdict[str, _Queue] = defaultdict(_Queue)
        self._served = 0.0  # the start of the latest job, on the clock of service

    def add(self, robot: str, job: Callable[[], None]) -> None:
        """Queue a job. A robot that was idle has saved up no time."""
        with self._lock:
            queue = self._queues[robot]
            if not queue.jobs:
                queue.start = max(queue.start, self._served)
            queue.jobs.append(job)

    def seconds(self, robot: str) -> float:
        """The time that a robot's jobs have taken so far."""
        with self._lock:
            return self._queues[robot].seconds

    def run_next(self) -> None:
        """Run a job of the robot that has had the least time, if any job waits."""
        with self._lock:
            waiting = [queue for queue in self._queues.values() if queue.jobs]
        if waiting:
            self._run(min(waiting, key=lambda queue: queue.start))

    def run_waiting(self) -> None:
        """Run the jobs that wait now, and none that come meanwhile."""
        with self._lock:
            owed = [queue for queue in self._queues.values() for _ in queue.jobs]
        for queue in owed:
            self._run(queue)

    def _run(self, queue: _Queue) -> None:
        with self._lock:
            job, self._served = queue.jobs.popleft(), max(self._served, queue.start)
        began = self._clock()
        job()
        seconds = self._clock() - began
        with self._lock:
            queue.start += seconds
            queue.seconds += seconds
            if not any(other.jobs for other in self._queues.values()):
                self._served = max(other.start for other in self._queues.values())
