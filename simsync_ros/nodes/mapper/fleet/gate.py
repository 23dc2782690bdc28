"""Leaving a flood of messages in the middleware, where it costs the mapper's threads nothing."""

from collections.abc import Callable
from typing import Any

from rclpy.callback_groups import CallbackGroup

_ALLOWANCE = 50  # messages between two renewals; far more than a tracker sends


class Gate(CallbackGroup):
    """Its subscriptions are read only while there is room, and only so many times.

    Meanwhile DDS keeps their latest messages and drops the rest.
    """

    def __init__(self, has_room: Callable[[], bool] = lambda: True) -> None:
        super().__init__()
        self._has_room = has_room
        self._taken = 0

    @property
    def is_open(self) -> bool:
        """Whether a message would be read now."""
        return self._taken < _ALLOWANCE and self._has_room()

    def renew(self) -> None:
        """Start a new allowance."""
        self._taken = 0

    def can_execute(self, entity: Any) -> bool:
        return self.is_open

    def beginning_execution(self, entity: Any) -> bool:
        self._taken += 1
        return True

    def ending_execution(self, entity: Any) -> None:
        pass
