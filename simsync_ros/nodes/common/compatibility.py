"""What differs between the rclpy of Humble and that of later releases."""

import importlib
import importlib.util
from collections.abc import Callable, Mapping
from typing import Any

# Iron renamed this module, and began to give callbacks the message's info.
_IS_HUMBLE = importlib.util.find_spec("rclpy.event_handler") is None
_events = importlib.import_module("rclpy.qos_event" if _IS_HUMBLE else "rclpy.event_handler")

PublisherEventCallbacks = _events.PublisherEventCallbacks
SubscriptionEventCallbacks = _events.SubscriptionEventCallbacks


def with_message_info(callback: Callable[[Any, Mapping[str, Any]], None]) -> Callable[..., None]:
    """A subscription's callback for one that takes a message and its info, empty on Humble."""
    return (lambda message: callback(message, {})) if _IS_HUMBLE else callback
