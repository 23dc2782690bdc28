"""From the first keyframe's optical frame to the robot's map, whose z is up."""

import threading
from enum import Enum

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.geometry import Sim3
from simsync_ros.geometry.axes import BODY_FROM_OPTICAL, levelling
from simsync_ros.geometry.rotations import rotation_angle
from simsync_ros.vision.preintegration import GRAVITY
from simsync_ros.vision.sensors import Readings

_LEVEL_ENOUGH = np.radians(0.2)
_ROUGH_TILTS = np.radians([2, 45])  # less may be the accelerometer's bias, and more its axes
_ROUGH_GRAVITY = 0.2  # share by which the mean reading may miss it
_ROUGH_NS = 2 * 10**8


class Basis(Enum):
    """What fixes the map's frame. The values are stored."""

    CAMERA, MOUNT, GRAVITY, MARKERS, ORIGIN = "camera", "mount", "gravity", "markers", "origin"

    @property
    def is_site(self) -> bool:
        """Whether the user has chosen the frame."""
        return self in (Basis.MARKERS, Basis.ORIGIN)


class Upright:
    """The mount of the camera that began the map, levelled once up is measured.

    Markers or the user may put another frame in its place. A frame that is `held` follows neither
    the mount nor up any more. The mapping thread and the solving thread both change it.
    """

    def __init__(self) -> None:
        self.mount: Sim3 | None = None
        self.map_from_reference = BODY_FROM_OPTICAL  # replaced, and never changed
        self.basis, self.held = Basis.CAMERA, False
        self._first: int | None = None
        self._up: Array | None = None
        self._lock = threading.Lock()

    def follow(self, first: int, mount: Sim3 | None, readings: Readings | None, pose: Sim3) -> None:
        """Name the first keyframe, with its mount if that is known, its readings and its pose."""
        with self._lock:
            if first == self._first and (mount is None or mount is self.mount):
                return
            is_same, self._first, self.mount = self._first in (None, first), first, mount
            if self.held or (is_same and self.basis.is_site):
                return
            self.map_from_reference = mount or BODY_FROM_OPTICAL
            # With an IMU the frame is not final before up has been measured.
            self.basis = Basis.MOUNT if mount and not (readings and readings.imu) else Basis.CAMERA
            self._up = self._up if is_same else None
            if self._up is not None:
                self._level(self._up)
            elif (felt := _felt_up(readings)) is not None:
                turn = levelling(self.map_from_reference.rotation @ pose.rotation @ felt)
                if _ROUGH_TILTS[0] < rotation_angle(turn.rotation) < _ROUGH_TILTS[1]:
                    self.map_from_reference = turn @ self.map_from_reference

    def level(self, up: Array, first: int) -> None:
        """Turn the map the shortest way until its z is up, unless `first` has been superseded."""
        with self._lock:
            if self._first in (None, first) and not self.held and not self.basis.is_site:
                self._level(up)

    def set(self, map_from_reference: Sim3, basis: Basis, held: bool) -> None:
        """Take a frame as it is given."""
        with self._lock:
            self.map_from_reference, self.basis, self.held = map_from_reference, basis, held

    def _level(self, up: Array) -> None:
        self._up, self.basis = up, Basis.GRAVITY
        turn = levelling(self.map_from_reference.rotation @ up)
        if rotation_angle(turn.rotation) > _LEVEL_ENOUGH:
            self.map_from_reference = turn @ self.map_from_reference


def _felt_up(readings: Readings | None) -> Array | None:
    """Up in the camera by the last readings, if the camera was not accelerating much."""
    if readings is None or readings.imu is None or readings.samples is None:
        return None
    if not len(stamps_ns := readings.samples.stamps_ns):
        return None
    mean = readings.samples.accelerations[stamps_ns >= stamps_ns[-1] - _ROUGH_NS].mean(axis=0)
    if not abs(np.linalg.norm(mean) / GRAVITY - 1) < _ROUGH_GRAVITY:
        return None
    return readings.imu.camera_from_imu.rotation @ mean / np.linalg.norm(mean)
