"""What is known of a keyframe's scale and shift before any match."""

from collections.abc import Sequence

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.mapping.refine.factors.factor import LOG_SCALE, NO_POINT, UNKNOWNS, Factor, Views
from simsync_ros.mapping.state.graph import Edge
from simsync_ros.mapping.state.vertex import Vertex


class AffinePrior(Factor):
    """Log scale and shift are near zero, as far as the depth source vouches for them."""

    unknowns = range(LOG_SCALE, UNKNOWNS)

    def __init__(self, host: Vertex, others: Sequence[Vertex], edges: Sequence[Edge]) -> None:
        self.links = np.array([[NO_POINT, 0]], np.int32)
        # Held depths need a held shift too, or it would give them their freedom back.
        deviations = host.noise.log_scale, host.noise.shift / host.prior_weight**2
        self._whitening = np.array([1 / value if value else 0 for value in deviations], float)

    def rows(self, views: Views, inverse_depths: Array) -> Array:
        rows = np.zeros((1, 2, 4))
        rows[0, :, :2], rows[0, :, 3] = np.diag(self._whitening), self._whitening * views.affine[0]
        return rows
