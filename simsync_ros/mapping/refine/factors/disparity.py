"""Where the second camera saw a point."""

from collections.abc import Sequence

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.mapping.refine.factors.factor import LOG_SCALE, UNKNOWNS, Factor, Views
from simsync_ros.mapping.state.graph import Edge
from simsync_ros.mapping.state.vertex import Vertex
from simsync_ros.vision.calibration import pixel_shifts
from simsync_ros.vision.noise import CAUCHY_CHI2


class Disparity(Factor):
    """A point's inverse depth less that of its disparity.

    The noise is that of the match in pixels, so a far point is known to be far and fixes rotation.
    A calibration that stretches the image's rows stretches the disparities with them, and the
    keyframe's shift stands for the offset that a slight toe-in of the cameras adds to them all.
    """

    unknowns = range(LOG_SCALE, UNKNOWNS)
    cauchy_chi2 = CAUCHY_CHI2

    def __init__(self, host: Vertex, others: Sequence[Vertex], edges: Sequence[Edge]) -> None:
        self.links = np.zeros((0, 2), np.int32)
        if (seen := host.keyframe.disparities) is None:
            return
        rows = np.flatnonzero((seen.inverse_depths > 0) & (seen.deviations > 0))
        self.links = np.column_stack([rows, 0 * rows]).astype(np.int32)
        self._whitening = 1 / seen.deviations[rows].astype(float)
        self._measured = seen.inverse_depths[rows] * self._whitening
        here, beside = (
            pixel_shifts(host.camera, host.keyframe.points[rows] + step, 0 * rows, np.zeros(6))
            for step in ((0, 0), (1, 0))
        )
        self._stretches = self._measured[:, None] * (beside - here)[:, 0]
        self._calibration = host.calibration

    def rows(self, views: Views, inverse_depths: Array) -> Array:
        change = views.recalibration
        rows = np.empty((len(self.links), 1, 4 if change is None else 4 + len(change)))
        unit = np.exp(-views.affine[0, 0]) * self._whitening
        believed = unit * inverse_depths[self.links[:, 0]]
        calibration = self._calibration.copy()
        if change is not None:
            calibration[: len(change)] += change
            rows[:, 0, 2:-2] = -self._stretches[:, : len(change)]
        rows[:, 0, 0], rows[:, 0, 1], rows[:, 0, -2] = -believed, -self._whitening, unit
        offset = self._whitening * views.affine[0, 1]
        rows[:, 0, -1] = believed - offset - self._measured - self._stretches @ calibration
        return rows
