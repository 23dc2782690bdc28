"""From the solver's optical frame to the robot's map, whose z is up."""

import threading

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.geometry import Sim3
from simsync_ros.geometry.axes import BODY_FROM_OPTICAL, levelling
from simsync_ros.geometry.rotations import rotation_angle

_LEVEL_ENOUGH = np.radians(0.2)


class Upright:
    """The mount of the camera that began the map, levelled once up is measured.

    The mapping thread sets the mount and the solving thread levels, so both go through a lock.
    """

    def __init__(self, mount: Sim3 | None) -> None:
        self.mount = mount
        self.map_from_solver = mount or BODY_FROM_OPTICAL  # replaced, and never changed
        self._lock = threading.Lock()

    def set_mount(self, mount: Sim3 | None) -> None:
        """Another camera now defines the solver's frame."""
        with self._lock:
            self.mount, self.map_from_solver = mount, mount or BODY_FROM_OPTICAL

    def level(self, up: Array, mount: Sim3 | None) -> None:
        """Turn the map the shortest way until its z is up, unless `mount` has been superseded."""
        with self._lock:
            turn = levelling(self.map_from_solver.rotation @ up)
            if mount is self.mount and rotation_angle(turn.rotation) > _LEVEL_ENOUGH:
                self.map_from_solver = turn @ self.map_from_solver
