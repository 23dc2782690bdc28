"""Taking out of a keyframe's depths what later keyframes have seen through."""

from collections.abc import Callable, Sequence

import cv2
import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.mapping.linking.covisibility import Positions, in_view, spread
from simsync_ros.mapping.state.turns import give_way
from simsync_ros.mapping.state.vertex import Vertex, relative_pose
from simsync_ros.vision.depth.depth_maps import carried, whole_things

_MOST_ALIKE, _LATEST = 6, 6  # of the later keyframes that are asked
_BEHIND = 0.06  # share of the depth, and the depth source's own error besides
_MOST_ERROR = 0.25
_VIEWS_TO_CLEAR = 2  # one alone may have met a reflection, or be misplaced
_A_THING, _WHOLE = 0.003, 0.25  # shares of the image, and of one surface
_SLACK = np.ones((3, 3), np.uint8)


def later_views(positions: Positions, vertex: Vertex) -> list[Vertex]:
    """Some later keyframes that overlap a vertex's view, whether or not they are linked to it."""
    later = in_view(vertex, [one for one in positions.around(vertex) if one.order > vertex.order])
    latest = sorted(later, key=lambda one: one.order)[-_LATEST:]
    return list(dict.fromkeys([*spread(later, _MOST_ALIKE), *latest]))


def seen_through(
    vertex: Vertex, depths: Array, views: Sequence[Vertex], depths_of: Callable[[Vertex], Array]
) -> Array:
    """The cells (h, w) of a vertex's depths behind which several views measured something.

    A thing goes as a whole, up to where those views still found a surface.
    """
    count, stayed = np.zeros(depths.shape, np.uint8), np.zeros(depths.shape, bool)
    for view in views if len(views) >= _VIEWS_TO_CLEAR else ():
        give_way()
        theirs = depths_of(view)
        lens = view.camera.resized(*theirs.shape[::-1])
        x, y, z = carried(depths, vertex.camera, relative_pose(view, vertex), lens)
        # The nearest around the pixel, with a hole as near as can be: grazing must not clear.
        nearest = cv2.remap(cv2.erode(np.nan_to_num(theirs), _SLACK), x, y, cv2.INTER_NEAREST)
        behind = _BEHIND + min(view.noise.point, _MOST_ERROR)
        count += (through := nearest > (1 + behind) * z)
        if through.mean() > _A_THING:
            stayed |= np.abs(cv2.remap(theirs, x, y, cv2.INTER_NEAREST) / z - 1) < behind / 2
    gone = count >= _VIEWS_TO_CLEAR
    if gone.mean() <= _A_THING:
        return gone
    return whole_things(gone, np.isfinite(depths) & ~stayed, _WHOLE)
