"""The robot's half as one object: frames and the mapper's answers in, reports and keyframes out."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from simsync_ros.config import SENSOR, STEREO, Config
from simsync_ros.frontend.estimator.extrapolation import Extrapolator
from simsync_ros.frontend.estimator.motion import Motion
from simsync_ros.frontend.estimator.state import turned
from simsync_ros.frontend.guard import PlaceGuard
from simsync_ros.frontend.integrity import Integrity
from simsync_ros.frontend.odometry import Anchor, OdometryFrame
from simsync_ros.frontend.tracker import Tracker, Tracking
from simsync_ros.vision.noise import DEPTH_NOISE
from simsync_ros.vision.records import (
    Correction,
    Frame,
    Keyframe,
    KeyframeCandidate,
    TrackedFrame,
    TrackingState,
)
from simsync_ros.vision.sensors import Rig

_FARTHEST_COAST_M = 0.5  # the bound on the way since the last aligned image
_BLIND = "the image shows nothing known"
_COASTED = f"{_BLIND}, and the other sensors have carried the pose too far"


class Link(Protocol):
    """The way to the builder and the mapper. Their answers come back by `adopt` and `correct`."""

    @property
    def busy(self) -> bool:
        """Whether keyframes should be put off."""

    def add_frame(self, frame: TrackedFrame) -> None:
        """Send a frame to the mapper."""

    def add_candidate(self, candidate: KeyframeCandidate) -> None:
        """Have a keyframe built, and send it to the mapper."""


@dataclass(frozen=True, eq=False)
class Report:
    """What the robot is told of one frame, and which is never revised."""

    tracking: Tracking
    integrity: Integrity
    odometry: Motion | None = None  # of the base, in `odom`
    pose: Motion | None = None  # of the camera, in the map
    lost_in_map: bool = False  # whether even the last pose there must no longer be used


WAITING = Report(Tracking(TrackingState.WAITING), Integrity(False, reason="no image has come"))


class Frontend:
    """Runs one tracker after another, each for a session. Drive it from one thread."""

    def __init__(
        self, config: Config, link: Link, sessions: Iterator[int], odom: OdometryFrame | None = None
    ) -> None:
        self.report, self.odom = WAITING, odom or OdometryFrame()
        self.tracker: Tracker | None = None
        self._config, self._link, self._sessions = config, link, sessions
        self._metric_depth = config.depth.source in (SENSOR, STEREO)
        self._metric_map = False  # by the last correction
        self._founded_map = False  # whether this session began it
        self._origin = np.zeros(3)
        self._guard = PlaceGuard()

    @property
    def metric(self) -> bool:
        """Whether odometry is in metres: by a sensor, a network, or the map that it is in."""
        return self._map_is_metric or bool(self.report.odometry and self.report.odometry.metric)

    @property
    def why_no_odometry(self) -> str:
        """Empty while there is some."""
        return self.tracker.estimator.why_silent if self.tracker else ""

    def extrapolator(self) -> tuple[Extrapolator, Anchor] | None:
        """What carries the last report's odometry on at the IMU's rate, if there is an IMU."""
        state, camera = self.tracker and self.tracker.estimator.state, self.report.tracking.motion
        if not (state and state.level and camera and self.odom.anchor):
            return None
        return Extrapolator(state, camera), self.odom.anchor

    def track(self, frame: Frame, rig: Rig) -> Report:
        """Place a frame, and send on what the map needs of it."""
        if self.tracker is None:
            self.tracker = Tracker(rig, self._config, next(self._sessions))
            self._founded_map = self.tracker.map.in_main_segment
        tracking = self.tracker.track(frame, self._link.busy)
        guard, is_free = self._guard, tracking.candidate is None and not self._link.busy
        if is_free and tracking.inliers and guard.wants_keyframe(frame.stamp_ns):
            tracking = replace(tracking, candidate=self.tracker.promote())
        if tracking.frame is not None:
            self._link.add_frame(tracking.frame)
        if tracking.candidate is not None:
            self._link.add_candidate(tracking.candidate)
        pose = self._pose(self.tracker, tracking, frame.stamp_ns)
        has_imu = self.tracker.estimator.sensing.inertial is not None
        if (objection := guard.check(tracking, frame.stamp_ns, has_imu)) and pose:
            pose, integrity = None, Integrity(False, reason=objection)
        else:
            integrity = _integrity(self.tracker, tracking, pose, guard.doubt)
        odometry = self._odometry(self.tracker, tracking)
        lost = guard.is_lost(pose is not None, frame.stamp_ns)
        self.report = Report(tracking, integrity, odometry, pose, lost)
        return self.report

    def adopt(self, keyframe: Keyframe) -> None:
        """Take a keyframe that has been built."""
        self._metric_depth |= DEPTH_NOISE[keyframe.depth_kind].metric
        if self.tracker is not None:
            self.tracker.adopt(keyframe)

    def correct(self, correction: Correction) -> None:
        """Take the mapper's answer to a keyframe."""
        if self.tracker is None or not self.tracker.correct(correction):
            return
        self._metric_map = correction.metric
        self._guard.hear(correction)
        if correction.in_main_segment:
            self._origin = np.array(correction.origin)
            position = correction.keyframes[0].map_from_camera.translation
            self._founded_map |= np.allclose(position, self._origin)
        if correction.metric:
            self.tracker.estimator.trust_unit(by_network=self._metric_depth)

    def equip(self, rig: Rig) -> None:
        """Go on with the same cameras and further sensors."""
        if self.tracker is not None:
            self.tracker.equip(rig)

    def flush(self) -> None:
        """No more frames may come for now. A lone keyframe is no map, so it gets a partner."""
        if self.tracker is not None and (candidate := self.tracker.partner()):
            self._link.add_candidate(candidate)

    def end_session(self) -> None:
        """Start afresh with the next frame. Only `odom` goes on from where it is."""
        self.tracker, self.report, self._metric_map = None, WAITING, False
        self._guard.restart()

    @property
    def _map_is_metric(self) -> bool:
        in_map = self.tracker is not None and self.tracker.map.in_main_segment
        return self._metric_depth or (self._metric_map and in_map)

    def _odometry(self, tracker: Tracker, tracking: Tracking) -> Motion | None:
        if (motion := tracking.motion) is None or (state := tracker.estimator.state) is None:
            return None
        motion = replace(motion, metric=motion.metric or self._map_is_metric)
        return self.odom.follow(motion, tracker.estimator.run, state.level)

    def _pose(self, tracker: Tracker, tracking: Tracking, stamp_ns: int) -> Motion | None:
        """A young map has no unit yet, and the estimator lends it one if it has metres."""
        pose, estimator, last = tracking.map_from_camera, tracker.estimator, tracker.map.last
        if pose is None or tracking.covariance is None or last is None:
            return None
        unit, metric = 1.0, self._map_is_metric
        if not metric and self._founded_map:
            if estimator.state and tracking.motion and tracking.motion.metric:
                unit, metric = max(estimator.state.scale, 0.0), True
            elif estimator.rig.imu is not None:
                return None
        way = pose.translation - self._origin
        depth, reach = last.reference.landmarks.median_depth, math.hypot(*way)
        covariance = turned(pose.rotation, tracking.covariance)
        covariance += tracker.map.uncertainty.covariance(
            depth, reach, estimator.scale_doubt * metric, unit
        )
        units = np.repeat([unit, 1], 3)
        pose = replace(pose, translation=self._origin + unit * way)
        return Motion(stamp_ns, pose, covariance * np.outer(units, units), metric=metric)


def _integrity(tracker: Tracker, tracking: Tracking, pose: Motion | None, doubt: str) -> Integrity:
    if pose is not None and tracking.covariance is not None:
        coasted = Integrity.of(tracking.covariance).position_bound * (tracker.estimator.scale or 1)
        too_far = not tracking.inliers and coasted > _FARTHEST_COAST_M
        return Integrity.of(pose.covariance, _COASTED if too_far else "")
    if tracking.state is TrackingState.WAITING:
        return Integrity(False, reason="no image has had enough texture and depth to start a map")
    if tracking.state is TrackingState.LOST:
        return Integrity(
            False, reason=f"tracking is lost: {tracker.estimator.why_silent or _BLIND}"
        )
    if not tracker.map.in_main_segment:
        return Integrity(False, reason=doubt or "the mapper has not placed the camera in the map")
    return Integrity(False, reason=tracker.estimator.why_silent)
