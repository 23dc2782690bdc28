"""Whether a place was lit otherwise on a second visit, which makes both looks worth keeping."""

import cv2
import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.mapping.linking.edges import decode_image
from simsync_ros.mapping.state.graph import Edge
from simsync_ros.mapping.state.vertex import Vertex

_OTHER_LIGHT = 0.45  # root mean square of the logarithm of the ratio of brightnesses
_PATCH_PX, _BLACK = 9, 4.0  # the second in grey levels, below which there is only noise


def light_changed(old: Vertex, new: Vertex, edge: Edge) -> bool:
    """Compare the two images where the edge has matched them."""
    seen = edge.hosted_by(old.id).sightings
    if not len(seen):
        return False
    ratios = _brightness(new, seen.pixels) / _brightness(old, old.keyframe.points[seen.indices])
    return bool(np.sqrt(np.mean(np.log(ratios) ** 2)) > _OTHER_LIGHT)


def _brightness(vertex: Vertex, pixels: Array) -> Array:
    gray = cv2.blur(decode_image(vertex.keyframe, cv2.IMREAD_GRAYSCALE), (_PATCH_PX, _PATCH_PX))
    x, y = pixels.astype(int).clip(0, np.array(gray.shape[::-1]) - 1).T
    return gray[y, x] + _BLACK
