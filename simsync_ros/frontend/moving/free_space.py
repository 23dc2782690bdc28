"""What a depth image shows in places that earlier ones saw to be empty."""

from collections.abc import Sequence

import cv2
import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.geometry import Sim3
from simsync_ros.vision.depth import depth_maps
from simsync_ros.vision.tracking.surface import DepthImage

_SEEN_THROUGH, _SAME = 0.1, 0.03  # shares of the depth
_WHOLE = 0.3  # share of a surface that has to move for all of it to count
_SPECK = np.ones((3, 3), np.uint8)
_SLACK = np.ones((5, 5), np.uint8)  # cells by which the pose or the sensor's timing may be off


def intruders(now: DepthImage, earlier: Sequence[tuple[DepthImage, Sim3]]) -> Array:
    """The cells (h, w) of things that have arrived since images at `earlier_from_now`.

    `earlier` begins with the oldest.
    """
    shape, depths = now.inverse_depths.shape, 1 / now.inverse_depths
    arrived, settled = np.zeros((2, *shape), bool)
    for rank, (then, pose) in enumerate(earlier):
        lens = then.camera.resized(*shape[::-1])
        x, y, z = depth_maps.carried(depths, now.camera, pose, lens)
        # An unknown cell may hold anything, so it counts as very near.
        known = np.nan_to_num(then.inverse_depths, nan=1e3)
        nearest, seen = (
            cv2.remap(values, x, y, cv2.INTER_NEAREST, borderValue=(1e3,))
            for values in (cv2.dilate(known, _SLACK), known)
        )
        arrived |= nearest * z < 1 / (1 + _SEEN_THROUGH)
        if 2 * rank < len(earlier):
            settled |= np.abs(seen * z - 1) < _SAME
    arrived = cv2.morphologyEx(arrived.view(np.uint8), cv2.MORPH_OPEN, _SPECK) > 0
    # Feet join a person to the floor, so a surface ends where it has been for long.
    whole = depth_maps.whole_things(arrived, np.isfinite(depths) & ~settled, _WHOLE)
    return cv2.dilate(whole.view(np.uint8), _SPECK) > 0
