"""Where another keyframe saw a point."""

from collections.abc import Sequence

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.installation.kernels import njit
from simsync_ros.mapping.refine.factors.factor import LOG_SCALE, Factor, Views, match_links
from simsync_ros.mapping.state.graph import Edge
from simsync_ros.mapping.state.vertex import Vertex
from simsync_ros.vision.calibration import pixel_shifts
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
        self._host = host
        self._seen_in = [(v, e.hosted_by(host.id)) for v, e in zip(others, edges, strict=True)]
        self._rays = host.camera.rays(host.straight_points())
        self._lenses = np.array([intrinsics(vertex.camera) for vertex in (host, *others)])
        parts = [
            np.column_stack([matches.straight_pixels(host, other), matches.sightings.whitening])
            for other, matches in self._seen_in
        ]
        self._seen = np.concatenate([np.zeros((0, 5)), *parts])
        self._shifts: tuple[Array, Array, Array] | None = None

    def rows(self, views: Views, inverse_depths: Array) -> Array:
        poses, change = (views.rotations, views.translations, self._lenses), views.recalibration
        if change is None:
            return _rows(*poses, self._rays, inverse_depths, self.links, self._seen)
        self._shifts = self._shifts or self._shifts_by(len(change))
        ray_shifts, match_shifts, stretches = self._shifts
        rays, seen = self._rays.copy(), np.tile([0.0, 0, 1, 0, 1], (len(self._seen), 1))
        rays[:, :2] += np.tensordot(ray_shifts, change, 1)
        seen[:, :2] = self._seen[:, :2] + np.tensordot(match_shifts, change, 1)
        in_pixels = _rows(*poses, rays, inverse_depths, self.links, seen)
        return _with_calibration(
            *(in_pixels, views.rotations, inverse_depths, self.links, self._seen),
            *(self._host.calibration[: len(change)] + change, ray_shifts, match_shifts, stretches),
        )

    def _shifts_by(self, size: int) -> tuple[Array, Array, Array]:
        """How the calibration moves the host's rays and the matches, and stretches the image."""
        host, depths = self._host, self._host.inverse_depths
        own = pixel_shifts(host.camera, host.keyframe.points, depths, host.velocity, size)
        parts = []
        for other, matches in self._seen_in:
            around = matches.sightings.pixels + np.array([[[0, 0]], [[1, 0]], [[0, 1]]], float)
            at = np.tile(depths[matches.sightings.indices], 3)
            shifts = pixel_shifts(other.camera, around.reshape(-1, 2), at, other.velocity, size)
            parts.append(shifts.reshape(3, len(matches), 2, size))
        theirs = np.concatenate(parts, axis=1)
        return own / self._lenses[0, :2, None], theirs[0], theirs[1:] - theirs[0]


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


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _with_calibration(
    rows: Array,
    rotations: Array,
    inverse_depths: Array,
    links: Array,
    seen: Array,
    calibration: Array,
    ray_shifts: Array,
    match_shifts: Array,
    stretches: Array,
) -> Array:
    """Widen and whiten rows that are in pixels of the ideal camera.

    The errors are taken back to the real image first. Otherwise any calibration that shrinks the
    image would shrink them too.
    """
    size = len(calibration)
    wider, J = np.zeros((len(rows), 2, 8 + size)), np.empty((2, 2))
    for k in range(len(rows)):
        n, v = links[k, 0], links[k, 1]
        if rows[k, 0, 7] == _BEHIND:
            wider[k, 0, 7 + size] = _BEHIND
            continue
        for r in range(2):
            for a in range(2):
                J[r, a] = r == a
                for c in range(size):
                    J[r, a] += stretches[a, k, r, c] * calibration[c]
        area = J[0, 0] * J[1, 1] - J[0, 1] * J[1, 0]
        xx, xy, yx, yy = J[1, 1] / area, -J[0, 1] / area, -J[1, 0] / area, J[0, 0] / area
        du, dv = xx * rows[k, 0, 7] + xy * rows[k, 1, 7], yx * rows[k, 0, 7] + yy * rows[k, 1, 7]
        for r in range(2):
            by_x = by_y = 0.0
            for a in range(3):
                by_x += rows[k, r, a] * rotations[v, a, 0] / inverse_depths[n]
                by_y += rows[k, r, a] * rotations[v, a, 1] / inverse_depths[n]
            for a in range(8):
                wider[k, r, a if a < 6 else a + size] = rows[k, r, a]
            for c in range(size):
                wider[k, r, 6 + c] = by_x * ray_shifts[n, 0, c] + by_y * ray_shifts[n, 1, c]
                wider[k, r, 6 + c] -= match_shifts[k, r, c]
                wider[k, r, 6 + c] -= stretches[0, k, r, c] * du + stretches[1, k, r, c] * dv
        for a in range(8 + size):
            u = xx * wider[k, 0, a] + xy * wider[k, 1, a]
            w = yx * wider[k, 0, a] + yy * wider[k, 1, a]
            wider[k, 0, a] = seen[k, 2] * u + seen[k, 3] * w
            wider[k, 1, a] = seen[k, 3] * u + seen[k, 4] * w
    return wider
