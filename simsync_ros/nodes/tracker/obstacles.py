"""The present measured depth for costmaps, worked out only while someone listens."""

import numpy as np
from sensor_msgs.msg import PointCloud2, PointField
from std_msgs.msg import Header

from simsync_ros.arrays import Array
from simsync_ros.geometry import Sim3
from simsync_ros.geometry.axes import BODY_FROM_OPTICAL
from simsync_ros.nodes.common import topics
from simsync_ros.nodes.common.conversions import header, packed
from simsync_ros.nodes.common.runtime import SimsyncNode
from simsync_ros.nodes.common.worker import Worker
from simsync_ros.nodes.tracker.sensors.camera_input import Shot
from simsync_ros.vision.depth.live_cloud import LiveCloud

_SHORTEST_PERIOD_NS = 90_000_000  # every frame at 10 Hz, in spite of jitter


class Obstacles:
    """Has a thread of its own, since matching a stereo pair would hold up tracking."""

    def __init__(self, node: SimsyncNode) -> None:
        self.worker, self._settings = Worker("obstacles"), node.settings
        self._all = topics.OBSTACLES.publisher(node)
        self._above_floor = topics.OBSTACLES_ABOVE_FLOOR.publisher(node)
        self._cloud: LiveCloud | None = None
        self._last_ns, self._busy = 0, False

    def offer(self, shot: Shot, base_from_camera: Sim3, mounted: bool) -> None:
        """Publish a frame's depth, if it has any and it is time. `mounted` is false for a guess."""
        frame = shot.frame
        is_measured = frame.depth is not None or (shot.rig.right and frame.right is not None)
        if (
            not is_measured
            or self._busy
            or 0 <= frame.stamp_ns - self._last_ns < _SHORTEST_PERIOD_NS
        ):
            return
        if self._all.get_subscription_count() or self._above_floor.get_subscription_count():
            self._last_ns, self._busy = frame.stamp_ns, True
            self.worker.submit(self._publish, shot, base_from_camera, mounted)

    def _publish(self, shot: Shot, base_from_camera: Sim3, mounted: bool) -> None:
        frames, grid = self._settings.frames, self._settings.grid
        if self._cloud is None or not self._cloud.fits(shot.rig):
            self._cloud = LiveCloud(shot.rig, grid)
        points = self._cloud.points(shot.frame)
        in_base = base_from_camera.apply(points)
        # A costmap traces rays from the frame's origin, so it is the camera's if TF has that.
        name = (frames.camera or shot.frame_id).lstrip("/")
        if self._settings.input.mount or not mounted:
            name, points = frames.base, in_base
        elif frames.camera_axes == "body":
            points = BODY_FROM_OPTICAL.apply(points)
        of, heights = header(shot.frame.stamp_ns, name), in_base[:, 2]
        in_the_way = (heights > grid.min_height) & (heights < grid.max_height)
        self._busy = False
        self._all.publish(_message(points, of))
        self._above_floor.publish(_message(points[in_the_way], of))


def _message(points: Array, of: Header) -> PointCloud2:
    return PointCloud2(
        header=of,
        height=1,
        width=len(points),
        fields=[
            PointField(name=name, offset=4 * place, datatype=PointField.FLOAT32, count=1)
            for place, name in enumerate("xyz")
        ],
        point_step=12,
        row_step=12 * len(points),
        data=packed(points.astype("<f4").ravel().view(np.uint8), np.uint8),
        is_dense=True,
    )
