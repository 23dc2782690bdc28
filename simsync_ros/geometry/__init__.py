"""Similarity transforms, camera models and closed-form alignment."""

from simsync_ros.geometry.alignment import DegenerateError, align
from simsync_ros.geometry.camera import Camera
from simsync_ros.geometry.sim3 import Sim3

__all__ = ["Camera", "DegenerateError", "Sim3", "align"]
