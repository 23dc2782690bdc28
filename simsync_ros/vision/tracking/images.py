"""A frame made ready for tracking: undistorted, masked, and with its depth at hand."""

from dataclasses import dataclass
from functools import cached_property

import cv2
import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.vision.depth import depth_maps
from simsync_ros.vision.depth.source import DepthSource
from simsync_ros.vision.preprocessing.masks import FixedRegions, with_margin
from simsync_ros.vision.preprocessing.rectify import Rectifier
from simsync_ros.vision.records import Frame
from simsync_ros.vision.sensors import Rig
from simsync_ros.vision.tracking.patches import build_pyramid
from simsync_ros.vision.tracking.surface import DepthImage
from simsync_ros.vision.tracking.views import Picture

_BLOCK = 8
_UNCHANGED, _CHANGED_SHARE = 0.8, 0.1  # grey levels, and the share of blocks that may exceed them


@dataclass(frozen=True, eq=False)
class Image:
    """A frame, and what the tracker derives from it alone."""

    frame: Frame
    gray: Array
    picture: Picture
    depth_image: DepthImage | None

    @cached_property
    def thumbnail(self) -> Array:
        """Block means, which show a shift of a fraction of a pixel and hardly any noise."""
        return _thumbnail(self.frame)


class Preprocessor:
    """Takes frames in the order of time, since it learns the mask from them."""

    def __init__(self, rig: Rig, image_size: int, depth: DepthSource) -> None:
        self.rectifier = Rectifier(rig.camera, image_size)
        self._depth = depth
        self._given = None if rig.mask is None else with_margin(self.rectifier.mask(rig.mask))
        self._fixed = FixedRegions()
        self._told = False

    def unchanged(self, frame: Frame, since: Image) -> bool:
        """Whether a frame differs from an earlier one by no more than noise, at a glance."""
        if frame.image.shape != since.frame.image.shape:
            return False
        changed = cv2.absdiff(_thumbnail(frame), since.thumbnail) >= _UNCHANGED
        return bool(changed.mean() <= _CHANGED_SHARE)

    def prepare(self, frame: Frame, heading: Array) -> Image:
        """The next frame. `heading` is the camera's latest orientation in any fixed frame."""
        camera = self.rectifier.camera
        gray = self.rectifier.image(cv2.cvtColor(frame.image, cv2.COLOR_RGB2GRAY))
        mask = self._given
        if mask is None:
            self._fixed.update(gray, heading)
            mask = self._fixed.mask
        depth, depth_image = self._depth.glance(frame, self.rectifier), None
        if depth is not None:
            if mask is not None:
                depth = depth * cv2.resize(mask.view(np.uint8), depth.shape[::-1])
            depth_image = DepthImage(camera, depth_maps.without_jumps(depth_maps.invert(depth)))
        return Image(frame, gray, Picture(camera, build_pyramid(gray), mask), depth_image)

    def notice(self) -> str:
        """Once, that a region is being ignored."""
        if self._told or not self._fixed.steady or self._fixed.mask is None:
            return ""
        self._told = True
        rows, columns = np.nonzero(~self._fixed.mask)
        height, width = self._fixed.mask.shape
        return (
            f"{len(rows) / (height * width):.0%} of the image, around {columns.mean() / width:.0%} "
            f"across and {rows.mean() / height:.0%} down, stays fixed while the scene moves and is "
            "ignored for as long as it does; give a mask to choose the region yourself"
        )


def _thumbnail(frame: Frame) -> Array:
    sums = cv2.integral(cv2.cvtColor(frame.image, cv2.COLOR_RGB2GRAY))[::_BLOCK, ::_BLOCK]
    return np.diff(np.diff(sums, axis=0), axis=1).astype(np.float32) / _BLOCK**2
