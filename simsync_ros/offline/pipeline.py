"""Tracker and mapper in one process, with results that do not depend on timing."""

import logging
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple, TypeVar

import numpy as np

from simsync_ros.config import Config
from simsync_ros.errors import InputError
from simsync_ros.geometry import Camera
from simsync_ros.installation.allocator import reuse_large_blocks
from simsync_ros.installation.threads import one_thread_each
from simsync_ros.io.formats.trajectory import Trajectory
from simsync_ros.mapping.mapper import Mapper
from simsync_ros.mapping.result import MapResult
from simsync_ros.results.run import Run
from simsync_ros.sync import Certificate, solver
from simsync_ros.timing import Stopwatch
from simsync_ros.vision.builder import KeyframeBuilder
from simsync_ros.vision.depth.choice import depth_source
from simsync_ros.vision.records import (
    Correction,
    Frame,
    Keyframe,
    KeyframeCandidate,
    TrackedFrame,
)
from simsync_ros.vision.sensors import Rig
from simsync_ros.vision.tracking.tracker import Tracker

_Result = TypeVar("_Result")
_log = logging.getLogger(__name__)


class _Lead(NamedTuple):
    """How far the tracker may run ahead of a stage: by count, never by the clock."""

    keyframes: int
    frames: int


_BUILD_LEAD, _MAP_LEAD = _Lead(1, 90), _Lead(3, 180)
_SOLVE_GROWTH = 1.25  # the map is solved whenever this many times as many keyframes have come


def map_frames(frames: Iterable[Frame], rig: Rig | Camera, config: Config) -> Run:
    """Track and map a recording, and return the certified result."""
    stopwatch, count = Stopwatch(), 0
    rig, live = rig if isinstance(rig, Rig) else Rig(rig), {}
    reuse_large_blocks()
    with one_thread_each(), _Backend(config) as backend:
        tracker = Tracker(rig, config)
        builds: deque[tuple[int, Future[Keyframe]]] = deque()
        corrections: deque[tuple[int, Future[Correction]]] = deque()
        source = iter(frames)
        while True:
            with stopwatch("reading"):
                frame = next(source, None)
            if frame is None:
                break
            with stopwatch("tracking"):
                tracking = tracker.track(frame)
            if tracking.map_from_camera is not None:
                live[frame.stamp_ns] = tracking.map_from_camera
            if tracking.notice:
                _log.warning("%s", tracking.notice)
            if tracking.frame is not None:
                backend.frames.append(tracking.frame)
            if tracking.candidate is not None:
                built, mapped = backend.submit(tracking.candidate)
                # Until the first keyframe has depth there is no unit of length, so wait for it.
                builds.append((count + (_BUILD_LEAD.frames if backend.keyframes > 1 else 0), built))
                corrections.append((count + _MAP_LEAD.frames, mapped))
            for keyframe in _due(builds, count, _BUILD_LEAD):
                tracker.adopt(keyframe)
            for correction in _due(corrections, count, _MAP_LEAD):
                tracker.correct(correction)
            count += 1
        if (last := tracker.partner()) is not None:
            corrections.append((count, backend.submit(last)[1]))
        for _, future in corrections:
            future.result()
        result = backend.finish()
        if result is None:
            raise InputError(_why_empty(count, backend.keyframes, config))
        cloud = backend.mapper.cloud()
    timings = stopwatch.seconds | backend.timings()
    reported = Trajectory(
        np.array(list(live), np.int64),
        np.array([pose.rotation for pose in live.values()]),
        np.array([pose.translation for pose in live.values()]),
    )
    return Run(result, cloud, backend.mapper, rig, reported, count, timings, backend.history)


def _due(queue: deque[tuple[int, Future[_Result]]], frame: int, lead: _Lead) -> Iterator[_Result]:
    """Wait for the results that the tracker may not pass. Each is queued with its last frame."""
    while queue and (len(queue) > lead.keyframes or queue[0][0] <= frame):
        yield queue.popleft()[1].result()


class _Backend:
    """Builds keyframes side by side and maps them in order."""

    def __init__(self, config: Config) -> None:
        self._builder, self.mapper = KeyframeBuilder(config), Mapper(config)
        self._building, self._mapping = (
            ThreadPoolExecutor(_BUILD_LEAD.keyframes + 1),
            ThreadPoolExecutor(1),
        )
        # Compiling must not count against a solve's time budget.
        self._mapping.submit(solver.warm_up)
        self._build_seconds: list[float] = []
        self._next_solve = 2.0
        self.frames: list[TrackedFrame] = []
        self.keyframes = 0
        self.history: list[tuple[int, Certificate]] = []

    def __enter__(self) -> "_Backend":
        return self

    def __exit__(self, *_: object) -> None:
        self._building.shutdown(cancel_futures=True)
        self._mapping.shutdown(cancel_futures=True)

    def submit(self, candidate: KeyframeCandidate) -> tuple[Future[Keyframe], Future[Correction]]:
        """Send a candidate on its way, with the frames tracked since the last one."""
        frames, self.frames = self.frames, []
        self.keyframes += 1
        built = self._building.submit(self._build, candidate)
        return built, self._mapping.submit(self._map, built, frames, self.keyframes)

    def finish(self) -> MapResult | None:
        """The final result, once every keyframe is through."""
        for frame in self.frames:
            self.mapper.add_frame(frame)
        if result := self.mapper.solve(final=True):
            self.history.append((int(result.frame_stamps_ns[-1]), result.certificate))
        return result

    def timings(self) -> dict[str, float]:
        """CPU seconds by stage."""
        return {"depth and features": sum(self._build_seconds)} | self.mapper.timings

    def _build(self, candidate: KeyframeCandidate) -> Keyframe:
        stopwatch = Stopwatch()
        with stopwatch("build"):
            keyframe = self._builder.build(candidate)
        self._build_seconds.append(stopwatch.seconds["build"])
        return keyframe

    def _map(self, built: Future[Keyframe], frames: list[TrackedFrame], count: int) -> Correction:
        for frame in frames:
            self.mapper.add_frame(frame)
        if count > self._next_solve:
            self._next_solve = _SOLVE_GROWTH * count
            if certificate := self.mapper.certify():
                self.history.append((built.result().stamp_ns, certificate))
        return self.mapper.add_keyframe(built.result())


def _why_empty(frames: int, keyframes: int, config: Config) -> str:
    if frames < 2:
        return f"a map needs at least two frames, got {frames}"
    needs = "texture and valid depth" if depth_source(config.depth).measures else "texture"
    if keyframes == 0:
        return f"none of the {frames} frames has enough {needs} to start a map"
    return (
        f"no two of the {frames} frames with enough {needs} could be linked; check the calibration"
    )
