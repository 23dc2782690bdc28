"""What the user should know of the sensors, though it stops nothing."""

from simsync_ros.arrays import Array
from simsync_ros.io.sensors.agreement import check_gravity
from simsync_ros.io.sensors.pictures import FRAMES_BETWEEN_LOOKS, check_picture
from simsync_ros.nodes.common.health import Health
from simsync_ros.nodes.common.runtime import SimsyncNode
from simsync_ros.vision.records import Frame
from simsync_ros.vision.sensors import Rig


class Remarks:
    """Looks at a frame now and then, on the tracking thread."""

    def __init__(self, node: SimsyncNode, health: Health) -> None:
        self._node, self._health = node, health
        self._frames = 0
        self._has_seen_gravity = False

    def look_at(self, frame: Frame, rig: Rig, recorded: Array) -> None:
        """Check a frame and its image as recorded, and list the unused sensors once."""
        if self._frames % FRAMES_BETWEEN_LOOKS == 0:
            check_picture(recorded, frame.image, self._health.warn)
        if frame.imu and not self._has_seen_gravity:
            self._has_seen_gravity = True
            check_gravity(rig, frame.imu.accelerations, self._health.warn)
        if self._frames == FRAMES_BETWEEN_LOOKS and (unused := self._unused()):
            self._node.get_logger().info(f"published but not used: {', '.join(unused)}")
        self._frames += 1

    def _unused(self) -> list[str]:
        node, settings = self._node, self._node.settings.input
        parameters = {
            "sensor_msgs/msg/Imu": "" if settings.imu else "input.imu",
            "nav_msgs/msg/Odometry": "" if settings.odometry else "input.odometry",
        }
        return [
            f"{name} ({parameters[kind]})"
            for name, kinds in node.get_topic_names_and_types()
            for kind in kinds
            if parameters.get(kind) and "/simsync/" not in name and node.count_publishers(name)
        ]
