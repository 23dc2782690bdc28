"""The robot's half and the map's half, joined in one process."""

import itertools
import logging
from contextlib import ExitStack
from typing import TypeVar

import numpy as np

from simsync_ros.config import Config
from simsync_ros.errors import InputError
from simsync_ros.frontend.frontend import Frontend, Report
from simsync_ros.geometry import Camera, Sim3
from simsync_ros.installation.allocator import reuse_large_blocks
from simsync_ros.installation.threads import one_thread_each
from simsync_ros.io.formats.trajectory import Trajectory
from simsync_ros.mapping.mapper import Mapper
from simsync_ros.results.run import Run
from simsync_ros.slam.link import LocalLink, Schedule
from simsync_ros.timing import Stopwatch
from simsync_ros.vision.depth.choice import depth_source
from simsync_ros.vision.records import Frame
from simsync_ros.vision.sensors import Rig

_Self = TypeVar("_Self", bound="SlamCore")
_log = logging.getLogger(__name__)


class SlamCore:
    """`Slam` for the package's own records. Every driver without ROS goes through it."""

    def __init__(
        self,
        config: Config,
        schedule: Schedule | None = None,
        mapper: Mapper | None = None,
        session: int = 0,
        localize_only: bool = False,
    ) -> None:
        """A `session` other than 0 goes on in a mapper that holds a map already.

        With `localize_only`, the frames are placed in that map and add nothing to it.
        """
        self.mapper, self.stopwatch, self.frames = mapper or Mapper(config), Stopwatch(), 0
        self._config, self._rig = config, Rig(Camera(1, 1, 1.0, 1.0, 0.0, 0.0))
        self._session = session
        self._live: dict[int, Sim3] = {}
        self._localiser = self.mapper.localiser() if localize_only else None
        reuse_large_blocks()
        with ExitStack() as resources:
            resources.enter_context(one_thread_each())
            self.link = LocalLink(config, self.mapper, schedule or Schedule(), self._localiser)
            resources.callback(self.link.close)
            self._resources = resources.pop_all()
        self.frontend = Frontend(config, self.link, itertools.count(session))

    def __enter__(self: _Self) -> _Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def add_frame(self, frame: Frame, rig: Rig) -> Report:
        """Track a frame, and then take the answers that are due."""
        frontend, self._rig = self.frontend, rig
        if rig.base_from_camera is not None and not frontend.odom.mounted:
            frontend.odom.set_mount(rig.base_from_camera)
            readings = self.mapper.state.readings
            readings.mounts = {**readings.mounts, self._session: rig.base_from_camera}
        if frame.fixes:
            self.mapper.state.world.add_fixes(frame.fixes)
        with self.stopwatch("tracking"):
            report = frontend.track(frame, rig)
        self.frames += 1
        if report.pose is not None:
            self._live[frame.stamp_ns] = report.pose.pose
        if report.tracking.notice:
            _log.warning("%s", report.tracking.notice)
        for keyframe in self.link.built(frame.stamp_ns):
            frontend.adopt(keyframe)
        for correction in self.link.corrections(frame.stamp_ns):
            frontend.correct(correction)
        return report

    def finish(self) -> Run:
        """Refine, solve and certify the whole map. InputError if the frames gave none."""
        self.frontend.flush()
        self.link.drain()
        if (result := self.mapper.solve(final=self._localiser is None)) is None:
            raise InputError(self._why_empty())
        history = [*self.link.history, (int(result.frame_stamps_ns[-1]), result.certificate)]
        live = Trajectory(
            np.array(list(self._live), np.int64),
            np.array([pose.rotation for pose in self._live.values()]).reshape(-1, 3, 3),
            np.array([pose.translation for pose in self._live.values()]).reshape(-1, 3),
        )
        cloud, timings = self.mapper.cloud(), self.stopwatch.seconds | self.link.timings
        return Run(result, cloud, self.mapper, self._rig, live, self.frames, timings, history)

    def close(self) -> None:
        """End the threads, and give the numerical libraries theirs back."""
        self._resources.close()

    def _why_empty(self) -> str:
        frames = self.frames
        if frames < 2:
            return f"a map needs at least two frames, got {frames}"
        measures = depth_source(self._config.depth).measures
        needs = "texture and valid depth" if measures else "texture"
        if self.link.keyframes == 0:
            return f"none of the {frames} frames has enough {needs} to start a map"
        return (
            f"no two of the {frames} frames with enough {needs} could be linked; "
            "check the calibration"
        )
