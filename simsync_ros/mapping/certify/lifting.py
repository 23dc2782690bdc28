"""From matched pixels and depths to the pairs of 3D points that SIM-Sync aligns."""

from dataclasses import dataclass

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.geometry import Sim3
from simsync_ros.mapping.state.graph import Edge, Matches
from simsync_ros.mapping.state.vertex import Vertex
from simsync_ros.vision.noise import CAUCHY_CHI2

_MOST_PAIRS = 160  # on one edge
_FARTHEST = 30.0  # median depths


@dataclass(frozen=True, eq=False)
class Pairs:
    """An edge's matches as points in its two cameras: first the old end's, then the new end's."""

    old: Array  # (k, 3)
    new: Array  # (k, 3)
    deviations: Array  # (k,) in the old vertex's unit; infinite where a match cannot be lifted
    chi2: Array  # (k,) of the reprojection; zero if the depths are unrefined


def lift_refined(old: Vertex, new: Vertex, edge: Edge, old_from_new: Sim3) -> Pairs:
    """Each point at its refined depth, and its match at the depth that the point has there."""
    in_old, in_new, deviations, chi2 = _refined(old, new, edge.old_in_new, old_from_new.inverse())
    back = _refined(new, old, edge.new_in_old, old_from_new)
    return Pairs(
        np.vstack([in_old, back[1]]),
        np.vstack([in_new, back[0]]),
        np.r_[old_from_new.scale * deviations, back[2]],
        np.r_[chi2, back[3]],
    )


def lift_raw(old: Vertex, new: Vertex, edge: Edge) -> Pairs:
    """Both ends of each match at their own keyframe's depth, as the paper does it."""
    forward, back = _raw(old, new, edge.old_in_new), _raw(new, old, edge.new_in_old)
    in_old, in_new = np.vstack([forward[0], back[1]]), np.vstack([forward[1], back[0]])
    known = (in_old[:, 2] > 0) & (in_new[:, 2] > 0)
    deviations = np.where(known, old.noise.unrefined * in_old[:, 2], np.inf)
    return Pairs(in_old, in_new, deviations, np.zeros(len(known)))


def weighted_rows(pairs: Pairs) -> Array:
    """Rows (k, 7) of both points and the inverse variance; a sample stands for a rich edge."""
    usable = np.flatnonzero(np.isfinite(pairs.deviations))
    rows = usable[np.linspace(0, len(usable) - 1, min(len(usable), _MOST_PAIRS)).astype(int)]
    weights = len(usable) / max(len(rows), 1) / pairs.deviations[rows] ** 2
    weights /= 1 + pairs.chi2[rows] / CAUCHY_CHI2
    return np.column_stack([pairs.old[rows], pairs.new[rows], weights])


def _refined(
    host: Vertex, target: Vertex, matches: Matches, target_from_host: Sim3
) -> tuple[Array, Array, Array, Array]:
    """Points in the host and in the target, deviations in the target's unit, and chi-square."""
    sightings, camera = matches.sightings, target.camera
    depths = 1 / host.inverse_depths[sightings.indices]
    in_host = host.camera.rays(host.straight_points()[sightings.indices]) * depths[:, None]
    expected = target_from_host.apply(in_host)
    usable = (expected[:, 2] > 0) & (depths < _FARTHEST * host.median_depth)
    expected[~usable, 2] = 1
    projected = camera.project(expected)

    # SIM-Sync gives a match one weight for all directions. A match on a contour is
    # firm across that contour only, so it slides along it as far as its information lets it.
    dx, dy = (matches.straight_pixels(host, target) - projected).T
    xx, xy, yy = sightings.whitening.astype(float).T
    u, v = xx * dx + xy * dy, xy * dx + yy * dy
    firmest = (xx + yy) / 2 + np.hypot((xx - yy) / 2, xy)
    pixels = projected + np.column_stack([xx * u + xy * v, xy * u + yy * v]) / firmest[:, None] ** 2
    deviations = np.where(usable, expected[:, 2] / (camera.fx * firmest), np.inf)
    return in_host, camera.rays(pixels) * expected[:, 2:], deviations, u * u + v * v


def _raw(host: Vertex, target: Vertex, matches: Matches) -> tuple[Array, Array]:
    rows, keyframe = matches.sightings.indices, host.keyframe
    own = np.maximum(host.in_map_unit(keyframe.inverse_depths[rows]), 1e-12)
    other = np.maximum(target.in_map_unit(matches.target_priors), 1e-12)
    return (
        host.camera.rays(keyframe.points[rows]) / own[:, None],
        target.camera.rays(matches.sightings.pixels) / other[:, None],
    )
