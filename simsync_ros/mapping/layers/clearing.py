"""Taking out of a keyframe's depths what later keyframes have seen through."""

from collections.abc import Sequence

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.installation.kernels import njit
from simsync_ros.mapping.layers.agreement import carried_row
from simsync_ros.mapping.layers.views import View, projection
from simsync_ros.mapping.linking.covisibility import Positions, in_view, spread
from simsync_ros.mapping.state.turns import give_way
from simsync_ros.mapping.state.vertex import Vertex
from simsync_ros.vision.depth.depth_maps import whole_things

_MOST_ALIKE, _LATEST = 6, 6  # of the later keyframes that are asked
_BEHIND = 0.06  # share of the depth, and the depth source's own error besides
_MOST_ERROR = 0.25
_VIEWS_TO_CLEAR = 2  # one alone may have met a reflection, or be misplaced
_A_THING, _WHOLE = 0.003, 0.25  # shares of the image, and of one surface


def later_views(positions: Positions, vertex: Vertex) -> list[Vertex]:
    """Some later keyframes that overlap a vertex's view, whether or not they are linked to it."""
    later = in_view(vertex, [one for one in positions.around(vertex) if one.order > vertex.order])
    latest = sorted(later, key=lambda one: one.order)[-_LATEST:]
    return list(dict.fromkeys([*spread(later, _MOST_ALIKE), *latest]))


def seen_through(view: View, later: Sequence[View]) -> Array:
    """The cells (h, w) of a view behind which several later ones measured something.

    A thing goes as a whole, up to where those views still found a surface.
    """
    depths = view.depths
    count, stayed = np.zeros(depths.shape, np.uint8), np.zeros(depths.shape, bool)
    for other in later if len(later) >= _VIEWS_TO_CLEAR else ():
        give_way()
        behind = _BEHIND + min(other.vertex.noise.point, _MOST_ERROR)
        through, same = _look(depths, other.depths, other.nearest, projection(other, view), behind)
        count += through
        if np.count_nonzero(through) > _A_THING * depths.size:
            stayed |= same
    gone = count >= _VIEWS_TO_CLEAR
    if gone.mean() <= _A_THING:
        return gone
    return whole_things(gone, np.isfinite(depths) & ~stayed, _WHOLE)


@njit(cache=True, nogil=True, error_model="numpy")
def _look(
    depths: Array, theirs: Array, nearest: Array, matrix: Array, behind: float
) -> tuple[Array, Array]:
    """The cells that another view sees through, and those that it finds where they were."""
    through, same = np.zeros(depths.shape, np.bool_), np.zeros(depths.shape, np.bool_)
    (height, width), there = theirs.shape, np.empty((3, depths.shape[1]), np.float32)
    for y in range(depths.shape[0]):
        carried_row(depths, y, matrix, there)
        for x in range(depths.shape[1]):
            u, v, z = there[0, x] + 0.5, there[1, x] + 0.5, there[2, x]
            if z > 0 and 0 <= u < width and 0 <= v < height:
                at = np.uint32(v), np.uint32(u)
                through[y, x] = nearest[at] > (1 + behind) * z
                same[y, x] = abs(theirs[at] - z) < behind / 2 * z
    return through, same
