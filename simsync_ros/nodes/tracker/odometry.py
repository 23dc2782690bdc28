"""The front end's reports as the odometry, pose and TF of a robot, after REP 103 and REP 105."""

import os
import time

from geometry_msgs.msg import PoseWithCovarianceStamped

from simsync_ros.errors import InputError
from simsync_ros.frontend.estimator.motion import Motion
from simsync_ros.frontend.frontend import Report
from simsync_ros.frontend.odometry import OdometryFrame
from simsync_ros.geometry import Sim3
from simsync_ros.geometry.axes import BODY_FROM_OPTICAL
from simsync_ros.nodes.common import topics
from simsync_ros.nodes.common.conversions import NANOSECONDS, header
from simsync_ros.nodes.common.health import Health
from simsync_ros.nodes.common.processes import home_folder
from simsync_ros.nodes.common.runtime import SimsyncNode
from simsync_ros.nodes.tracker.broadcast import Broadcast
from simsync_ros.nodes.tracker.fast_odometry import FastOdometry
from simsync_ros.nodes.tracker.last_pose import LastPose
from simsync_ros.nodes.tracker.motion_messages import odometry_message, pose_with_covariance
from simsync_ros.nodes.tracker.sensors.transforms import TransformTree

_STEEP = 0.9  # sine of the elevation above which a camera is taken to face the ceiling


class OdometryOutput:
    """Driven by the tracking thread."""

    def __init__(self, node: SimsyncNode, tree: TransformTree, health: Health) -> None:
        self.odom = OdometryFrame(self._recall)
        self.tf = Broadcast(node, tree, health)
        self.fast = FastOdometry(node, self.tf)
        self._frames, self._timeout = node.settings.frames, node.settings.input.timeout
        self._tree, self._health = tree, health
        self._missing_since: dict[str, float] = {}
        self._last_pose = self._open_last_pose(node) if self._frames.resume_within else None
        self._odometry = topics.ODOMETRY.publisher(node)
        self._poses = topics.POSE.publisher(node)

    def find_mount(self, frame_id: str, stamp_ns: int) -> None:
        """Update the mount from TF. The last known one stays if TF has none."""
        base, camera = self._frames.base, self._frames.camera or frame_id
        mount = self._look_up(
            base,
            camera,
            stamp_ns,
            f"so the camera is taken to {'stay put' if self.odom.mounted else 'look level ahead'}; "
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
        self.odom.set_mount(mount)

    def publish(self, report: Report) -> None:
        """Publish one frame."""
        frames, base, pose = self._frames, report.odometry, report.pose
        if report.lost_in_map:
            self.tf.withdraw_correction()
        if base is not None:
            self._remember(base.stamp_ns, base.pose)
            self._odometry.publish(odometry_message(base, frames.odom, frames.base))
        if pose is not None:
            pose = pose.of_mounted(self.odom.base_from_camera.inverse())
            if self._poses.get_subscription_count():
                stamped = PoseWithCovarianceStamped(header=header(pose.stamp_ns, frames.map))
                stamped.pose = pose_with_covariance(pose.pose, pose.covariance, pose.metric)
                self._poses.publish(stamped)
        if either := base or pose:
            is_news = base is not None and base.stamp_ns > self.fast.sent_ns
            odom_from_base = base.pose if base and is_news else None
            correction = self._correction(pose, base) if pose else None
            self.tf.send(either.stamp_ns, odom_from_base, correction)

    def _correction(self, in_map: Motion, in_odom: Motion | None) -> Sim3 | None:
        """`map_from_odom`, for the odom that is in TF."""
        in_tf = in_odom.pose if in_odom else None
        if self._frames.publish_map and not self._frames.publish_odom:
            in_tf = self._robots_own(in_map.stamp_ns, in_map.metric)
        return in_tf and in_map.pose @ in_tf.inverse()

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
