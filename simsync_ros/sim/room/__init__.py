"""Rendered scenes with exact depth and poses, for the demo and for tests.

The world's z axis points up, its origin is the middle of the floor, and its unit is the metre.
"""

from pathlib import Path

from simsync_ros.sim.room.footage import Footage, pinhole
from simsync_ros.sim.room.layouts import outdoors, ramp, room
from simsync_ros.sim.room.paths import bend, look, look_around, loop, spin, still
from simsync_ros.sim.room.scene import Scene

# A depth network that knows `room` and nothing else. tools/train_demo_depth.py makes it.
DEMO_MODEL = Path(__file__).with_name("demo_depth.onnx")

__all__ = [
    "DEMO_MODEL",
    "Footage",
    "Scene",
    "bend",
    "look",
    "look_around",
    "loop",
    "outdoors",
    "pinhole",
    "ramp",
    "room",
    "spin",
    "still",
]
