"""Where another keyframe saw a point."""

from collections.abc import Sequence

import numpy as np
from numba import njit

from simsync_ros.arrays import Array
from simsync_ros.mapping.refine.factors.factor import LOG_SCALE, Factor, Views, match_links
from simsync_ros.mapping.state.graph import Edge
from simsync_ros.mapping.state.vertex import Vertex
from simsync_ros.vision.noise import CAUCHY_CHI2
from simsync_ros.vision.tracking.pose import reproject
from simsync_ros.vision.tracking.views import intrinsics

_BEHIND = np.sqrt(CAUCHY_CHI2 * (1e4 - 1))  # the residual of a point behind the camera


class Reprojection(Factor):
    """A point's projection less its match, whitened by the match's own covariance."""

    unknowns = range(LOG_SCALE)
    cauchy_chi2 = CAUCHY_CHI2

    def __init__(self, host: Vertex, others: Sequence[Vertex], edges: Sequence[Edge]) -> None:
        self.links = match_links(host, edges)
        self._rays = host.camera.rays(host.straight_points())
        self._lenses = np.array([intrinsics(vertex.camera) for vertex in (host, *others)])
        parts = [np.zeros((0, 5))]
        for other, edge in zip(others, edges, strict=True):
            matches = edge.hosted_by(host.id)
            pixels = matches.straight_pixels(host, other)
            parts.append(np.column_stack([pixels, matches.sightings.whitening]))
        self._seen = np.concatenate(parts).astype(np.float32)

    def rows(self, views: Views, inverse_depths: Array) -> Array:
        poses = views.rotations, views.translations
        return _rows(*poses, self._lenses, self._rays, inverse_depths, self.links, self._seen)


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _rows(
    rotations: Array,
    translations: Array,
    lenses: Array,
    rays: Array,
    inverse_depths: Array,
    links: Array,
    seen: Array,
) -> Array:
    rows = np.empty((len(links), 2, 8))
    for k in range(len(links)):
        n, v = links[k, 0], links[k, 1]
        ahead = reproject(
            rotations[v],
            translations[v],
            lenses[v],
            rays[n],
            inverse_depths[n],
            seen[k],
            seen[k, 2:],
            rows[k],
        )[2]
        if ahead <= 1e-3:
            rows[k] = 0
            rows[k, 0, 7] = _BEHIND
    return rows
