"""The mapper's latched topics."""

import math
from contextlib import suppress

import numpy as np
from nav_msgs.msg import Path
from rclpy.duration import Duration
from rclpy.serialization import serialize_message
from std_msgs.msg import Header

from simsync_ros import msg
from simsync_ros.geometry import Sim3
from simsync_ros.io.formats.occupancy import UNKNOWN, Grid
from simsync_ros.mapping.result import Cloud, MapResult
from simsync_ros.nodes.common import topics
from simsync_ros.nodes.common.conversions import certificate_message, header
from simsync_ros.nodes.common.runtime import SimsyncNode
from simsync_ros.nodes.mapper import map_messages

_NO_MAP = "there is no map yet"
_DELIVERY = Duration(seconds=2)


class MapOutput:
    """Driven by the mapping thread alone."""

    def __init__(self, node: SimsyncNode) -> None:
        self._node = node
        self._stamp_ns = -1
        self._header = Header()
        self._last: tuple[bytes, msg.Certificate, msg.Quality] | None = None
        self._path, self._certificate, self._graph, self._cloud = (
            topic.publisher(node)
            for topic in (topics.PATH, topics.CERTIFICATE, topics.GRAPH, topics.CLOUD)
        )
        self._quality = topics.QUALITY.publisher(node)
        # A robot that localises itself has a map of its own under the usual name.
        owns_map = node.settings.frames.publish_map
        self._grid = (topics.GRID if owns_map else topics.PRIVATE_GRID).publisher(node)
        self._last_grid: Grid | None = None

    def publish(self, result: MapResult, upright: Sim3) -> None:
        """Publish a new solution."""
        of = self._new_header()
        path = serialize_message(map_messages.path_message(result, upright, of))
        certificate = certificate_message(result.certificate, result.metric, of)
        self._last = path, certificate, map_messages.quality_message(result, of)
        self.repeat()
        self._graph.publish(map_messages.graph_message(result, upright, of))

    def repeat(self) -> None:
        """Publish the last path and its verdicts again, for subscribers that are not latched."""
        if self._last:
            self._path.publish(self._last[0])
            self._certificate.publish(self._last[1])
            self._quality.publish(self._last[2])

    def publish_cloud(self, cloud: Cloud, upright: Sim3) -> None:
        """Publish the cloud of the last solution."""
        self._cloud.publish(map_messages.cloud_message(cloud, upright, self._header))

    def publish_grid(self, grid: Grid | None) -> None:
        """Publish the grid if it has changed. None replaces an earlier one by an unknown cell."""
        last, self._last_grid = self._last_grid, grid
        if grid is None and last is not None:
            grid = Grid(np.full((1, 1), UNKNOWN, np.int8), last.resolution, (0.0, 0.0))
        if grid is None or (last and _same(grid, last)):
            return
        self._grid.publish(map_messages.grid_message(grid, self._header))

    def withdraw(self) -> None:
        """Replace what is latched of a map that is no longer in use."""
        if self._last is None:
            return
        self._last, of = None, self._new_header()
        self._path.publish(Path(header=of))
        self._certificate.publish(msg.Certificate(header=of, reason=_NO_MAP, suboptimality=1.0))
        self._quality.publish(msg.Quality(header=of, reasons=[_NO_MAP], scale_deviation=math.inf))
        self._graph.publish(map_messages.no_graph_message(of))
        self.publish_cloud(Cloud(np.zeros((0, 3)), np.zeros((0, 3), np.uint8)), Sim3())
        self.publish_grid(None)

    def deliver(self) -> None:
        """Give subscribers a moment to receive the last messages before the node ends."""
        for publisher in (self._certificate, self._quality, self._path, self._cloud, self._grid):
            with suppress(RuntimeError):  # not every middleware can wait
                publisher.wait_for_all_acked(_DELIVERY)

    def _new_header(self) -> Header:
        """Stamps pair a certificate with its path, so none is used twice running."""
        now_ns = self._node.get_clock().now().nanoseconds
        standing = 0 <= self._stamp_ns - now_ns < 1_000_000
        self._stamp_ns = self._stamp_ns + 1 if standing else now_ns
        self._header = header(self._stamp_ns, self._node.settings.frames.map)
        return self._header


def _same(grid: Grid, other: Grid) -> bool:
    return grid.origin == other.origin and np.array_equal(grid.cells, other.cells)
