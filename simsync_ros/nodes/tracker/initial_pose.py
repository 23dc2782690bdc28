"""A user's word on where the robot is, passed on to the mapper with the next new segment."""

from collections.abc import Callable

import numpy as np
from geometry_msgs.msg import PoseStamped, PoseWithCovarianceStamped

from simsync_ros.errors import InputError
from simsync_ros.geometry import Sim3
from simsync_ros.geometry.rotations import rotation_angle
from simsync_ros.nodes.common import topics
from simsync_ros.nodes.common.conversions import header, pose_from, pose_message
from simsync_ros.nodes.common.health import Health
from simsync_ros.nodes.common.runtime import SimsyncNode

_NEAR, _NEAR_ANGLE = 1.0, np.radians(30)  # about what a click in RViz is good to


class InitialPose:
    """Driven by the tracking thread, to which `on_pose` has to hand each `map_from_base`."""

    def __init__(self, node: SimsyncNode, health: Health, on_pose: Callable[[Sim3], None]) -> None:
        self._frame, self._health, self._on_pose = node.settings.frames.map, health, on_pose
        self._waiting: Sim3 | None = None
        self._hints = topics.HINT.publisher(node)
        topics.INITIAL_POSE.subscribe(node, self._receive)

    def take(self, map_from_base: Sim3, believed: Sim3 | None) -> bool:
        """Keep a pose for the next segment, unless it agrees with the tracker's. Says if it did."""
        if believed is not None:
            gap = believed.inverse() @ map_from_base
            if (
                np.linalg.norm(gap.translation) < _NEAR
                and rotation_angle(gap.rotation) < _NEAR_ANGLE
            ):
                return False
        self._waiting = map_from_base
        return True

    def pass_on(self, stamp_ns: int, base_from_camera: Sim3) -> None:
        """Tell the mapper where the keyframe with this stamp, a segment's first, is said to be."""
        if self._waiting is not None:
            camera, self._waiting = self._waiting @ base_from_camera, None
            pose = pose_message(camera.translation, camera.quaternion)
            self._hints.publish(PoseStamped(header=header(stamp_ns, self._frame), pose=pose))

    def _receive(self, message: PoseWithCovarianceStamped) -> None:
        frame = message.header.frame_id.lstrip("/")
        try:
            if frame != self._frame:
                raise InputError(
                    f"it is in the frame {frame!r}; give it in {self._frame!r}, which in RViz has "
                    "to be the fixed frame"
                )
            self._on_pose(pose_from(message.pose.pose))
        except InputError as error:
            self._health.warn("initial pose", f"an initial pose was refused: {error}")
