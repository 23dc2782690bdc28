"""The player node: publishes a recording as its drivers would, and measures what comes back."""

import os
import threading
import time
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

from nav_msgs.msg import Odometry
from std_srvs.srv import Trigger
from tqdm import tqdm

from simsync_ros import msg, srv
from simsync_ros.errors import InputError
from simsync_ros.io.datasets.lens_guess import AUTO
from simsync_ros.io.datasets.sequences import open_sequence
from simsync_ros.io.formats.trajectory import write_trajectory
from simsync_ros.nodes.common import conversions, topics
from simsync_ros.nodes.common.reading import read_options
from simsync_ros.nodes.common.runtime import SimsyncNode, run_node
from simsync_ros.nodes.common.settings import Settings
from simsync_ros.nodes.common.spinning import LeanExecutor
from simsync_ros.nodes.common.worker import Worker
from simsync_ros.nodes.player.live_poses import LivePoses
from simsync_ros.nodes.player.outlets import Outlets
from simsync_ros.nodes.player.pacing import Pace
from simsync_ros.nodes.player.playback import Playback
from simsync_ros.vision.records import Frame

NAME = "simsync_player"
_HEARTBEATS = (topics.TRACKER_STATUS, topics.MAPPER_STATUS)
_POLL_SECONDS = 0.1
_REMINDER_SECONDS = 120.0
_DISCOVERY_SECONDS = 3.0
_MOST_PENDING_FRAMES = 500  # under the least that link.frames allows


class _Abandoned(Exception):
    """After an interrupt, there is nothing to finish or no one to finish it."""


class PlayerNode(SimsyncNode):
    """An interrupt ends the recording early; the results are still written."""

    def __init__(self) -> None:
        super().__init__(NAME)
        self._player = player = self.settings.player
        if not player.input:
            raise InputError("set the parameter player.input to a recording")
        self._sequence = open_sequence(Path(player.input).expanduser(), **_options(self.settings))
        self._sent_at: dict[int, float] = {}
        self._latencies: list[float] = []
        self._news = threading.Event()
        self._status: msg.TrackerStatus | None = None
        self._done = False

        self._outlets = Outlets(self, self._sequence.rig)
        self._live = LivePoses(self._outlets.base_from_camera)
        topics.POSE.subscribe(self, self._live.add)
        topics.TRACKER_STATUS.subscribe(self, self._on_status)
        topics.ODOMETRY.subscribe(self, self._on_odometry)
        self._export: Any = self.create_client(srv.ExportMap, topics.EXPORT_SERVICE)
        self._pause: Any = self.create_client(Trigger, topics.PAUSE_SERVICE)
        self._resume: Any = self.create_client(Trigger, topics.RESUME_SERVICE)
        self._imu_driver = Worker("IMU")
        self.workers += [Worker("playing"), self._imu_driver]
        self.workers[0].submit(self._run)

    def make_executor(self) -> LeanExecutor:
        """Messages come at camera rate."""
        return LeanExecutor(self)

    def finished(self) -> bool:
        """Only the playing thread knows."""
        return self._done

    def _on_status(self, status: msg.TrackerStatus) -> None:
        self._status = status
        self._news.set()

    def _on_odometry(self, odometry: Odometry) -> None:
        if sent_at := self._sent_at.get(conversions.stamp_of(odometry.header.stamp)):
            self._latencies.append(time.monotonic() - sent_at)

    def _run(self) -> None:
        try:
            self._wait("the tracker and the mapper", self._are_ready, most_interrupts=0)
            self._await_rivals()
            seconds = self._play()
            self._finish_mapping()
            if self._player.export:
                self._export_results()
            self._report(seconds)
        except _Abandoned:
            pass
        self._done = True

    def _are_ready(self) -> bool:
        """Whether the tracker itself listens; that somebody does, RViz perhaps, is not enough."""
        trackers = self.get_publishers_info_by_topic(topics.TRACKER_STATUS.name)
        names = {entry.node_name for entry in trackers}
        return (
            self._status is not None
            and all(client.service_is_ready() for client in self.clients)
            and all(self.count_publishers(topic.name) for topic in (topics.ODOMETRY, topics.POSE))
            and all(
                publisher.get_subscription_count()
                and names & self._subscribers(publisher.topic_name)
                for publisher in self._outlets.awaited
            )
        )

    def _subscribers(self, topic: str) -> set[str]:
        return {entry.node_name for entry in self.get_subscriptions_info_by_topic(topic)}

    def _await_rivals(self) -> None:
        """If there seems to be another run, give it time to answer before it gets our images."""
        deadline = time.monotonic() + _DISCOVERY_SECONDS
        while time.monotonic() < deadline and any(
            self.count_publishers(topic.name) > 1 for topic in _HEARTBEATS
        ):
            self._check_alone()
            time.sleep(_POLL_SECONDS)

    def _check_alone(self) -> None:
        for topic in _HEARTBEATS:
            if self.live_publishers.count(topic.name) > 1:
                raise InputError(
                    f"several nodes publish {topic.name}; stop the other run, or give this one "
                    "its own ROS_DOMAIN_ID"
                )

    def _is_deserted(self) -> bool:
        """Whether the tracker or the mapper has ended, as when all three are interrupted."""
        return not all(self.count_publishers(topic.name) for topic in _HEARTBEATS)

    def _play(self) -> float:
        start = time.monotonic()
        frames: Iterable[Frame] = tqdm(self._sequence, unit="frame", disable=None, leave=False)
        if self._player.rate:
            pace = Pace(self._player.rate, lambda: self.interrupts)
            send = partial(self._outlets.publish_imu, wait_for=pace.wait_for)
            frames = pace.frames(frames, partial(self._imu_driver.submit, send))
        for frame in frames:
            if not self._sent_at:
                start = time.monotonic()
            if not self._player.rate:
                self._wait("the tracker", lambda: self._is_settled(_MOST_PENDING_FRAMES))
            if self.interrupts:
                break
            self._check_alone()  # for every frame, as discovery may find the other run late
            self._publish(frame)
        return time.monotonic() - start

    def _publish(self, frame: Frame) -> None:
        self._outlets.publish_beside(frame)
        self._sent_at[frame.stamp_ns] = time.monotonic()
        self._outlets.publish_image(frame)

    def _is_settled(self, pending_frames: int) -> bool:
        """Whether the last image is tracked and every keyframe so far is in the map."""
        status = self._status
        if status is None or not self._sent_at:
            return True
        return (
            conversions.stamp_of(status.header.stamp) == next(reversed(self._sent_at))
            and not status.pending_keyframes
            and status.pending_frames <= pending_frames
        )

    def _finish_mapping(self) -> None:
        """A pause gives even the shortest recording its second keyframe."""
        self._wait("the tracker", lambda: self._is_settled(pending_frames=0))
        self._pause.call_async(Trigger.Request())
        self._wait("the mapper", lambda: self._is_paused() and self._is_settled(pending_frames=0))
        self._resume.call_async(Trigger.Request())
        self._wait("the tracker", lambda: not self._is_paused())

    def _is_paused(self) -> bool:
        return self._status is not None and self._status.state == msg.TrackerStatus.PAUSED

    def _export_results(self) -> None:
        """A mapper that is killed meanwhile never answers, so the next one is asked again."""
        mappers = self.live_publishers.listed(topics.MAPPER_STATUS.name)

        def is_restarted() -> bool:
            return not self.live_publishers.listed(topics.MAPPER_STATUS.name) <= mappers

        answer = self._export.call_async(srv.ExportMap.Request(name=self._player.export))
        self._wait("the export", lambda: answer.done() or is_restarted())
        if not answer.done():
            time.sleep(_DISCOVERY_SECONDS)  # or the request would go to the dead one alone
            self._export_results()
        elif not answer.result().success:
            raise InputError(answer.result().message)

    def _report(self, seconds: float) -> None:
        live = self._live.trajectory()
        if self._player.live:
            write_trajectory(Path(self._player.live).expanduser(), live)
        playback = Playback.measured(
            list(self._sent_at), len(live), self._latencies, seconds, self._player.rate
        )
        self.get_logger().info(playback.summary())
        if self._player.statistics:
            playback.save(Path(self._player.statistics).expanduser())

    def _wait(self, what: str, condition: Callable[[], bool], most_interrupts: int = 1) -> None:
        remind_at = time.monotonic() + _REMINDER_SECONDS
        while True:
            self._news.clear()
            if condition():
                return
            if self.interrupts > most_interrupts or (self.interrupts and self._is_deserted()):
                raise _Abandoned
            if time.monotonic() > remind_at:
                self.get_logger().warning(f"still waiting for {what}")
                remind_at += _REMINDER_SECONDS
            self._news.wait(_POLL_SECONDS)


def _options(settings: Settings) -> dict[str, Any]:
    """The sensors that the tracker will listen to, found in the recording as `player` says."""
    player = settings.player
    odometry = player.odometry or settings.input.odometry
    return read_options(settings) | {
        "calibration": Path(player.calibration).expanduser() if player.calibration else None,
        "may_guess": player.calibration == AUTO,
        "rectified": player.rectified,
        "depth_scale": player.depth_scale or None,
        "odometry": os.path.expanduser(odometry) if settings.input.odometry else None,
        "gnss": settings.input.gnss and (player.gnss or settings.input.gnss),
        "max_frames": player.max_frames or None,
        "image_topic": player.image_topic or None,
        "depth_topic": player.depth_topic or None,
        "right_topic": player.right_topic or None,
        "imu_topic": player.imu_topic or None,
        "fps": player.fps or None,
    }


def main() -> int:
    """Run the node."""
    return run_node(NAME, PlayerNode)
