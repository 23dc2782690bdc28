"""The rig that `Slam`'s arguments describe, once the first image has shown its size."""

import os
from collections.abc import Sequence
from functools import cached_property

from numpy.typing import ArrayLike

from simsync_ros.errors import InputError
from simsync_ros.io.formats.calibration import open_calibration
from simsync_ros.io.formats.calibration.stated import (
    Calibration,
    OneLens,
    Size,
    make_lens,
    pinhole_matrix,
)
from simsync_ros.io.sensors.faults import Warn
from simsync_ros.io.sensors.rig import imu_of, left_camera, right_camera
from simsync_ros.slam import arrays
from simsync_ros.vision.sensors import Imu, ImuNoise, Rig


class Rigging:
    """Checks at once what can be checked without an image."""

    def __init__(
        self,
        camera: str | os.PathLike[str] | Sequence[float],
        rectified: bool,
        camera_from_imu: ArrayLike | None,
        base_from_camera: ArrayLike | None,
        warn: Warn,
    ) -> None:
        self._intrinsics: list[float] | None = None
        if isinstance(camera, str | os.PathLike):
            self._source: Calibration = open_calibration(os.fspath(camera))
        else:
            self._intrinsics = arrays.vector(camera, "a camera (fx, fy, cx, cy)", 4)
            self._source = OneLens(make_lens(None, pinhole_matrix(*self._intrinsics)))
        self._lens, self._rectified, self._warn = self._source.left(), rectified, warn
        self._camera_from_imu, self._mount = (
            None if matrix is None else arrays.rigid(matrix, name)
            for name, matrix in (
                ("camera_from_imu", camera_from_imu),
                ("base_from_camera", base_from_camera),
            )
        )
        self.imu_offset_ns = 0  # to add to the IMU's stamps

    @cached_property
    def imu(self) -> Imu:
        """Where the IMU sits. InputError if nothing says so."""
        stated = self._source.imu()
        if self._camera_from_imu is not None:
            return Imu(self._camera_from_imu, stated.noise or ImuNoise())
        if stated.raw_from_imu is None:
            raise InputError(
                "the IMU's pose on the camera is unknown; give Slam camera_from_imu, or a "
                "calibration file that has it, such as Kalibr's camchain-imucam.yaml"
            )
        imu, delay = imu_of([self._source], self._rectified, {})
        self.imu_offset_ns = -round(delay * 1e9)
        return imu

    def require_pair(self) -> None:
        """Refuse a calibration that has no second camera."""
        if self._source.right() is None:
            raise InputError("stereo needs a calibration file of both cameras, such as Kalibr's")

    def rig(self, size: Size, right_size: Size | None, with_imu: bool) -> Rig:
        """The rig of images of these sizes."""
        lens, rectified = self._lens, self._rectified
        if self._intrinsics is not None:
            cx, cy = self._intrinsics[2:]
            if not (1 < cx < size[0] and 1 < cy < size[1]):
                raise InputError(
                    f"the principal point ({cx:g}, {cy:g}) is not inside the {size[0]}x{size[1]} "
                    "image; the camera is (fx, fy, cx, cy) in pixels"
                )
            lens = make_lens(size, pinhole_matrix(*self._intrinsics))
        return Rig(
            left_camera(lens, size, rectified, self._warn),
            right=right_size and right_camera([self._source], right_size, rectified, self._warn),
            imu=self.imu if with_imu else None,
            base_from_camera=self._mount,
        )
