"""The builder and the mapper on threads of this process, with answers that ignore the clock."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

from simsync_ros.config import Config
from simsync_ros.mapping.loops.localiser import Localiser
from simsync_ros.mapping.mapper import Mapper
from simsync_ros.sync import Certificate, solver
from simsync_ros.timing import Stopwatch
from simsync_ros.vision.builder import KeyframeBuilder
from simsync_ros.vision.records import Correction, Keyframe, KeyframeCandidate, TrackedFrame

_Result = TypeVar("_Result")
# A map of few keyframes answers in this share of the usual time, as it does on a robot.
_YOUNG, _YOUNG_HASTE = 8, 0.5


class Lead(NamedTuple):
    """How far the tracker may run ahead of a stage, in keyframes and in the frames' own time."""

    keyframes: int
    seconds: float


@dataclass(frozen=True)
class Schedule:
    """When the tracker waits for an answer. It never takes one earlier, so a run repeats.

    The leads are about those of the nodes on a robot, and so is the live pose.
    """

    build: Lead = Lead(1, 0.5)  # noqa: RUF009 (a tuple)
    map: Lead = Lead(2, 1.0)  # noqa: RUF009
    solve_growth: float = 1.5  # the map is solved whenever it has grown by this factor
    hurried: bool = False  # whether keyframes go without the network where they can


LOCKSTEP = Schedule(Lead(0, 0.0), Lead(0, 0.0), math.inf)


class LocalLink:
    """Builds and maps keyframes in order, each stage on its own thread."""

    busy = False

    def __init__(
        self, config: Config, mapper: Mapper, schedule: Schedule, localiser: Localiser | None = None
    ) -> None:
        """A `localiser` answers in the mapper's place, which then hears nothing."""
        self._localiser = localiser
        self.keyframes = 0
        self.history: list[tuple[int, Certificate]] = []  # each solve, by its newest stamp
        self._builder, self._mapper, self._schedule = KeyframeBuilder(config), mapper, schedule
        self._building = _executor(schedule.build)
        self._mapping = _executor(schedule.map)
        self._builds: deque[tuple[float, Future[Keyframe]]] = deque()
        self._corrections: deque[tuple[float, Future[Correction]]] = deque()
        self._frames: list[TrackedFrame] = []
        self._build_seconds: list[float] = []
        self._next_solve = 2.0 if math.isfinite(schedule.solve_growth) else math.inf
        # Compiling must not count against a solve's time budget.
        self._mapping.submit(solver.warm_up)

    @property
    def timings(self) -> dict[str, float]:
        """CPU seconds by stage."""
        return {"depth and features": sum(self._build_seconds)} | self._mapper.timings

    def add_frame(self, frame: TrackedFrame) -> None:
        """Keep a frame, to go with the next keyframe."""
        if self._localiser is None:
            self._frames.append(frame)

    def add_candidate(self, candidate: KeyframeCandidate) -> None:
        """Send a candidate on its way."""
        frames, self._frames = self._frames, []
        self.keyframes += 1
        built = self._building.submit(self._build, candidate)
        mapped = self._mapping.submit(self._map, built, frames, self.keyframes)
        # Until the first keyframe has depth there is no unit of length, so wait for it.
        haste = _YOUNG_HASTE if self.keyframes <= _YOUNG else 1
        build_s = haste * self._schedule.build.seconds if self.keyframes > 1 else 0.0
        self._builds.append((candidate.stamp_ns + round(1e9 * build_s), built))
        map_ns = round(1e9 * haste * self._schedule.map.seconds)
        self._corrections.append((candidate.stamp_ns + map_ns, mapped))

    def built(self, stamp_ns: int) -> Iterator[Keyframe]:
        """Wait for the keyframes that the tracker may not pass at a stamp."""
        return _due(self._builds, stamp_ns, self._schedule.build)

    def corrections(self, stamp_ns: int) -> Iterator[Correction]:
        """The same for the mapper's answers."""
        return _due(self._corrections, stamp_ns, self._schedule.map)

    def drain(self) -> None:
        """Wait until the mapper has all that was sent."""
        for _, mapped in self._corrections:
            mapped.result()
        while self._frames:
            self._mapper.add_frame(self._frames.pop(0))

    def close(self) -> None:
        """End the threads."""
        self._building.shutdown(cancel_futures=True)
        self._mapping.shutdown(cancel_futures=True)

    def _build(self, candidate: KeyframeCandidate) -> Keyframe:
        stopwatch = Stopwatch()
        with stopwatch("build"):
            keyframe = self._builder.build(candidate, self._schedule.hurried)
        self._build_seconds.append(stopwatch.seconds["build"])
        return keyframe

    def _map(self, built: Future[Keyframe], frames: list[TrackedFrame], count: int) -> Correction:
        if self._localiser is not None:
            return self._localiser.add_keyframe(built.result())
        for frame in frames:
            self._mapper.add_frame(frame)
        if count > self._next_solve:
            self._next_solve = self._schedule.solve_growth * count
            self._mapper.repair()
            if certificate := self._mapper.certify():
                self.history.append((built.result().stamp_ns, certificate))
        return self._mapper.add_keyframe(built.result())


class _AtOnce(Executor):
    def submit(self, work: Callable[..., _Result], /, *args: Any, **kwargs: Any) -> Future[_Result]:
        future = Future[_Result]()
        future.set_result(work(*args, **kwargs))
        return future


def _executor(lead: Lead) -> Executor:
    return ThreadPoolExecutor(1) if lead.keyframes else _AtOnce()


def _due(
    queue: deque[tuple[float, Future[_Result]]], stamp_ns: int, lead: Lead
) -> Iterator[_Result]:
    while queue and (len(queue) > lead.keyframes or queue[0][0] <= stamp_ns):
        yield queue.popleft()[1].result()
