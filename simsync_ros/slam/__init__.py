"""Tracking and mapping in one process, without ROS. See docs/python.md."""

from simsync_ros.slam.api import Result, Slam, State

__all__ = ["Result", "Slam", "State"]
