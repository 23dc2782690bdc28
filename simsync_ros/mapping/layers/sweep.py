"""Multi-view stereo in a narrow band about predicted depths.

Each cell's inverse depth is multiplied by one of a few factors, the one under which neighbouring
images look most like its own. Semi-global matching (Hirschmüller, 2008) keeps the factor smooth,
not the depth, so a surface without texture takes its place from its rim and its shape from the
network.
"""

from collections.abc import Sequence

import cv2
import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.installation.kernels import njit
from simsync_ros.mapping.layers.views import View, projection
from simsync_ros.mapping.state.turns import give_way

_STEPS, _STEP = 16, 0.025  # of the factor's logarithm
_WORST = 1.0  # mismatch in one view, which may be a reflection or a thing that moves
_HIDDEN = 0.8  # a view with a surface at this share of a point's depth does not see the point
_WINDOW = 3
_SLOPE, _LEAP = 0.25, 1.5  # penalties between adjacent cells: for one step, and for more
_PULL = 0.02  # towards the network, for each step
_TELLING = 0.07  # by how much the best factor's mismatch is below the mean


def swept(view: View, others: Sequence[View]) -> tuple[Array, Array]:
    """Factors (h, w) for the view's depths, and how far each rests on its own texture, 0 to 1."""
    steps = np.arange(_STEPS, dtype=np.float32) - _STEPS // 2
    costs = np.zeros((*view.depths.shape, _STEPS), np.float32)
    for other in others:
        give_way()
        _add_mismatches(
            *(view.depths, view.texture, other.depths, other.texture, projection(other, view)),
            *(np.exp(_STEP * steps), costs),
        )
    best, contrast = _cheapest(cv2.blur(costs, (_WINDOW, _WINDOW)), _PULL * np.abs(steps))
    evidence = cv2.GaussianBlur(contrast, (0, 0), _WINDOW / 2) ** 2
    return np.exp(-_STEP * (best + steps[0])), evidence / (evidence + _TELLING**2)


@njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract", "arcp", "reassoc"})
def _add_mismatches(
    depths: Array,
    texture: Array,
    their_depths: Array,
    theirs: Array,
    matrix: Array,
    factors: Array,
    costs: Array,
) -> None:
    """Add one view's differences of texture to the costs (h, w, k) of the factors (k,)."""
    height, width = theirs.shape
    count, flat, most = len(factors), theirs.ravel(), np.float32(_WORST)
    us, vs = np.empty(count, np.float32), np.empty(count, np.float32)
    for y in range(depths.shape[0]):
        for x in range(depths.shape[1]):
            depth, own, at = depths[y, x], texture[y, x], (np.float32(x), np.float32(y))
            if not depth > 0:
                continue
            ru = (matrix[0, 0] * at[0] + matrix[0, 1] * at[1] + matrix[0, 2]) * depth
            rv = (matrix[1, 0] * at[0] + matrix[1, 1] * at[1] + matrix[1, 2]) * depth
            rz = (matrix[2, 0] * at[0] + matrix[2, 1] * at[1] + matrix[2, 2]) * depth
            tu, tv, tz = matrix[0, 3], matrix[1, 3], matrix[2, 3]
            if min(rz + tz * factors[0], rz + tz * factors[-1]) <= 0:
                continue
            for k in range(count):
                near = np.float32(1) / (rz + tz * factors[k])
                us[k], vs[k] = (ru + tu * factors[k]) * near, (rv + tv * factors[k]) * near
            if not (min(us[0], us[-1]) > 0.01 and max(us[0], us[-1]) < width - 1.01):
                continue
            if not (min(vs[0], vs[-1]) > 0.01 and max(vs[0], vs[-1]) < height - 1.01):
                continue
            if not their_depths[int(vs[count // 2]), int(us[count // 2])] > _HIDDEN * (rz + tz):
                continue
            for k in range(count):
                left, top = np.uint32(us[k]), np.uint32(vs[k])
                across, down = us[k] - np.float32(left), vs[k] - np.float32(top)
                first = np.uint32(top * width + left)
                below = np.uint32(first + width)
                upper = flat[first] + across * (flat[np.uint32(first + 1)] - flat[first])
                lower = flat[below] + across * (flat[np.uint32(below + 1)] - flat[below])
                costs[y, x, k] += min(abs(upper + down * (lower - upper) - own), most)


@njit(cache=True, nogil=True, error_model="numpy", fastmath=True)
def _cheapest(costs: Array, pull: Array) -> tuple[Array, Array]:
    """For each cell the step, between whole ones, whose paths from four sides cost least.

    Also returns how far its own least cost lies below its mean.
    """
    height, width, count = costs.shape
    total, slope, leap = np.zeros_like(costs), np.float32(_SLOPE), np.float32(_LEAP)
    before, now = np.empty(count + 2, np.float32), np.empty(count, np.float32)
    for side in range(4):
        lines, length = (height, width) if side < 2 else (width, height)
        for line in range(lines):
            before[:], least = 0, np.float32(0)
            before[0] = before[-1] = 1e9
            for step in range(length):
                along = length - 1 - step if side % 2 else step
                y, x = (line, along) if side < 2 else (along, line)
                for k in range(count):
                    beside = min(before[k], before[k + 2]) + slope
                    way = min(before[k + 1], beside, least + leap) - least
                    now[k] = costs[y, x, k] + pull[k] + way
                least = now[0]
                for k in range(count):
                    before[k + 1], least = now[k], min(least, now[k])
                    total[y, x, k] += now[k]
    best, contrast = np.empty((height, width), np.float32), np.empty((height, width), np.float32)
    for y in range(height):
        for x in range(width):
            k, whole, lowest = 0, np.float32(0), costs[y, x, 0]
            for other in range(count):
                whole, lowest = whole + costs[y, x, other], min(lowest, costs[y, x, other])
                if total[y, x, other] < total[y, x, k]:
                    k = other
            best[y, x], contrast[y, x] = k, whole / count - lowest
            if 0 < k < count - 1:
                low, high = total[y, x, k - 1], total[y, x, k + 1]
                best[y, x] += (low - high) / (2 * (low + high - 2 * total[y, x, k]) + 1e-6)
    return best, contrast
