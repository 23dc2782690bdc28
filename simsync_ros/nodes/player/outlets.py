"""The topics on which the player stands in for a robot's drivers."""

from collections.abc import Callable

import numpy as np
from nav_msgs.msg import Odometry
from rclpy.publisher import Publisher
from sensor_msgs.msg import Imu
from tf2_msgs.msg import TFMessage

from simsync_ros.config import SENSOR
from simsync_ros.errors import InputError
from simsync_ros.geometry import Sim3
from simsync_ros.geometry.axes import BODY_FROM_OPTICAL
from simsync_ros.io.sensors.odometry import is_tf
from simsync_ros.nodes.common import conversions, sensor_topics, topics
from simsync_ros.nodes.common.conversions import NANOSECONDS, header, vector_message
from simsync_ros.nodes.common.fixes import fix_message, fix_topic
from simsync_ros.nodes.common.runtime import SimsyncNode
from simsync_ros.vision.records import Frame
from simsync_ros.vision.sensors import ImuSamples, Rig

_CAMERA_FRAME, _RIGHT_FRAME, _IMU_FRAME = "camera_optical_frame", "right_optical_frame", "imu_link"
# Tells a paced tracker that no depth will come for this image.
_NO_DEPTH = np.zeros((1, 1), np.float32)
# Nominal: a recording's own are not kept, and zero would claim that the poses are exact.
_ODOMETRY_COVARIANCE = 1e-3 * np.eye(6).ravel()


class Outlets:
    """Publishes the rig once, and then frames.

    The sensors get back the stamps that they had before the offsets in `input`, which the tracker
    applies again.
    """

    def __init__(self, node: SimsyncNode, rig: Rig) -> None:
        self._settings = settings = node.settings
        self._node = node
        self.awaited: list[Publisher] = []  # those that the tracker must have subscribed to
        self._images, self._infos = self._open(topics.IMAGE), topics.CAMERA_INFO.publisher(node)
        self._info = conversions.camera_message(rig.camera)
        self._depths = self._open(topics.DEPTH) if settings.depth.source == SENSOR else None
        self._masks = self._open(sensor_topics.MASK) if settings.input.masks else None
        self.base_from_camera = rig.base_from_camera or BODY_FROM_OPTICAL
        fixed = [(settings.frames.base, _CAMERA_FRAME, self.base_from_camera)]
        if rig.right:
            self._rights = self._open(sensor_topics.RIGHT_IMAGE)
            self._right_infos = self._open(sensor_topics.RIGHT_INFO)
            self._right_info = conversions.camera_message(rig.right.camera)
            fixed.append((_CAMERA_FRAME, _RIGHT_FRAME, rig.right.left_from_right))
        self._is_stereo = rig.right is not None
        if rig.imu:
            self._imu = self._open(sensor_topics.IMU)
            fixed.append((_CAMERA_FRAME, _IMU_FRAME, rig.imu.camera_from_imu))
        if is_tf(settings.input.odometry):
            raise InputError("the player sends odometry on a topic; name one in input.odometry")
        if settings.input.odometry:
            self._odometry = self._open(sensor_topics.wheel_odometry(settings.input.odometry))
        if settings.input.gnss:  # for the mapper
            self._fixes = fix_topic(settings.input.gnss).publisher(node)
        edges = [conversions.tf_message(0, *edge) for edge in fixed]
        topics.TF_STATIC.publisher(node).publish(TFMessage(transforms=edges))

    def publish_beside(self, frame: Frame) -> None:
        """Publish all of a frame but its image, which should find the rest already there."""
        self._info.header = header(frame.stamp_ns, _CAMERA_FRAME)
        self._infos.publish(self._info)
        if frame.imu:
            self.publish_imu(frame.imu)
        for fix in frame.fixes:
            offset_ns = round(self._settings.input.gnss_offset * NANOSECONDS)
            self._fixes.publish(fix_message(fix, offset_ns))
        if frame.odom_from_base:
            self._publish_odometry(frame.stamp_ns, frame.odom_from_base)
        if self._depths and (frame.depth is not None or not self._settings.player.rate):
            depth = _NO_DEPTH if frame.depth is None else frame.depth
            self._depths.publish(conversions.image_message(depth, "32FC1", self._info.header))
        if self._masks:
            # An image without a mask gets a white one, so that the tracker need not wait.
            mask = np.ones(frame.image.shape[:2], bool) if frame.mask is None else frame.mask
            levels = mask.astype(np.uint8) * 255
            self._masks.publish(conversions.image_message(levels, "mono8", self._info.header))
        if self._is_stereo:
            self._right_info.header = about = header(frame.stamp_ns, _RIGHT_FRAME)
            self._right_infos.publish(self._right_info)
            if frame.right is not None:
                self._rights.publish(conversions.image_message(frame.right, "rgb8", about))

    def publish_image(self, frame: Frame) -> None:
        """Publish a frame's image."""
        about = header(frame.stamp_ns, _CAMERA_FRAME)
        self._images.publish(conversions.image_message(frame.image, "rgb8", about))

    def publish_imu(
        self, samples: ImuSamples, wait_for: Callable[[int], None] = lambda _: None
    ) -> None:
        """Publish readings, each after waiting for its stamp on the camera's clock."""
        offset_ns = round(self._settings.input.imu_offset * NANOSECONDS)
        for stamp_ns, rates, accelerations in zip(
            samples.stamps_ns.tolist(), samples.rates, samples.accelerations, strict=True
        ):
            message = Imu(
                header=header(stamp_ns - offset_ns, _IMU_FRAME),
                angular_velocity=vector_message(rates),
                linear_acceleration=vector_message(accelerations),
            )
            message.orientation_covariance[0] = -1  # as REP 145 says that there is none
            wait_for(stamp_ns)
            self._imu.publish(message)

    def _open(self, topic: topics.Topic) -> Publisher:
        self.awaited.append(topic.publisher(self._node))
        return self.awaited[-1]

    def _publish_odometry(self, stamp_ns: int, pose: Sim3) -> None:
        frames = self._settings.frames
        stamp_ns -= round(self._settings.input.odometry_offset * NANOSECONDS)
        message = Odometry(header=header(stamp_ns, frames.odom), child_frame_id=frames.base)
        message.pose.pose = conversions.pose_message(pose.translation, pose.quaternion)
        message.pose.covariance = _ODOMETRY_COVARIANCE
        self._odometry.publish(message)
