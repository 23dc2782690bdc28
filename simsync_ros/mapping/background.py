"""The work on the whole map, done on a thread beside the mapper so that no keyframe waits."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from simsync_ros.config import Config
from simsync_ros.geometry import Sim3
from simsync_ros.mapping.linking.edges import Linker
from simsync_ros.mapping.loops.settling import Closure
from simsync_ros.mapping.mapper import Mapper
from simsync_ros.mapping.state.turns import Turns
from simsync_ros.mapping.state.working_copy import WorkingCopy
from simsync_ros.mapping.whole import WholeMap
from simsync_ros.vision.records import Correction, Keyframe

_Result = TypeVar("_Result")


@dataclass(frozen=True, eq=False)
class _Running:
    work: Future[Any]
    promise: Future[Any] | None  # None while loops are closed
    closures: list[Closure]


class Background:
    """Runs jobs one at a time on a copy of the map. Call it from the mapper's thread."""

    def __init__(self, config: Config, mapper: Mapper, wake: Callable[[], object]) -> None:
        """`wake` is called from the other thread when `tend` has something to do."""
        self._mapper, self._wake, self._turns = mapper, wake, Turns()
        self._copy = WorkingCopy(mapper.state)
        self.whole = WholeMap(config, self._copy.state, Linker(config), mapper.fresh)
        self._thread = ThreadPoolExecutor(1, "whole map", self._turns.come_second)
        self._jobs: deque[tuple[Callable[[], Any], Future[Any]]] = deque()
        self._running: _Running | None = None
        self._loops_were_last = False

    @property
    def idle(self) -> bool:
        """Whether nothing runs or waits."""
        return not (self._running or self._jobs or self._mapper.loops.waiting)

    @property
    def closing_loops(self) -> bool:
        """Whether a loop has been found that the map does not show yet."""
        return bool(self._mapper.loops.waiting)

    def add_keyframe(self, keyframe: Keyframe, hint: Sim3 | None = None) -> Correction:
        """Map a keyframe ahead of the job that runs."""
        with self._turns.first():
            return self._mapper.add_keyframe(keyframe, hint, leave_loops=True)

    def submit(self, job: Callable[[], _Result]) -> Future[_Result]:
        """Queue a job, which may use `whole`. The future is set by `tend`, once the map has it."""
        self._jobs.append((job, promise := Future[_Result]()))
        return promise

    def tend(self) -> bool:
        """Take in a finished job and start the next. Returns whether loops changed the map."""
        closed = bool(self._running and self._running.work.done() and self._collect(self._running))
        if self._running is None and not self.idle:
            self._copy.catch_up()
            closures = list(self._mapper.loops.waiting)
            # Loops come first, but a run of them must not keep the map from being published.
            self._loops_were_last = bool(closures) and not (self._loops_were_last and self._jobs)
            if self._loops_were_last:
                work = self._thread.submit(partial(self.whole.close, closures))
                self._running = _Running(work, None, closures)
            else:
                job, promise = self._jobs.popleft()
                self._running = _Running(self._thread.submit(job), promise, [])
            self._running.work.add_done_callback(lambda _: self._wake())
        return closed

    def close(self) -> None:
        """Call off what runs and waits."""
        self._turns.called_off = True
        self._thread.shutdown()
        for _, promise in self._jobs:
            promise.cancel()
        if self._running and self._running.promise:
            self._running.promise.cancel()
        self._running = None
        self._jobs.clear()

    def _collect(self, done: _Running) -> bool:
        self._running, error = None, done.work.exception()
        taken = error is None and self._copy.hand_back()
        if done.promise is None:
            if taken or error:
                del self._mapper.loops.waiting[: len(done.closures)]
            done.work.result()
        elif error:
            done.promise.set_exception(error)
        else:
            done.promise.set_result(done.work.result())
        return taken and done.promise is None
