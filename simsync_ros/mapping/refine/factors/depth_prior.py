"""What the depth source says of a point, in its host and in each keyframe that sees it."""

from collections.abc import Sequence

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.installation.kernels import njit
from simsync_ros.mapping.refine.factors.factor import UNKNOWNS, Factor, Views, match_links
from simsync_ros.mapping.state.graph import Edge
from simsync_ros.mapping.state.vertex import Vertex
from simsync_ros.vision.tracking.pose import carry

_OTHERS_SLACK = 3.0  # each point meets many other views, and they repeat the host's error


class DepthPrior(Factor):
    """A point's inverse depth in a view less the view's own value, on the depth source's scale.

    That is, with the view's scale and shift undone. On the map's scale, a shift that flattens the
    scene would shrink every error with it.
    """

    unknowns = range(2, UNKNOWNS)
    cauchy_chi2 = 2.0

    def __init__(self, host: Vertex, others: Sequence[Vertex], edges: Sequence[Edge]) -> None:
        self._rays = host.camera.rays(host.straight_points())
        parts = [_table(host.priors, host.prior_deviations / host.prior_weight)]
        for other, edge in zip(others, edges, strict=True):
            priors = edge.hosted_by(host.id).target_priors
            share = _OTHERS_SLACK * other.noise.point / other.prior_weight
            deviations = share * np.maximum(priors, other.priors.mean())
            parts.append(_table(priors, deviations.astype(np.float32)))
        own = np.column_stack([np.arange(len(host.priors)), np.zeros(len(host.priors))])
        links, priors = np.vstack([own, match_links(host, edges)]), np.concatenate(parts)
        known = np.isfinite(priors[:, 0])
        self.links, self._priors = links[known].astype(np.int32), priors[known]

    def rows(self, views: Views, inverse_depths: Array) -> Array:
        poses = views.rotations, views.translations
        return _rows(*poses, views.affine, self._rays, inverse_depths, self.links, self._priors)


def _table(priors: Array, deviations: Array) -> Array:
    """Rows of the prior and its whitening."""
    return np.column_stack([priors, 1 / deviations.astype(float)])


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _rows(
    rotations: Array,
    translations: Array,
    affine: Array,
    rays: Array,
    inverse_depths: Array,
    links: Array,
    priors: Array,
) -> Array:
    rows, units = np.zeros((len(links), 1, 8)), np.exp(-affine[:, 0])
    for k in range(len(links)):
        n, v = links[k, 0], links[k, 1]
        rho = inverse_depths[n]
        x, y, z = carry(rotations[v], translations[v], rays[n], rho)
        if z <= 1e-3:
            continue
        # The point's inverse depth in the view is rho / z.
        own, relief = units[v] * rho / z, 1 / (1 - affine[v, 1])
        slope = priors[k, 1] * relief
        by_z = -slope * own / z
        if v:  # the host does not move against itself
            rows[k, 0, 0], rows[k, 0, 1], rows[k, 0, 2] = by_z * rho, by_z * y, -by_z * x
        rows[k, 0, 4], rows[k, 0, 5] = -slope * own, slope * relief * (own - 1)
        rows[k, 0, 6] = slope * units[v] / z + by_z * translations[v, 2]
        rows[k, 0, 7] = priors[k, 1] * ((own - affine[v, 1]) * relief - priors[k, 0])
    return rows
