"""The tracker's camera poses as the odometry and TF of a robot, after REP 103 and REP 105."""

import time
from collections import deque

import cv2
import numpy as np
from nav_msgs.msg import Odometry
from tf2_msgs.msg import TFMessage

from simsync_ros.errors import InputError
from simsync_ros.geometry import Sim3
from simsync_ros.nodes.common import topics
from simsync_ros.nodes.common.axes import BODY_FROM_OPTICAL
from simsync_ros.nodes.common.conversions import (
    NANOSECONDS,
    header,
    pose_message,
    stamp_of,
    tf_message,
    vector_message,
)
from simsync_ros.nodes.common.health import Health
from simsync_ros.nodes.common.runtime import SimsyncNode
from simsync_ros.nodes.tracker.transforms import TransformTree

# Nominal, as the tracker estimates none; but a filter would take zero for perfection. Lengths of
# unknown scale get a variance so large that they are ignored.
_LENGTH_VARIANCE = {True: 1e-4, False: 1e6}
_ANGLE_VARIANCE = 1e-4
_OWN_STAMPS = 1000
_STEEP = 0.9  # sine of the elevation above which a camera is taken to face the ceiling


class OdometryOutput:
    """Driven by the tracking thread, but for its TF callbacks."""

    def __init__(self, node: SimsyncNode, health: Health) -> None:
        self.base_from_camera = BODY_FROM_OPTICAL
        self.mounted = False  # whether TF gave that
        self._frames, self._timeout = node.settings.frames, node.settings.input.timeout
        self._health = health
        self._odom_from_session: Sim3 | None = None
        self._odom_from_base = Sim3()
        self._stamp_ns: int | None = None
        self._missing_since: dict[str, float] = {}
        self._own_stamps: deque[int] = deque(maxlen=_OWN_STAMPS)
        self._tree = TransformTree()
        self._odometry = topics.ODOMETRY.publisher(node)
        self._tf = topics.TF.publisher(node)
        topics.TF.subscribe(node, self._on_tf)
        topics.TF_STATIC.subscribe(node, self._tree.add_static)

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
        if not self.mounted and self._odom_from_session is not None:
            # One jump is better than an odom frame that leans for good.
            self._odom_from_session = self._odom_from_session @ BODY_FROM_OPTICAL.inverse() @ mount
            self._stamp_ns = None
        self.base_from_camera, self.mounted = mount, True

    def publish(
        self, stamp_ns: int, session_from_camera: Sim3, map_from_camera: Sim3 | None, metric: bool
    ) -> None:
        """Publish one tracked frame."""
        frames, camera_from_base = self._frames, self.base_from_camera.inverse()
        session_from_base = session_from_camera.rigid() @ camera_from_base
        if self._odom_from_session is None:
            self._odom_from_session = self._odom_from_base @ session_from_base.inverse()
        odom_from_base = self._odom_from_session @ session_from_base
        self._odometry.publish(self._message(stamp_ns, odom_from_base, metric))
        self._odom_from_base, self._stamp_ns = odom_from_base, stamp_ns

        transforms = []
        if frames.publish_odom:
            self._own_stamps.append(stamp_ns)
            transforms.append(tf_message(stamp_ns, frames.odom, frames.base, odom_from_base))
        if frames.publish_map and map_from_camera is not None:
            in_tf = odom_from_base if frames.publish_odom else self._robots_own(stamp_ns, metric)
            if in_tf is not None:
                map_from_odom = map_from_camera.rigid() @ camera_from_base @ in_tf.inverse()
                ahead_ns = stamp_ns + round(frames.map_lead * NANOSECONDS)
                transforms.append(tf_message(ahead_ns, frames.map, frames.odom, map_from_odom))
        if transforms:
            self._tf.publish(TFMessage(transforms=transforms))

    def _message(self, stamp_ns: int, odom_from_base: Sim3, metric: bool) -> Odometry:
        message = Odometry(
            header=header(stamp_ns, self._frames.odom), child_frame_id=self._frames.base
        )
        message.pose.pose = pose_message(odom_from_base.translation, odom_from_base.quaternion)
        variances = np.repeat([_LENGTH_VARIANCE[metric], _ANGLE_VARIANCE], 3)
        message.pose.covariance = np.diag(variances).ravel()
        if self._stamp_ns is None:
            message.twist.covariance = np.eye(6).ravel() * _LENGTH_VARIANCE[False]
            return message
        seconds = (stamp_ns - self._stamp_ns) / NANOSECONDS
        backwards = odom_from_base.inverse() @ self._odom_from_base
        turn = cv2.Rodrigues(backwards.rotation)[0].ravel()
        message.twist.twist.linear = vector_message(-backwards.translation / seconds)
        message.twist.twist.angular = vector_message(-turn / seconds)
        message.twist.covariance = np.diag(variances * 100).ravel()
        return message

    def _robots_own(self, stamp_ns: int, metric: bool) -> Sim3 | None:
        frames = self._frames
        if not metric:
            self._health.warn(
                "scale",
                "the robot's odometry is in metres and the map is not, so map -> odom will slide; "
                "use a depth sensor or a metric network",
            )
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

    def _on_tf(self, message: TFMessage) -> None:
        frames = self._frames
        for transform in message.transforms:
            if not frames.publish_odom or transform.child_frame_id.lstrip("/") != frames.base:
                self._tree.add(transform)
            elif stamp_of(transform.header.stamp) not in self._own_stamps:
                self._health.warn(
                    "rival",
                    f"another node publishes {transform.header.frame_id} -> {frames.base} too; "
                    "set frames.publish_odom to false to use that",
                )
