"""Stands in for the messages of `msg/` until their first use generates them."""

from typing import Any

from simsync_ros.interfaces import generated_type


def __getattr__(name: str) -> Any:
    return generated_type(__name__, name)
