"""An executor for nodes that hear messages at camera rate."""

import inspect
from collections.abc import Callable
from typing import Any

from rclpy.executors import SingleThreadedExecutor
from rclpy.impl.implementation_singleton import rclpy_implementation
from rclpy.node import Node


class LeanExecutor:
    """Calls a node's timers and subscriptions directly, and leaves services to rclpy's executor.

    That one builds two wait sets and a coroutine for each message, which at 30 images a second
    takes a tenth of a core. This one keeps its wait set, and uses it as `rclpy.wait_for_message`
    does. The node may have no guard conditions or coroutines, and no other thread may add or
    destroy its entities.
    """

    def __init__(self, node: Node) -> None:
        self._node, self._general = node, SingleThreadedExecutor()
        self._general.add_node(node)
        self._entities: list[list[Any]] = []
        self._wait_set: Any = None
        self._arguments: list[int] = []  # how many the callback of each subscription takes

    def spin_once(self, timeout_sec: float) -> None:
        """Wait for work, and do one round of all that is ready."""
        node: Any = self._node
        kinds = node.timers, node.subscriptions, node.clients, node.services
        timers, subscriptions, clients, services = entities = [list(kind) for kind in kinds]
        if entities != self._entities:
            counts = len(subscriptions), 0, len(timers), len(clients), len(services), 0
            self._wait_set = rclpy_implementation.WaitSet(*counts, node.context.handle)
            self._arguments = [_arguments(each.callback) for each in subscriptions]
            self._entities = entities
        waits = self._wait_set
        waits.clear_entities()
        adders = waits.add_timer, waits.add_subscription, waits.add_client, waits.add_service
        for add, kind in zip(adders, entities, strict=True):
            for entity in kind:
                add(entity.handle)
        waits.wait(round(timeout_sec * 1e9))

        heard, due = waits.get_ready_entities("subscription"), waits.get_ready_entities("timer")
        asked = waits.get_ready_entities("service") or waits.get_ready_entities("client")
        for subscription, count in zip(subscriptions, self._arguments, strict=True):
            if subscription.handle.pointer in heard:
                taken = subscription.handle.take_message(subscription.msg_type, subscription.raw)
                if taken is not None:
                    subscription.callback(*taken[:count])
        for timer in timers:  # after the subscriptions, since a timer may replace one
            if timer.handle.pointer in due and timer.handle.is_timer_ready():
                timer.handle.call_timer()
                timer.callback()
        if asked:
            self._general.spin_once(0)


def _arguments(callback: Callable[..., object]) -> int:
    """The message alone if that will do, or else its info too."""
    try:
        inspect.signature(callback).bind(None)
    except TypeError:
        return 2
    return 1
