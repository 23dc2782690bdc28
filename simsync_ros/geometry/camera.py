"""Camera intrinsics as ROS describes them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.errors import InputError

_COEFFICIENT_COUNTS = {
    "plumb_bob": (0, 4, 5),
    "rational_polynomial": (0, 8, 12, 14),
    "equidistant": (0, 4),
}


@dataclass(frozen=True)
class Camera:
    """Image size and intrinsics in pixels, with a lens model named as in CameraInfo."""

    width: int
    height: int
    fx: float
    fy: float
    cx: float
    cy: float
    model: str = "plumb_bob"
    distortion: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        if self.width <= 0 or self.height <= 0:
            raise InputError(f"the camera's image size is {self.width}x{self.height}")
        if not np.isfinite([self.fx, self.fy, self.cx, self.cy, *self.distortion]).all():
            raise InputError("the camera's calibration holds NaN or infinity")
        if self.fx <= 0 or self.fy <= 0:
            raise InputError(
                f"the camera is not calibrated: its focal lengths are {self.fx:g} and {self.fy:g}"
            )
        if self.model not in _COEFFICIENT_COUNTS:
            known = ", ".join(_COEFFICIENT_COUNTS)
            raise InputError(f"unknown distortion model {self.model!r}; use one of {known}")
        if len(self.distortion) not in _COEFFICIENT_COUNTS[self.model]:
            counts = " or ".join(map(str, _COEFFICIENT_COUNTS[self.model][1:]))
            raise InputError(
                f"{self.model} takes {counts} distortion coefficients, got {len(self.distortion)}"
            )

    @property
    def matrix(self) -> Array:
        """The 3x3 matrix K."""
        return np.array([[self.fx, 0, self.cx], [0, self.fy, self.cy], [0, 0, 1.0]])

    def resized(self, width: int, height: int) -> Camera:
        """The same camera after its images are resampled to another size."""
        across, down = width / self.width, height / self.height
        cx, cy = (self.cx + 0.5) * across - 0.5, (self.cy + 0.5) * down - 0.5
        fx, fy = self.fx * across, self.fy * down
        return replace(self, width=width, height=height, fx=fx, fy=fy, cx=cx, cy=cy)

    def rays(self, pixels: Array) -> Array:
        """Points at unit depth (..., 3) behind undistorted pixels (..., 2)."""
        rays = np.ones((*pixels.shape[:-1], 3))
        rays[..., :2] = pixels
        for axis, (centre, focal) in enumerate(((self.cx, self.fx), (self.cy, self.fy))):
            rays[..., axis] = (rays[..., axis] - centre) / focal  # far quicker than a broadcast
        return rays

    def project(self, points: Array) -> Array:
        """Undistorted pixels (..., 2) of points (..., 3) in front of the camera."""
        return points[..., :2] / points[..., 2:] * (self.fx, self.fy) + (self.cx, self.cy)
