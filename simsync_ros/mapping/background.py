"""The work on the whole map, done on a thread beside the mapper so that no keyframe waits."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

from simsync_ros.config import Config
from simsync_ros.errors import InputError
from simsync_ros.geometry import Sim3
from simsync_ros.mapping.linking.edges import Linker
from simsync_ros.mapping.loops.settling import Closure
from simsync_ros.mapping.mapper import Mapper
from simsync_ros.mapping.state.turns import Turns
from simsync_ros.mapping.state.working_copy import WorkingCopy
from simsync_ros.mapping.whole import WholeMap
from simsync_ros.timing import added
from simsync_ros.vision.records import Correction, Keyframe

_Result = TypeVar("_Result")
_TRIES = 3


@dataclass(frozen=True, eq=False)
class _Job:
    work: Callable[[], Any]
    promise: Future[Any] | None  # None for closing loops
    closures: list[Closure]  # those that it closes, or else waits for
    tries: int = 0  # left, for work that counts only once the map has taken it in


class Background:
    """Runs jobs one at a time on a copy of the map. Call it from the mapper's thread."""

    def __init__(self, config: Config, mapper: Mapper, wake: Callable[[], object]) -> None:
        """`wake` is called from the other thread when `tend` has something to do."""
        self._mapper, self._wake, self._turns = mapper, wake, Turns()
        self._copy = WorkingCopy(mapper.state)
        self.whole = WholeMap(config, self._copy.state, Linker(config), mapper.fresh)
        self._thread = ThreadPoolExecutor(1, "whole map", self._turns.come_second)
        self._jobs: deque[_Job] = deque()
        self._running: tuple[_Job, Future[Any]] | None = None

    @property
    def idle(self) -> bool:
        """Whether nothing runs or waits."""
        return not (self._running or self._jobs or self._mapper.loops.waiting)

    @property
    def timings(self) -> dict[str, float]:
        """CPU seconds by stage, of both threads."""
        return added(self._mapper.timings, self.whole.stopwatch.seconds)

    def add_keyframe(self, keyframe: Keyframe, hint: Sim3 | None = None) -> Correction:
        """Map a keyframe ahead of the job that runs."""
        with self._turns.first():
            return self._mapper.add_keyframe(keyframe, hint, leave_loops=True)

    def submit(self, work: Callable[[], _Result], must_hold: bool = False) -> Future[_Result]:
        """Queue work, which may use `whole`, behind the loops that have been found so far.

        The future is set by `tend`. What the work changed is dropped if the whole map has moved
        meanwhile; work that `must_hold` is then done again, and fails if that goes on.
        """
        promise, tries = Future[_Result](), _TRIES * must_hold
        self._jobs.append(_Job(work, promise, [*self._mapper.loops.waiting], tries))
        return promise

    def tend(self) -> bool:
        """Take in a finished job and start the next. Returns whether loops changed the map."""
        closed, waiting = False, self._mapper.loops.waiting
        if self._running and self._running[1].done():
            (job, outcome), self._running = self._running, None
            closed = self._collect(job, outcome)
        if self._running is None and not self.idle:
            if self._jobs and not any(closure in waiting for closure in self._jobs[0].closures):
                job = self._jobs.popleft()
            else:
                job = _Job(partial(self.whole.close, closures := [*waiting]), None, closures)
            self._copy.catch_up()
            self._running = job, self._thread.submit(job.work)
            self._running[1].add_done_callback(lambda _: self._wake())
        return closed

    def close(self) -> None:
        """Call off what runs and waits."""
        self._turns.called_off = True
        self._thread.shutdown()
        for job in [*(self._running or ())[:1], *self._jobs]:
            if job.promise is not None:
                job.promise.cancel()
        self._running = None
        self._jobs.clear()

    def _collect(self, job: _Job, outcome: Future[Any]) -> bool:
        error = outcome.exception()
        taken = error is None and self._copy.hand_back()
        if job.promise is None:
            if taken or error:
                del self._mapper.loops.waiting[: len(job.closures)]
            outcome.result()
        elif error:
            job.promise.set_exception(error)
        elif taken or not job.tries:
            job.promise.set_result(outcome.result())
        elif job.tries > 1:
            self._jobs.appendleft(replace(job, tries=job.tries - 1))
        else:
            why = "the map kept being moved as a whole, so the result was dropped; try again"
            job.promise.set_exception(InputError(why))
        return taken and job.promise is None
