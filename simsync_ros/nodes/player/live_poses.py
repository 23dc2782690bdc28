"""The poses that a robot would have steered by."""

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped

from simsync_ros.geometry import Sim3
from simsync_ros.io.formats.trajectory import Trajectory
from simsync_ros.nodes.common import conversions


class LivePoses:
    """The first message of `simsync/pose` for each stamp, as a pose of the camera.

    The ROS map is the solver's, moved by the mount. Only that is undone, so if the map is levelled
    on the way, the poses jump as they did for the robot.
    """

    def __init__(self, base_from_camera: Sim3) -> None:
        self._mount = base_from_camera
        self._map_from_base: dict[int, Sim3] = {}

    def add(self, message: PoseWithCovarianceStamped) -> None:
        """Take a message."""
        stamp_ns = conversions.stamp_of(message.header.stamp)
        self._map_from_base.setdefault(stamp_ns, conversions.pose_from(message.pose.pose))

    def trajectory(self) -> Trajectory:
        """All so far, in the order of their arrival."""
        heard, mount = self._map_from_base.copy(), self._mount
        poses = [mount.inverse() @ pose @ mount for pose in heard.values()]
        return Trajectory(
            np.array(list(heard), np.int64),
            np.reshape([pose.rotation for pose in poses], (-1, 3, 3)),
            np.reshape([pose.translation for pose in poses], (-1, 3)),
        )
