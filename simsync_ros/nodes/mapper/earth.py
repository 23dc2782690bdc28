"""Satellite fixes in, and earth -> map out."""

from dataclasses import replace

from rclpy.publisher import Publisher
from rclpy.qos import QoSProfile, ReliabilityPolicy
from sensor_msgs.msg import NavSatFix
from tf2_msgs.msg import TFMessage

from simsync_ros.geometry.earth import ecef_from_enu
from simsync_ros.io.sensors.gnss import fix_in, parse_antenna
from simsync_ros.mapping.result import MapResult
from simsync_ros.nodes.common import conversions, health, topics
from simsync_ros.nodes.common.fixes import fix_topic
from simsync_ros.nodes.common.runtime import SimsyncNode
from simsync_ros.nodes.common.worker import Worker
from simsync_ros.nodes.mapper.map_in_use import MapInUse
from simsync_ros.vision.sensors import Fix

_EARTH = "earth"  # REP 105


class Earth:
    """A saved map that has fixes is placed on Earth without a receiver too."""

    def __init__(self, node: SimsyncNode, in_use: MapInUse, mapping: Worker) -> None:
        self._node, self._in_use, self._mapping = node, in_use, mapping
        self._antenna = parse_antenna(node.settings.input.antenna)
        self._publisher: Publisher | None = None
        self._shown: MapResult | None = None
        self._why_not = ""
        if name := node.settings.input.gnss:
            topic = fix_topic(name)
            qos = QoSProfile(depth=topic.depth, reliability=ReliabilityPolicy.BEST_EFFORT)
            node.create_subscription(topic.kind, topic.name, self._on_fix, qos)
        node.every(health.PERIOD, self._publish)

    def _on_fix(self, message: NavSatFix) -> None:
        offset_ns = round(self._node.settings.input.gnss_offset * conversions.NANOSECONDS)
        if fix := fix_in(message, conversions.stamp_of(message.header.stamp) + offset_ns):
            if self._antenna is not None:
                fix = replace(fix, antenna=tuple(self._antenna.tolist()))
            self._mapping.submit(self._add, fix)

    def _add(self, fix: Fix) -> None:
        opened = self._in_use.map
        if not opened.localize_only and opened.mapper.state.world.add_fixes([fix]):
            opened.unsaved = True

    def _publish(self) -> None:
        result, frames = self._in_use.map.result, self._node.settings.frames
        if result is None or result is self._shown:
            return
        self._shown, anchor = result, result.anchor
        if anchor.why_not and anchor.why_not != self._why_not:
            self._node.get_logger().info(f"the map is not anchored yet: {anchor.why_not}")
        self._why_not = anchor.why_not
        if anchor.track and anchor.enu_from_solver and result.metric and frames.publish_map:
            pose = ecef_from_enu(anchor.track.datum) @ anchor.enu_from_solver
            pose = (pose @ anchor.map_from_solver.inverse()).rigid()
            self._publisher = self._publisher or topics.TF_STATIC.publisher(self._node)
            edge = conversions.tf_message(0, _EARTH, frames.map, pose)
            self._publisher.publish(TFMessage(transforms=[edge]))
