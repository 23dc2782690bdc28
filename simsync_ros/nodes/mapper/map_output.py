"""The mapper's latched topics."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from nav_msgs.msg import Path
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
from simsync_ros.results.robots import shares

_NO_MAP = "there is no map yet"


class _Outlets:
    """The topics that each robot also has in its own namespace, where its nodes look for them."""

    def __init__(self, node: SimsyncNode, robot: str) -> None:
        # A robot that localises itself has a map of its own under the usual name.
        grid = topics.GRID if node.settings.frames.publish_map else topics.PRIVATE_GRID
        self.path, self.certificate, self.quality, self.grid = (
            topic.of(robot).publisher(node)
            for topic in (topics.PATH, topics.CERTIFICATE, topics.QUALITY, grid)
        )
        self.last_grid: bytes | None = None


@dataclass(frozen=True)
class _Solved:
    """Serialised paths by namespace, and the verdicts that share their stamp."""

    paths: Mapping[str, bytes]
    certificate: msg.Certificate
    quality: msg.Quality


class MapOutput:
    """Driven by one thread, but for `serve`."""

    def __init__(self, node: SimsyncNode) -> None:
        self._node = node
        self._stamp_ns = -1
        self._header = Header()
        self._last: _Solved | None = None
        self._graph, self._cloud = topics.GRAPH.publisher(node), topics.CLOUD.publisher(node)
        self._outlets = {"": _Outlets(node, "")}  # replaced and never changed
        self._last_grid: Grid | None = None
        self._grid_message: bytes | None = None

    def serve(self, robot: str) -> None:
        """From the next publication on, publish in a robot's namespace too."""
        self._outlets = self._outlets | {robot: _Outlets(self._node, robot)}

    def publish(self, result: MapResult, upright: Sim3, robots: Mapping[int, str]) -> None:
        """Publish a new solution. `robots` names its sessions."""
        of, parts = self._new_header(), shares(result, dict(robots))
        rows = {part.name: part.keyframes for part in parts}
        rows = rows or {"": np.argsort(result.keyframe_stamps_ns, kind="stable")}
        paths = {name: map_messages.path_message(result, upright, of, rows[name]) for name in rows}
        paths[""] = Path(header=of, poses=[pose for path in paths.values() for pose in path.poses])
        self._last = _Solved(
            {name: serialize_message(path) for name, path in paths.items()},
            certificate_message(result.certificate, result.metric, of),
            map_messages.quality_message(result, of),
        )
        self.repeat()
        self._graph.publish(map_messages.graph_message(result, upright, of, parts))

    def repeat(self) -> None:
        """Publish the last path and its verdicts again, for subscribers that are not latched."""
        if last := self._last:
            for name, outlets in self._outlets.items():
                outlets.path.publish(last.paths.get(name) or Path(header=last.certificate.header))
                outlets.certificate.publish(last.certificate)
                outlets.quality.publish(last.quality)
        self._spread_grid()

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
        self._grid_message = serialize_message(map_messages.grid_message(grid, self._header))
        self._spread_grid()

    def withdraw(self) -> None:
        """Replace what is latched of a map that is no longer in use."""
        if self._last is None:
            return
        of = self._new_header()
        self._last = _Solved(
            {},
            msg.Certificate(header=of, reason=_NO_MAP, suboptimality=1.0),
            msg.Quality(header=of, reasons=[_NO_MAP], scale_deviation=math.inf),
        )
        self.publish_grid(None)
        self.repeat()
        self._last = None
        self._graph.publish(map_messages.no_graph_message(of))
        self.publish_cloud(Cloud(np.zeros((0, 3)), np.zeros((0, 3), np.uint8)), Sim3())

    def deliver(self) -> None:
        """Give subscribers a moment to receive the last messages before the node ends."""
        own = self._outlets[""]
        topics.deliver(own.certificate, own.quality, own.path, self._cloud, own.grid)

    def _spread_grid(self) -> None:
        for outlets in self._outlets.values():
            if self._grid_message and outlets.last_grid is not self._grid_message:
                outlets.last_grid = self._grid_message
                outlets.grid.publish(self._grid_message)

    def _new_header(self) -> Header:
        """Stamps pair a certificate with its path, so none is used twice running."""
        now_ns = self._node.get_clock().now().nanoseconds
        standing = 0 <= self._stamp_ns - now_ns < 1_000_000
        self._stamp_ns = self._stamp_ns + 1 if standing else now_ns
        self._header = header(self._stamp_ns, self._node.settings.frames.map)
        return self._header


def _same(grid: Grid, other: Grid) -> bool:
    return grid.origin == other.origin and np.array_equal(grid.cells, other.cells)
