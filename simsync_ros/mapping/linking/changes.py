"""Whether a place has changed between two visits, which makes the second worth keeping."""

import cv2
import numpy as np

from simsync_ros.mapping.state.vertex import Vertex, relative_pose
from simsync_ros.vision.depth.depth_maps import cell_rays
from simsync_ros.vision.records import DepthKind

_CHANGED_SHARE = 0.003  # of the image: a crate of 30 cm, 3 m from a wide lens
_CLEARLY_BEHIND = 1.15
_SLACK = np.ones((5, 5), np.uint8)  # depth cells, for errors of pose at the edges of things


def scene_changed(vertex: Vertex, earlier: Vertex) -> bool:
    """Whether either keyframe's sensor saw through something that the other measured."""
    if vertex.keyframe.depth_kind is not DepthKind.SENSOR:
        return False
    return _sees_through(vertex, earlier) or _sees_through(earlier, vertex)


def _sees_through(viewer: Vertex, host: Vertex) -> bool:
    own, theirs = (one.keyframe.inverse_depth_map.astype(np.float32) for one in (viewer, host))
    known = theirs > 0
    points = cell_rays(host.camera, theirs.shape)[known.ravel()] / theirs[known, None]
    there = relative_pose(viewer, host).apply(points)
    there = there[there[:, 2] > 0]
    height, width = own.shape
    x, y = np.rint(viewer.camera.resized(width, height).project(there)).T
    inside = (x >= 0) & (x < width) & (y >= 0) & (y < height)
    nearest = cv2.dilate(np.where(own > 0, own, np.float32(np.inf)), _SLACK)
    inverse_depths = nearest[y[inside].astype(int), x[inside].astype(int)]
    through = _CLEARLY_BEHIND * inverse_depths * there[inside, 2] < 1
    return bool(np.count_nonzero(through) > _CHANGED_SHARE * theirs.size)
