"""Poses and twists with their covariances, as ROS messages."""

import numpy as np
from geometry_msgs.msg import PoseWithCovariance
from nav_msgs.msg import Odometry

from simsync_ros.arrays import Array
from simsync_ros.frontend.estimator.filter import UNKNOWN_SPEED
from simsync_ros.frontend.estimator.motion import Motion
from simsync_ros.geometry import Sim3
from simsync_ros.nodes.common.conversions import header, pose_message, vector_message

IGNORED = 1e6  # a variance for which a filter leaves the value out


def odometry_message(base: Motion, odom_frame: str, base_frame: str) -> Odometry:
    """The base's motion. A twist that nothing has measured yet is to be ignored."""
    message = Odometry(
        header=header(base.stamp_ns, odom_frame),
        child_frame_id=base_frame,
        pose=pose_with_covariance(base.pose, base.covariance, base.metric),
    )
    twist, spread = message.twist, base.twist_covariance
    twist.twist.linear, twist.twist.angular = map(vector_message, base.twist.reshape(2, 3))
    is_unknown = spread.diagonal().min() > UNKNOWN_SPEED**2 / 2
    twist.covariance = _row_by_row(IGNORED * np.eye(6) if is_unknown else spread, base.metric)
    return message


def pose_with_covariance(pose: Sim3, covariance: Array, metric: bool) -> PoseWithCovariance:
    """Lengths of unknown scale are to be ignored."""
    return PoseWithCovariance(
        pose=pose_message(pose.translation, pose.quaternion),
        covariance=_row_by_row(covariance, metric),
    )


def _row_by_row(covariance: Array, metric: bool) -> Array:
    covariance = (covariance + covariance.T) / 2
    if not metric:
        covariance[:3], covariance[:, :3] = 0, 0
        covariance[:3, :3] = IGNORED * np.eye(3)
    return covariance.ravel()
