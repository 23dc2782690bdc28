"""Telling a second publisher from the trace of one that was killed."""

from typing import Any

import rclpy
from rclpy.node import Node


class LivePublishers:
    """Counts the publishers of a topic that still run. Driven by one thread.

    DDS lists a killed process until its lease ends, which takes 20 s in Fast DDS. A participant
    that is made later finds only those that answer, so one is made whenever there seem to be two.
    """

    def __init__(self, node: Node) -> None:
        self._node = node
        self._probes: dict[str, tuple[Any, set[bytes]]] = {}  # each with those listed at its start

    def count(self, topic: str) -> int:
        """A second one that runs is counted as soon as it has been discovered anew."""
        name = self._node.resolve_topic_name(topic)
        if (count := self._node.count_publishers(name)) <= 1:
            self._close(name)
            return count
        listed = self.listed(topic)
        if name not in self._probes or not listed <= self._probes[name][1]:
            self._close(name)
            self._probes[name] = self._new_probe(), listed
        return max(self._probes[name][0].count_publishers(name), 1)

    def listed(self, topic: str) -> set[bytes]:
        """The ids of those that DDS lists, whether they run or not."""
        return {bytes(one.endpoint_gid) for one in self._node.get_publishers_info_by_topic(topic)}

    def close(self) -> None:
        """Leave the network."""
        for topic in list(self._probes):
            self._close(topic)

    def _new_probe(self) -> Node:
        context = rclpy.Context()
        domain = self._node.context.get_domain_id()
        context.init(args=[], initialize_logging=False, domain_id=domain)
        return Node(
            f"_{self._node.get_name()}_probe",  # the underscore hides it from `ros2 node list`
            context=context,
            namespace=self._node.get_namespace(),
            enable_rosout=False,
            start_parameter_services=False,
        )

    def _close(self, topic: str) -> None:
        if topic in self._probes:
            probe, _ = self._probes.pop(topic)
            probe.destroy_node()
            probe.context.shutdown()
            probe.context.destroy()
