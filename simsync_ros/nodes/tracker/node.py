"""The tracker node: images in; odometry, TF and keyframes out.

Callbacks only queue. One thread tracks and talks to the mapper, another builds keyframes.
"""

import gc
import inspect
import math
import secrets
import time
from functools import partial

from std_msgs.msg import Header
from std_srvs.srv import Trigger

from simsync_ros import msg
from simsync_ros.config import SENSOR, STEREO
from simsync_ros.errors import InputError
from simsync_ros.geometry import Sim3
from simsync_ros.nodes.common import conversions, health, topics
from simsync_ros.nodes.common.runtime import SimsyncNode, run_node
from simsync_ros.nodes.common.sensed import sensed_message
from simsync_ros.nodes.common.spinning import LeanExecutor
from simsync_ros.nodes.common.worker import Worker
from simsync_ros.nodes.tracker.initial_pose import InitialPose
from simsync_ros.nodes.tracker.odometry import OdometryOutput
from simsync_ros.nodes.tracker.previews import Previews
from simsync_ros.nodes.tracker.sensors.camera_input import CameraInput, Shot
from simsync_ros.nodes.tracker.sensors.transforms import TransformTree
from simsync_ros.nodes.tracker.uplink import BATCH_SECONDS, Uplink
from simsync_ros.vision.builder import KeyframeBuilder
from simsync_ros.vision.records import (
    NO_KEYFRAME,
    DepthKind,
    Keyframe,
    KeyframeCandidate,
    Tracking,
    TrackingState,
)
from simsync_ros.vision.tracking.tracker import Tracker, warm_up

NAME = "simsync_tracker"
_BUSY_UNBUILT, _MOST_UNBUILT = 2, 8  # from then on keyframes are put off, and then images too
_BUILDING_NICENESS = 5
_TOLERATED_WAIT_SECONDS, _REST_FACTOR = 1.0, 2  # of a keyframe for a core, and of the network
_SESSIONS = 2**30
_POLL_SECONDS = 0.01
_HEARTBEAT_SECONDS = 0.5
_FAREWELL_SECONDS = 5.0
_MAPPER_GONE_SECONDS = 1.5
_TOLERATED_DROPS = 0.1
_SMOOTHING = 0.1


class TrackerNode(SimsyncNode):
    """Adapts a Tracker and a KeyframeBuilder to ROS."""

    def __init__(self) -> None:
        super().__init__(NAME)
        if not self.settings.depth.source:
            raise InputError("set the parameter depth.source to an ONNX file, `sensor` or `stereo`")
        self._builder = KeyframeBuilder(self.settings)
        warm_up()
        self._tracking = Worker("tracking", self._step)
        self._building = Worker("building", niceness=_BUILDING_NICENESS)
        self.workers += [self._tracking, self._building]

        self._tracker: Tracker | None = None
        self._unbuilt = 0
        self._newest_candidate = NO_KEYFRAME
        self._network_rests_until = 0.0
        self._frame_id = self._notice = ""
        self._paused = False
        self._metric_depth = self.settings.depth.source in (SENSOR, STEREO)
        self._metric_map = self._in_metric_map = False
        self._last = Tracking(TrackingState.WAITING)
        self._last_header = Header()
        self._taken = self._refused = self._tracked = self._keyframes = 0
        self._latency = 0.0
        self._status, self._status_at = msg.TrackerStatus(), 0.0
        self._leave_by: float | None = None
        self._rates = [health.Rate() for _ in range(5)]

        self._health = health.Health(self, "tracking")
        self.transforms = TransformTree()
        self._input = CameraInput(self, self.transforms, self._health, self._tracking.wake)
        self._odometry = OdometryOutput(self, self.transforms, self._health)
        self._initial_pose = InitialPose(
            self, self._health, partial(self._tracking.submit, self._relocate)
        )
        self._uplink = Uplink(self)
        self._previews = Previews(self)
        self._statuses = topics.TRACKER_STATUS.publisher(self)
        topics.MAPPER_STATUS.subscribe(self, lambda got: self._tracking.submit(self._hear, got))
        topics.CORRECTION.subscribe(self, lambda got: self._tracking.submit(self._correct, got))
        topics.QUALITY.subscribe(self, lambda got: self._tracking.submit(self._hear_verdict, got))
        self.create_service(Trigger, topics.PAUSE_SERVICE, partial(self._set_paused, True))
        self.create_service(Trigger, topics.RESUME_SERVICE, partial(self._set_paused, False))
        self.every(health.PERIOD, self._diagnose)
        _forestall_pauses()

    def make_executor(self) -> LeanExecutor:
        """Messages come at camera rate."""
        return LeanExecutor(self)

    def finished(self) -> bool:
        """After an interrupt, take a moment to hand what is left to a mapper that still runs."""
        if not self.interrupts:
            return False
        now, status = time.monotonic(), self._status
        self._leave_by = self._leave_by or now + _FAREWELL_SECONDS
        delivered = not status.pending_keyframes and not status.pending_frames
        return delivered or now > min(self._leave_by, self._uplink.heard_at + _MAPPER_GONE_SECONDS)

    def _set_paused(
        self, paused: bool, _: Trigger.Request, response: Trigger.Response
    ) -> Trigger.Response:
        self._tracking.submit(self._pause, paused)
        response.success, response.message = True, "paused" if paused else "resumed"
        self.get_logger().info(response.message)
        return response

    def _pause(self, paused: bool) -> None:
        self._paused = paused
        # A lone keyframe is no map, and the frames that would bring a second may never come.
        if paused and self._tracker:
            self._start_building(self._tracker.partner())

    def _step(self) -> float:
        inbox = self._input.inbox
        ready = self._input.calibration and self._unbuilt < _MOST_UNBUILT and not self.interrupts
        arrival = inbox.take() if ready else None
        if arrival:
            try:
                if not self._paused and (shot := self._input.develop(arrival)):
                    self._track(shot)
            except InputError as error:
                self._refused += 1
                self._health.error("image", f"an image was refused: {error}")
            self._taken += 1
            self._last_header = arrival.image.header
        self._uplink.send()
        self._publish_status()
        if arrival:
            return 0.0
        return _POLL_SECONDS if ready and len(inbox) else BATCH_SECONDS

    def _track(self, shot: Shot) -> None:
        if shot.break_reason:
            self._end_session(shot.break_reason)
        if self._tracker is None:
            self._tracker = Tracker(shot.rig, self.settings, 1 + secrets.randbelow(_SESSIONS))
        stamp_ns, odometry = shot.frame.stamp_ns, self._odometry
        self._last = tracking = self._tracker.track(shot.frame, busy=self._unbuilt >= _BUSY_UNBUILT)
        odometry.tf.note_image(stamp_ns)
        if self.settings.input.mount and shot.rig.base_from_camera:
            odometry.set_mount(shot.rig.base_from_camera)
        else:
            odometry.find_mount(shot.frame_id, stamp_ns)
        if tracking.odom_from_camera is not None:
            odometry.publish(stamp_ns, tracking, self._metric)
            self._tracked += 1
            self._latency += _SMOOTHING * (time.monotonic() - shot.arrived_at - self._latency)
        if tracking.notice:
            self._notice = tracking.notice
            self._health.warn("notice", tracking.notice)
        if tracking.frame is not None:
            self._uplink.add_frame(tracking.frame)
        self._frame_id = shot.frame_id
        self._start_building(tracking.candidate)
        header = conversions.header(stamp_ns, shot.frame_id)
        self._previews.show_tracking(tracking, shot.frame.image, header)
        self._report_state(tracking.state)

    def _start_building(self, candidate: KeyframeCandidate | None) -> None:
        if candidate is None:
            return
        self._unbuilt += 1
        self._newest_candidate = candidate.id
        header = conversions.header(candidate.stamp_ns, self._frame_id)
        mount, epoch = (self._odometry.base_from_camera, self._odometry.mounted), self._uplink.epoch
        if candidate.parent == NO_KEYFRAME:
            self._initial_pose.pass_on(candidate.stamp_ns, self._odometry.base_from_camera)

        def build() -> None:
            keyframe = self._build(candidate)
            message = sensed_message(keyframe, header.frame_id, *mount)
            self._tracking.submit(self._adopt, keyframe, message, epoch)
            self._previews.show_depth(keyframe.inverse_depth_map, header)

        self._building.submit(build)

    def _build(self, candidate: KeyframeCandidate) -> Keyframe:
        """The network gives way to newer keyframes, and rests when images and it lacked a core."""
        start, cpu, dropped = time.monotonic(), time.thread_time(), self._input.inbox.dropped
        hurried = candidate.id != self._newest_candidate or start < self._network_rests_until
        # A segment's first keyframe sets its unit of length, so that one gets the network.
        hurried &= candidate.parent != NO_KEYFRAME
        keyframe = self._builder.build(candidate, hurried)
        if not hurried and self._input.inbox.dropped > dropped:
            end = time.monotonic()
            waited = end - start - (time.thread_time() - cpu)
            self._network_rests_until = end + _REST_FACTOR * (waited - _TOLERATED_WAIT_SECONDS)
        return keyframe

    def _adopt(self, keyframe: Keyframe, message: msg.SensedKeyframe, epoch: int) -> None:
        self._unbuilt -= 1
        self._metric_depth |= keyframe.depth_kind is not DepthKind.RELATIVE
        if epoch != self._uplink.epoch:
            return
        if self._uplink.full:
            self._uplink.give_up()
            self._end_session("link.keyframes were waiting for the mapper, and are given up")
            return
        if self._tracker:
            self._tracker.adopt(keyframe)
        self._uplink.add_keyframe(message)
        self._keyframes += 1

    def _hear(self, status: msg.MapperStatus) -> None:
        if self._uplink.hear(status):
            self._end_session("the mapper has another map")
            self._odometry.tf.withdraw_correction()

    def _hear_verdict(self, verdict: msg.Quality) -> None:
        self._metric_map = verdict.metric

    @property
    def _metric(self) -> bool:
        """By the depth source, or since a correction brought the unit of a metric map."""
        return self._metric_depth or (
            self._in_metric_map and self._last.map_from_camera is not None
        )

    def _relocate(self, map_from_base: Sim3) -> None:
        camera = self._last.map_from_camera
        believed = camera and camera.rigid() @ self._odometry.base_from_camera.inverse()
        if not self._initial_pose.take(map_from_base, believed):
            self.get_logger().info("the initial pose agrees with the tracked one, which is kept")
            return
        self.get_logger().info("the initial pose is taken as a hint")
        self._odometry.tf.withdraw_correction()
        if self._tracker:
            self._end_session("an initial pose was given")

    def _correct(self, message: msg.Correction) -> None:
        if self._uplink.takes_back(message):
            self._odometry.tf.withdraw_correction()
        if not self._uplink.acknowledge(message) or self._tracker is None:
            return
        try:
            self._tracker.correct(conversions.correction_from(message))
            self._in_metric_map = self._metric_map and message.in_main_segment
        except InputError as error:
            self._health.error("correction", f"a correction was refused: {error}")

    def _end_session(self, reason: str) -> None:
        self._health.warn("session", f"tracking starts afresh: {reason}")
        self._tracker, self._in_metric_map = None, False
        self._last = Tracking(TrackingState.WAITING)
        self._odometry.begin_session()

    def _publish_status(self) -> None:
        status = msg.TrackerStatus(
            header=self._last_header,
            state=getattr(msg.TrackerStatus, self._state().upper()),
            metric=self._metric,
            inliers=int(self._last.inliers),
            images=self._taken + self._input.inbox.dropped,
            pending_keyframes=self._unbuilt + self._uplink.pending_keyframes,
            pending_frames=self._uplink.pending_frames,
        )
        now = time.monotonic()
        if status != self._status or now - self._status_at > _HEARTBEAT_SECONDS:
            self._status, self._status_at = status, now
            self._statuses.publish(status)

    def _state(self) -> str:
        return "paused" if self._paused else self._last.state.value

    def _report_state(self, state: TrackingState) -> None:
        if state is TrackingState.LOST:
            self._health.warn(
                "state", "tracking is lost; go back to a mapped place, slowly and in good light"
            )
        else:
            self._health.clear("state")

    def _diagnose(self) -> None:
        inbox, uplink = self._input.inbox, self._uplink
        counts = inbox.received, self._tracked, inbox.dropped, self._input.lost, uplink.bytes_sent
        image_rate, tracked_rate, drop_rate, loss_rate, byte_rate = map(
            health.Rate.of, self._rates, counts
        )
        if loss_rate > _TOLERATED_DROPS * image_rate:
            self._health.warn(
                "transport",
                f"{loss_rate / (loss_rate + image_rate):.0%} of the images are lost on their way "
                "here; unless this host is overloaded, give the camera's driver the DDS profile "
                "config/fastdds.xml, or have it publish reliably or compressed",
            )
        if self._input.calibration and drop_rate > _TOLERATED_DROPS * image_rate:
            self._health.warn(
                "overload",
                f"{drop_rate / image_rate:.0%} of the images are dropped, as tracking is slower "
                "than the camera; lower its rate, tracking.image_size or depth.size",
            )
        silence = time.monotonic() - uplink.heard_at
        if silence > self.settings.link.timeout:
            self._health.warn(
                "mapper",
                f"the mapper has been silent for {silence:.0f} s and {uplink.pending_keyframes} "
                "keyframes wait for it; start it, or check the network and ROS_DOMAIN_ID",
            )
        else:
            self._health.clear("mapper")
        clock_stands = self.get_clock().now().nanoseconds == 0
        if clock_stands and inbox.received:
            self._health.warn(
                "clock", "use_sim_time is set and nothing publishes /clock; play bags with --clock"
            )
        age = self._odometry.tf.correction_age
        if age is not None and age > self.settings.input.timeout:
            self._health.warn(
                "correction age",
                f"map -> odom was last corrected {age:.0f} s ago and is only repeated; "
                "show the camera a mapped place",
            )
        else:
            self._health.clear("correction age")
        self._health.publish(
            self._state(),
            {
                "state": self._state(),
                "metric": self._metric,
                "in_map": self._last.map_from_camera is not None,
                "correction_age_seconds": math.inf if age is None else age,
                "inliers": self._last.inliers,
                "image_rate": image_rate,
                "tracked_rate": tracked_rate,
                "latency_seconds": self._latency,
                "images": inbox.received,
                "tracked": self._tracked,
                "dropped": inbox.dropped,
                "lost": self._input.lost,
                "refused": self._refused,
                "out_of_order": self._input.stale,
                "notice": self._notice,
                "keyframes": self._keyframes,
                "pending_keyframes": self._status.pending_keyframes,
                "keyframes_given_up": uplink.keyframes_given_up,
                "frames_given_up": uplink.frames_given_up,
                "uplink_bytes_per_second": byte_rate,
            },
        )


def _forestall_pauses() -> None:
    """Either of these would later stop every thread for the time of several frames."""
    inspect.getmodule(inspect.currentframe())  # rclpy's first log line has it index all modules
    gc.freeze()  # a full collection would visit all that the libraries have loaded


def main() -> int:
    """Run the node."""
    return run_node(NAME, TrackerNode)
