"""Velocity commands pass while `simsync/integrity` says that the pose is usable, or become zero.

Nav2 does not do this itself: it takes the latest transform whatever its age, its docking server
bypasses the collision monitor, and on Humble it starts no monitor.
"""

import math
import time
from dataclasses import replace

from geometry_msgs.msg import Twist, TwistStamped
from rclpy.publisher import Publisher

from simsync_ros import msg
from simsync_ros.nodes.common import topics
from simsync_ros.nodes.common.nav2 import UNGATED
from simsync_ros.nodes.common.runtime import SimsyncNode, run_node
from simsync_ros.nodes.common.spinning import LeanExecutor

NAME = "simsync_gate"
_GATED = "cmd_vel"
_KINDS = {f"geometry_msgs/msg/{kind.__name__}": kind for kind in (Twist, TwistStamped)}
_SILENCE_SECONDS, _WATCH_SECONDS = 0.35, 0.05


class GateNode(SimsyncNode):
    """It says nothing while nothing commands the robot, so that a joystick can share `cmd_vel`."""

    def __init__(self) -> None:
        super().__init__(NAME)
        self._integrity, self._heard_at = msg.Integrity(), -math.inf
        self._output: Publisher | None = None
        self._passed: Twist | TwistStamped | None = None  # the command that the base still follows
        self._logged = ""
        replace(topics.INTEGRITY, depth=1).subscribe(self, self._on_integrity)
        self.every(_WATCH_SECONDS, self._watch)

    def make_executor(self) -> LeanExecutor:
        """Messages come at camera rate."""
        return LeanExecutor(self)

    def close(self) -> None:
        """Nothing would stop the robot after this."""
        if self._passed is not None:
            self._stop(self._passed, "the gate is shutting down")
        if self._output is not None:
            topics.deliver(self._output)

    def _objection(self) -> str:
        if time.monotonic() - self._heard_at > _SILENCE_SECONDS:
            return f"{topics.INTEGRITY.name} is silent"
        return "" if self._integrity.usable else self._integrity.reason or "the pose is unusable"

    def _on_integrity(self, integrity: msg.Integrity) -> None:
        self._integrity, self._heard_at = integrity, time.monotonic()

    def _watch(self) -> None:
        if self._output is None:
            self._connect()
        elif self._passed is not None and (objection := self._objection()):
            self._stop(self._passed, objection)

    def _connect(self) -> None:
        """The type is the commander's, since Nav2's differs by release and by parameter."""
        for entry in self.get_publishers_info_by_topic(self.resolve_topic_name(UNGATED)):
            if kind := _KINDS.get(entry.topic_type):
                self._output = topics.Topic(_GATED, kind, 1).publisher(self)
                topics.Topic(UNGATED, kind, 1).subscribe(self, self._on_command)
                return

    def _on_command(self, command: Twist | TwistStamped) -> None:
        assert self._output is not None
        if objection := self._objection():
            self._stop(command, objection)
            return
        self._output.publish(command)
        self._passed = command if getattr(command, "twist", command) != Twist() else None
        if self._logged:
            self.get_logger().info("the pose is usable, and the robot may go on")
            self._logged = ""

    def _stop(self, command: Twist | TwistStamped, reason: str) -> None:
        assert self._output is not None
        zero = type(command)()
        if isinstance(zero, TwistStamped):
            zero.header.stamp = self.get_clock().now().to_msg()
            zero.header.frame_id = command.header.frame_id
        self._output.publish(zero)
        self._passed = None
        if reason != self._logged:
            self.get_logger().warning(f"the robot is stopped: {reason}")
            self._logged = reason


def main() -> int:
    """Run the node."""
    return run_node(NAME, GateNode)
