"""Rendered scenes with exact depth and poses, for the demo and for tests.

The world's z axis points up, its origin is the middle of the floor, and its unit is the metre.
"""

from simsync_ros.sim.room.footage import Footage, pinhole
from simsync_ros.sim.room.layouts import outdoors, room
from simsync_ros.sim.room.paths import look, loop, spin, still
from simsync_ros.sim.room.scene import Scene

__all__ = ["Footage", "Scene", "look", "loop", "outdoors", "pinhole", "room", "spin", "still"]
