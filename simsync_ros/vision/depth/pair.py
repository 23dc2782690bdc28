"""Two calibrated cameras, turned so that their rows line up."""

import cv2
import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.geometry import Camera
from simsync_ros.vision.depth.depth_maps import cell_rays
from simsync_ros.vision.preprocessing.rectify import Rectifier
from simsync_ros.vision.sensors import RightCamera


class StereoPair:
    """Both images as one pinhole, `aligned`, would see them from the two ends of the baseline.

    Only matching happens there. Poses and depths stay those of the left camera as calibrated.
    """

    def __init__(self, left: Camera, right: RightCamera, image_size: int, aligned: Camera) -> None:
        self.right = Rectifier(right.camera, image_size)
        self.right_from_left = right.left_from_right.inverse()
        self.baseline = float(np.linalg.norm(right.left_from_right.translation))
        self.aligned = aligned
        across = right.left_from_right.translation / self.baseline
        down = np.cross([0, 0, 1.0], across)
        down /= np.linalg.norm(down)
        turn = np.array([across, down, np.cross(across, down)])
        self._to_aligned = [
            aligned.matrix @ rotation @ np.linalg.inv(camera.resized(*self._size).matrix)
            for camera, rotation in (
                (left, turn),
                (self.right.camera, turn @ right.left_from_right.rotation),
            )
        ]
        rays = cell_rays(left, self._size[::-1]) @ turn.T
        self._ahead = rays[:, 2].reshape(self._size[::-1]).astype(np.float32)

    def align(self, left: Array, right: Array) -> tuple[Array, Array]:
        """Two undistorted grey images with their rows lined up."""
        first, second = (
            cv2.warpPerspective(
                cv2.resize(image, self._size, interpolation=cv2.INTER_AREA),
                homography,
                self._size,
                borderMode=cv2.BORDER_REPLICATE,
            )
            for image, homography in zip((left, right), self._to_aligned, strict=True)
        )
        return first, second

    def inverse_depths(self, disparities: Array) -> Array:
        """From the aligned left image to inverse depths over the left camera's; NaN is unknown."""
        flags = cv2.INTER_NEAREST | cv2.WARP_INVERSE_MAP
        moved = cv2.warpPerspective(
            disparities, self._to_aligned[0], self._size, flags=flags, borderValue=(np.nan,)
        )
        return moved * self._ahead / np.float32(self.aligned.fx * self.baseline)

    @property
    def _size(self) -> tuple[int, int]:
        return self.aligned.width, self.aligned.height
