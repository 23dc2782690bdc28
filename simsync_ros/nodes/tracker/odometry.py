"""The tracker's camera poses as the odometry and TF of a robot, after REP 103 and REP 105."""

import os
import time

import cv2
import numpy as np
from geometry_msgs.msg import PoseWithCovariance, PoseWithCovarianceStamped
from nav_msgs.msg import Odometry

from simsync_ros.arrays import Array
from simsync_ros.errors import InputError
from simsync_ros.geometry import Sim3
from simsync_ros.geometry.axes import BODY_FROM_OPTICAL
from simsync_ros.nodes.common import topics
from simsync_ros.nodes.common.conversions import NANOSECONDS, header, pose_message, vector_message
from simsync_ros.nodes.common.health import Health
from simsync_ros.nodes.common.processes import home_folder
from simsync_ros.nodes.common.runtime import SimsyncNode
from simsync_ros.nodes.tracker import uncertainty
from simsync_ros.nodes.tracker.broadcast import Broadcast
from simsync_ros.nodes.tracker.last_pose import LastPose
from simsync_ros.nodes.tracker.sensors.transforms import TransformTree
from simsync_ros.vision.records import Tracking

_STEEP = 0.9  # sine of the elevation above which a camera is taken to face the ceiling


class OdometryOutput:
    """Driven by the tracking thread."""

    def __init__(self, node: SimsyncNode, tree: TransformTree, health: Health) -> None:
        self.base_from_camera = BODY_FROM_OPTICAL
        self.mounted = False  # whether that is known, and not assumed
        self.tf = Broadcast(node, tree, health)
        self._frames, self._timeout = node.settings.frames, node.settings.input.timeout
        self._tree, self._health = tree, health
        self._odom_from_session: Sim3 | None = None
        self._odom_from_base: Sim3 | None = None
        self._covariance = uncertainty.ORIGIN  # of that pose
        self._stamp_ns: int | None = None
        self._missing_since: dict[str, float] = {}
        self._last_pose = self._open_last_pose(node) if self._frames.resume_within else None
        self._odometry = topics.ODOMETRY.publisher(node)
        self._poses = topics.POSE.publisher(node)

    def begin_session(self) -> None:
        """Carry odometry on from where it is, though the tracker starts again at the identity."""
        self._odom_from_session = self._stamp_ns = None

    def find_mount(self, frame_id: str, stamp_ns: int) -> None:
        """Update `base_from_camera` from TF. The last known one stays if TF has none."""
        base, camera = self._frames.base, self._frames.camera or frame_id
        mount = self._look_up(
            base,
            camera,
            stamp_ns,
            f"so the camera is taken to {'stay put' if self.mounted else 'look level ahead'}; "
            "publish it, or set frames.base and frames.camera",
        )
        if mount is None:
            return
        if self._frames.camera_axes == "body":
            mount = mount @ BODY_FROM_OPTICAL
        elif mount.rotation[2, 2] > _STEEP and "optical" not in camera:
            self._health.warn(
                "axes",
                f"by TF, the camera {camera} faces the ceiling; if that frame has x forward and "
                "z up, set frames.camera_axes to body",
            )
        self.set_mount(mount)

    def set_mount(self, mount: Sim3) -> None:
        """Take a known `base_from_camera`."""
        if not self.mounted and self._odom_from_session is not None:
            # One jump is better than an odom frame that leans for good.
            self._odom_from_session = self._odom_from_session @ BODY_FROM_OPTICAL.inverse() @ mount
            self._stamp_ns = None
        self.base_from_camera, self.mounted = mount, True

    def publish(self, stamp_ns: int, tracking: Tracking, metric: bool) -> None:
        """Publish one tracked frame."""
        session_from_camera, map_from_camera = tracking.odom_from_camera, tracking.map_from_camera
        assert session_from_camera is not None
        camera_from_base = self.base_from_camera.inverse()
        session_from_base = session_from_camera.rigid() @ camera_from_base
        if self._odom_from_session is None:
            start = self._odom_from_base or self._recall(stamp_ns) or Sim3()
            self._odom_from_session = start @ session_from_base.inverse()
        odom_from_base = self._odom_from_session @ session_from_base
        self._remember(stamp_ns, odom_from_base)
        step = uncertainty.UNMEASURED
        if tracking.step_covariance is not None:
            step = uncertainty.in_frame(self.base_from_camera, tracking.step_covariance)
        if self._odom_from_base is not None:
            backwards = odom_from_base.inverse() @ self._odom_from_base
            self._covariance = uncertainty.in_frame(backwards, self._covariance) + step
        self._odometry.publish(self._message(stamp_ns, odom_from_base, step, metric))
        self._odom_from_base, self._stamp_ns = odom_from_base, stamp_ns

        frames, map_from_odom = self._frames, None
        if map_from_camera is not None:
            map_from_base = map_from_camera.rigid() @ camera_from_base
            if self._poses.get_subscription_count():
                pose = _with_covariance(map_from_base, step + uncertainty.UNMEASURED, metric)
                self._poses.publish(
                    PoseWithCovarianceStamped(header=header(stamp_ns, frames.map), pose=pose)
                )
            uses_robots = frames.publish_map and not frames.publish_odom
            in_tf = self._robots_own(stamp_ns, metric) if uses_robots else odom_from_base
            map_from_odom = in_tf and map_from_base @ in_tf.inverse()
        self.tf.send(stamp_ns, odom_from_base, map_from_odom)

    def _open_last_pose(self, node: SimsyncNode) -> LastPose | None:
        domain = os.environ.get("ROS_DOMAIN_ID") or "0"
        owner = domain, node.get_fully_qualified_name(), self._frames.odom, self._frames.base
        try:
            return LastPose(home_folder(), " ".join(owner))
        except OSError as error:
            self._report_forgetting(error)
            return None

    def _recall(self, stamp_ns: int) -> Sim3 | None:
        within_ns = round(self._frames.resume_within * NANOSECONDS)
        return self._last_pose.recall(stamp_ns, within_ns) if self._last_pose else None

    def _remember(self, stamp_ns: int, odom_from_base: Sim3) -> None:
        try:
            if self._last_pose:
                self._last_pose.note(stamp_ns, odom_from_base)
        except OSError as error:
            self._report_forgetting(error)

    def _report_forgetting(self, error: OSError) -> None:
        self._health.warn(
            "last pose",
            f"odom will start at the origin after a restart, as its pose cannot be kept: {error}; "
            "set ROS_HOME to a writable folder, or frames.resume_within to 0",
        )

    def _message(self, stamp_ns: int, odom_from_base: Sim3, step: Array, metric: bool) -> Odometry:
        message = Odometry(
            header=header(stamp_ns, self._frames.odom),
            child_frame_id=self._frames.base,
            pose=_with_covariance(odom_from_base, self._covariance, metric),
        )
        if self._stamp_ns is None or self._odom_from_base is None:
            message.twist.covariance = np.eye(6).ravel() * uncertainty.IGNORED
            return message
        seconds = (stamp_ns - self._stamp_ns) / NANOSECONDS
        backwards = odom_from_base.inverse() @ self._odom_from_base
        turn = cv2.Rodrigues(backwards.rotation)[0].ravel()
        message.twist.twist.linear = vector_message(-backwards.translation / seconds)
        message.twist.twist.angular = vector_message(-turn / seconds)
        message.twist.covariance = uncertainty.for_message(step / seconds**2, metric)
        return message

    def _robots_own(self, stamp_ns: int, metric: bool) -> Sim3 | None:
        frames = self._frames
        if not metric:
            self._health.warn(
                "scale",
                "the robot's odometry is in metres and the map is not, so map -> odom will slide; "
                "set input.odometry and drive a metre, or use stereo or a depth sensor",
            )
        else:
            self._health.clear("scale")
        return self._look_up(
            frames.odom,
            frames.base,
            stamp_ns,
            "so map -> odom is withheld; start the robot's odometry, check that it and the "
            "camera share a clock, or set frames.publish_odom",
        )

    def _look_up(self, parent: str, child: str, stamp_ns: int, otherwise: str) -> Sim3 | None:
        subject, now = f"{parent} -> {child or '(an empty frame_id)'}", time.monotonic()
        try:
            pose = self._tree.lookup(parent, child, stamp_ns)
        except InputError as error:
            self._health.warn(subject, f"TF is wrong on the way {subject}: {error}")
            return None
        if pose is not None:
            self._missing_since.pop(subject, None)
            self._health.clear(subject)
        elif now - self._missing_since.setdefault(subject, now) > self._timeout:
            self._health.warn(subject, f"TF has no {subject} at the images' stamps, {otherwise}")
        return pose


def _with_covariance(pose: Sim3, covariance: Array, metric: bool) -> PoseWithCovariance:
    return PoseWithCovariance(
        pose=pose_message(pose.translation, pose.quaternion),
        covariance=uncertainty.for_message(uncertainty.about_fixed_axes(pose, covariance), metric),
    )
