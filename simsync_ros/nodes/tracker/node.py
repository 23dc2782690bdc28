"""The tracker node: images in; odometry, TF and keyframes out.

Callbacks only queue. One thread tracks and talks to the mapper, another builds keyframes.
"""

import gc
import inspect
import math
import secrets
import time
from dataclasses import replace
from functools import partial

from std_msgs.msg import Header
from std_srvs.srv import Trigger

from simsync_ros import msg
from simsync_ros.errors import InputError
from simsync_ros.frontend.frontend import Frontend
from simsync_ros.frontend.tracker import Tracking, warm_up
from simsync_ros.geometry import Sim3
from simsync_ros.nodes.common import conversions, health, topics
from simsync_ros.nodes.common.runtime import SimsyncNode, run_node
from simsync_ros.nodes.common.sensed import sensed_message
from simsync_ros.nodes.common.spinning import LeanExecutor
from simsync_ros.nodes.common.worker import Worker
from simsync_ros.nodes.tracker.building import Building
from simsync_ros.nodes.tracker.initial_pose import InitialPose
from simsync_ros.nodes.tracker.integrity_output import IntegrityOutput
from simsync_ros.nodes.tracker.obstacles import Obstacles
from simsync_ros.nodes.tracker.odometry import OdometryOutput
from simsync_ros.nodes.tracker.previews import Previews
from simsync_ros.nodes.tracker.sensors.camera_input import CameraInput, Shot
from simsync_ros.nodes.tracker.sensors.transforms import TransformTree
from simsync_ros.nodes.tracker.uplink import BATCH_SECONDS, Uplink
from simsync_ros.vision.records import (
    NO_KEYFRAME,
    Keyframe,
    KeyframeCandidate,
    TrackedFrame,
    TrackingState,
)

NAME = "simsync_tracker"
_BUSY_UNBUILT, _MOST_UNBUILT = 2, 8  # from then on keyframes are put off, and then images too
_SESSIONS = 2**30
_POLL_SECONDS = 0.01
_HEARTBEAT_SECONDS = 0.5
_FAREWELL_SECONDS = 5.0
_MAPPER_GONE_SECONDS = 1.5
_TOLERATED_DROPS = 0.1
_SMOOTHING = 0.1
_CATCHING_UP = "the tracker is catching up with the images that waited for the first depths"


class TrackerNode(SimsyncNode):
    """Adapts a Frontend to ROS, and is its link to the builder and the mapper."""

    def __init__(self) -> None:
        super().__init__(NAME)
        if not self.settings.depth.source:
            raise InputError("set the parameter depth.source to an ONNX file, `sensor` or `stereo`")
        self._building = Building(self.settings, lambda: self._input.inbox.dropped)
        warm_up()
        self._tracking = Worker("tracking", self._step)
        self.workers += [self._tracking, self._building.worker]

        self._unbuilt = 0
        self._frame_id = self._notice = ""
        self._paused = False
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
        self._input.motion.on_reading = self._odometry.fast.add
        self._integrity = IntegrityOutput(self)
        sessions = iter(lambda: 1 + secrets.randbelow(_SESSIONS), 0)
        self._frontend = Frontend(self.settings, self, sessions, self._odometry.odom)
        self._initial_pose = InitialPose(
            self, self._health, partial(self._tracking.submit, self._relocate)
        )
        self._uplink = Uplink(self)
        self._previews = Previews(self)
        self._obstacles = Obstacles(self)
        self.workers.append(self._obstacles.worker)
        self._statuses = topics.TRACKER_STATUS.publisher(self)
        topics.MAPPER_STATUS.subscribe(self, lambda got: self._tracking.submit(self._hear, got))
        topics.CORRECTION.subscribe(self, lambda got: self._tracking.submit(self._correct, got))
        topics.NOTES.subscribe(self, lambda got: self._tracking.submit(self._hear_notes, got))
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

    @property
    def busy(self) -> bool:
        """Whether keyframes wait for the builder."""
        return self._unbuilt >= _BUSY_UNBUILT

    def add_frame(self, frame: TrackedFrame) -> None:
        """Queue a frame for the mapper."""
        self._uplink.add_frame(frame)

    def add_candidate(self, candidate: KeyframeCandidate) -> None:
        """Have a keyframe built. The tracking thread then adopts it and queues it."""
        if candidate.depth is None and not self._keyframes and not self._unbuilt:
            # Keyframes that are made on no depths at all can spoil the unit of length for seconds.
            self._input.inbox.hold()
        self._unbuilt += 1
        header, odom = conversions.header(candidate.stamp_ns, self._frame_id), self._frontend.odom
        mount, epoch = (odom.base_from_camera, odom.mounted), self._uplink.epoch
        if candidate.parent == NO_KEYFRAME:
            self._initial_pose.pass_on(candidate.stamp_ns, odom.base_from_camera)

        def pass_on(keyframe: Keyframe) -> None:
            message = sensed_message(keyframe, header.frame_id, *mount)
            self._tracking.submit(self._adopt, keyframe, message, epoch)
            self._previews.show_depth(keyframe.inverse_depth_map, header)

        self._building.submit(candidate, pass_on)

    def _set_paused(
        self, paused: bool, _: Trigger.Request, response: Trigger.Response
    ) -> Trigger.Response:
        self._tracking.submit(self._pause, paused)
        response.success, response.message = True, "paused" if paused else "resumed"
        self.get_logger().info(response.message)
        return response

    def _pause(self, paused: bool) -> None:
        self._paused = paused
        if paused:
            self._frontend.flush()
            self._withdraw("the tracker is paused")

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
        stamp_ns, odometry, frontend = shot.frame.stamp_ns, self._odometry, self._frontend
        self._frame_id = shot.frame_id
        self._uplink.describe(shot.rig)
        odometry.tf.note_image(stamp_ns)
        if self.settings.input.mount and shot.rig.base_from_camera:
            frontend.odom.set_mount(shot.rig.base_from_camera)
        else:
            odometry.find_mount(shot.frame_id, stamp_ns)
        report = frontend.track(shot.frame, shot.rig)
        odometry.publish(report)
        odometry.fast.follow(frontend.extrapolator())
        integrity = report.integrity
        if integrity.usable and self._input.inbox.is_behind:
            integrity = replace(integrity, usable=False, reason=_CATCHING_UP)
        self._integrity.publish(stamp_ns, integrity, bool(report.pose and report.pose.metric))
        self._obstacles.offer(shot, frontend.odom.base_from_camera, frontend.odom.mounted)
        if (tracking := report.tracking).state is TrackingState.TRACKING:
            self._tracked += 1
            self._latency += _SMOOTHING * (time.monotonic() - shot.arrived_at - self._latency)
        if tracking.notice:
            self._notice = tracking.notice
            self._health.warn("notice", tracking.notice)
        header = conversions.header(stamp_ns, shot.frame_id)
        self._previews.show_tracking(tracking, shot.frame.image, header)
        self._report_state(tracking.state)

    def _adopt(self, keyframe: Keyframe, message: msg.SensedKeyframe, epoch: int) -> None:
        self._unbuilt -= 1
        self._input.inbox.release()
        if epoch != self._uplink.epoch:
            return
        if self._uplink.full:
            self._uplink.give_up()
            self._end_session("link.keyframes were waiting for the mapper, and are given up")
            return
        self._frontend.adopt(keyframe)
        self._uplink.add_keyframe(message)
        self._keyframes += 1

    def _hear(self, status: msg.MapperStatus) -> None:
        if self._uplink.hear(status):
            self._end_session("the mapper has another map")
            self._odometry.tf.withdraw_correction()

    def _hear_notes(self, message: msg.Notes) -> None:
        try:
            self._uplink.hear_notes(message)
        except InputError as error:
            self._health.error("notes", f"a message of the mapper was refused: {error}")

    @property
    def _last(self) -> Tracking:
        return self._frontend.report.tracking

    def _relocate(self, map_from_base: Sim3) -> None:
        camera, mount = self._frontend.report.pose, self._frontend.odom.base_from_camera
        believed = camera.pose @ mount.inverse() if camera else None
        if not self._initial_pose.take(map_from_base, believed):
            self.get_logger().info("the initial pose agrees with the tracked one, which is kept")
            return
        self.get_logger().info("the initial pose is taken as a hint")
        self._odometry.tf.withdraw_correction()
        if self._frontend.tracker:
            self._end_session("an initial pose was given")

    def _correct(self, message: msg.Correction) -> None:
        if self._uplink.takes_back(message):
            self._odometry.tf.withdraw_correction()
        if not self._uplink.acknowledge(message):
            return
        try:
            self._frontend.correct(self._uplink.notes.applied(conversions.correction_from(message)))
        except InputError as error:
            self._health.error("correction", f"a correction was refused: {error}")

    def _end_session(self, reason: str) -> None:
        self._health.warn("session", f"tracking starts afresh: {reason}")
        self._frontend.end_session()
        self._withdraw(f"tracking starts afresh: {reason}")

    def _withdraw(self, reason: str) -> None:
        self._odometry.fast.follow(None)
        self._integrity.withdraw(reason)

    def _publish_status(self) -> None:
        status = msg.TrackerStatus(
            header=self._last_header,
            state=getattr(msg.TrackerStatus, self._state().upper()),
            metric=self._frontend.metric,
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
        state = TrackingState.LOST if self._frontend.report.lost_in_map else self._last.state
        return "paused" if self._paused else state.value

    def _report_state(self, state: TrackingState) -> None:
        if state is TrackingState.LOST:
            self._health.warn(
                "state", "tracking is lost; go back to a mapped place, slowly and in good light"
            )
        elif (report := self._frontend.report).lost_in_map:
            self._health.warn("state", f"the place in the map is lost: {report.integrity.reason}")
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
        if (why := self._frontend.why_no_odometry) and self._last.state is TrackingState.TRACKING:
            self._health.warn("odometry", f"there is no odometry yet: {why}")
        else:
            self._health.clear("odometry")
        if (tracker := self._frontend.tracker) and (fault := tracker.estimator.imu_fault):
            self._health.warn("IMU fault", f"the IMU is not used: {fault}")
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
                "metric": self._frontend.metric,
                "in_map": self._last.map_from_camera is not None,
                "usable": self._integrity.latest.usable,
                "position_bound": self._integrity.latest.position_bound,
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
