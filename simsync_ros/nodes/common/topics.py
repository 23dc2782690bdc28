"""Each topic's name, type and QoS, stated once for its publishers and its subscribers."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import PoseStamped, PoseWithCovarianceStamped
from nav_msgs.msg import OccupancyGrid, Odometry, Path
from rclpy.callback_groups import CallbackGroup
from rclpy.duration import Duration
from rclpy.node import Node
from rclpy.publisher import Publisher
from rclpy.qos import DurabilityPolicy, QoSProfile
from sensor_msgs.msg import CameraInfo, Image, PointCloud2
from tf2_msgs.msg import TFMessage
from visualization_msgs.msg import MarkerArray

from simsync_ros import msg
from simsync_ros.nodes.common.compatibility import (
    PublisherEventCallbacks,
    SubscriptionEventCallbacks,
)

_DELIVERY = Duration(seconds=2)


@dataclass(frozen=True)
class Topic:
    """A reliable topic. A latched one keeps its last messages for late subscribers.

    QoS events are left out, since rclpy walks through all their handlers for every message.
    """

    name: str
    kind: Any
    depth: int
    latched: bool = False

    def of(self, robot: str) -> "Topic":
        """The same in a robot's namespace, which is the node's own if the name is empty."""
        return replace(self, name=f"{robot}/{self.name}") if robot else self

    def publisher(self, node: Node) -> Publisher:
        """Advertise it."""
        events = PublisherEventCallbacks(use_default_callbacks=False)
        return node.create_publisher(self.kind, self.name, self._qos(), event_callbacks=events)

    def subscribe(
        self, node: Node, callback: Callable[[Any], None], group: CallbackGroup | None = None
    ) -> None:
        """Listen to it for the rest of the node's life."""
        events = SubscriptionEventCallbacks(use_default_callbacks=False)
        node.create_subscription(
            self.kind,
            self.name,
            callback,
            self._qos(),
            callback_group=group,
            event_callbacks=events,
        )

    def _qos(self) -> QoSProfile:
        durability = DurabilityPolicy.TRANSIENT_LOCAL if self.latched else DurabilityPolicy.VOLATILE
        return QoSProfile(depth=self.depth, durability=durability)


def deliver(*publishers: Publisher) -> None:
    """Wait a moment for subscribers, which drop what reaches them after its publisher has left."""
    for publisher in publishers:
        with suppress(RuntimeError):  # not every middleware can wait
            publisher.wait_for_all_acked(_DELIVERY)


IMAGE = Topic("image", Image, 10)
CAMERA_INFO = Topic("camera_info", CameraInfo, 10)
DEPTH = Topic("depth", Image, 10)
INITIAL_POSE = Topic("initialpose", PoseWithCovarianceStamped, 1)

ODOMETRY = Topic("simsync/odometry", Odometry, 100)
FAST_ODOMETRY = Topic("simsync/fast_odometry", Odometry, 100)
INTEGRITY = Topic("simsync/integrity", msg.Integrity, 100)
POSE = Topic("simsync/pose", PoseWithCovarianceStamped, 100)
TRACKER_STATUS = Topic("simsync/tracker_status", msg.TrackerStatus, 10)
KEYPOINTS_IMAGE = Topic("simsync/keypoints_image", Image, 1)
DEPTH_IMAGE = Topic("simsync/depth_image", Image, 1)
OBSTACLES = Topic("simsync/obstacles", PointCloud2, 1)
OBSTACLES_ABOVE_FLOOR = Topic("simsync/obstacles_above_floor", PointCloud2, 1)

KEYFRAME = Topic("simsync/keyframe", msg.Keyframe, 2)
SENSED_KEYFRAME = Topic("simsync/sensed_keyframe", msg.SensedKeyframe, 2)
FRAMES = Topic("simsync/frames", msg.TrackedFrames, 2)
HINT = Topic("simsync/hint", PoseStamped, 1, latched=True)
GUESSED_CAMERA = Topic("simsync/guessed_camera", CameraInfo, 1, latched=True)
ESTIMATED_CAMERA = Topic("simsync/estimated_camera", CameraInfo, 1, latched=True)
CORRECTION = Topic("simsync/correction", msg.Correction, 2)
NOTES = Topic("simsync/notes", msg.Notes, 2)
TRACKER_NOTES = Topic("simsync/tracker_notes", msg.Notes, 1, latched=True)
MAPPER_STATUS = Topic("simsync/mapper_status", msg.MapperStatus, 1)

PATH = Topic("simsync/path", Path, 1, latched=True)
CLOUD = Topic("simsync/cloud", PointCloud2, 1, latched=True)
GRAPH = Topic("simsync/graph", MarkerArray, 1, latched=True)
QUALITY = Topic("simsync/quality", msg.Quality, 1, latched=True)
GRID = Topic("map", OccupancyGrid, 1, latched=True)
PRIVATE_GRID = Topic("simsync/map", OccupancyGrid, 1, latched=True)
CERTIFICATE = Topic("simsync/certificate", msg.Certificate, 1, latched=True)

DIAGNOSTICS = Topic("/diagnostics", DiagnosticArray, 10)
TF = Topic("/tf", TFMessage, 100)
TF_STATIC = Topic("/tf_static", TFMessage, 100, latched=True)

EXPORT_SERVICE = "simsync/export"
PAUSE_SERVICE = "simsync/pause"
RESUME_SERVICE = "simsync/resume"
