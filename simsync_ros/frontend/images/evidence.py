"""What is known of each point of a keyframe: since when it has stayed put, and whether it shows."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from simsync_ros.arrays import Array
from simsync_ros.geometry import Sim3
from simsync_ros.vision.tracking.search import FEWEST_INLIERS
from simsync_ros.vision.tracking.surface import DepthImage
from simsync_ros.vision.tracking.views import Landmarks, Sightings

_LAPSED = 3  # frames in a row that missed a point, after which it no longer leads the search
_OTHER_SURFACE = 0.15  # share of a point's depth
_SAME_THING = 0.06  # of the focal length, between a point and one that it inherits from
_CELLS = 8  # across and down the image
_FAR = 2.5  # median depths, beyond which a point has no more say
_YOUNG_S, _OLD_S = 0.25, 3.0  # a point's say grows with its age between these


@dataclass(eq=False)
class Evidence:
    """The history of a keyframe's points."""

    ages_s: Array  # (n,) how long each had stayed put when the keyframe was made
    held_s: Array  # (n,) and how long when it was last found
    misses: Array  # (n,) frames in a row that had it in view and did not find it
    gone: float = 0.0  # the share of them that a depth image has lately seen through
    covered: float = 0.0  # and the share that it showed to be hidden

    @classmethod
    def fresh(cls, count: int) -> "Evidence":
        """For points without a past."""
        return cls(np.zeros(count), np.zeros(count), np.zeros(count, int))

    def handed_on(
        self, seen: Sightings, heirs: Landmarks, confirmed: Array, seconds: float
    ) -> "Evidence":
        """For the points of a keyframe that saw these so many seconds later.

        Those at the rows `confirmed` were found in this keyframe too.
        """
        evidence = Evidence.fresh(len(heirs.pixels))
        if len(seen) and len(confirmed):
            distances, nearest = KDTree(seen.pixels).query(heirs.pixels[confirmed])
            close = distances < _SAME_THING * heirs.camera.fx
            evidence.ages_s[confirmed] = seconds + close * self.ages_s[seen.indices[nearest]]
        evidence.held_s[:] = evidence.ages_s
        return evidence

    def note(self, in_view: Array, found: Array, seconds: float) -> None:
        """Count a frame so long after the keyframe, by the mask in its view and the rows found."""
        self.misses[in_view] += 1
        self.misses[found], self.held_s[found] = 0, self.ages_s[found] + seconds

    def says(self, landmarks: Landmarks) -> Array:
        """The points' weights (n,) in a vote on what the world is.

        Each counts by how long it has stayed put, and by the area of the scene that it stands for.
        """
        depths = 1 / np.maximum(landmarks.inverse_depths, 1 / (_FAR * landmarks.median_depth))
        return np.clip(self.held_s, _YOUNG_S, _OLD_S) * depths**2

    @property
    def current(self) -> Array:
        """Which points (n,) were found lately; all of them, if those are too few for a pose."""
        current = self.misses < _LAPSED
        return current if current.sum() >= FEWEST_INLIERS else np.ones(len(current), bool)

    def standings(self, landmarks: Landmarks, first: Array, second: Array) -> tuple[float, float]:
        """The claims of two sets of points, as masks (n,), to be the world.

        A set gets the cells of the image in which it has more points. They count by their points'
        mean say and by how widely they are spread, and not by their number of points.
        """
        size = landmarks.camera.width, landmarks.camera.height
        cells = (landmarks.pixels * _CELLS / size).astype(int).clip(0, _CELLS - 1) @ (1, _CELLS)
        says = self.says(landmarks)
        counts = [np.bincount(cells[rows], minlength=_CELLS**2) for rows in (first, second)]

        def standing(rows: Array, own: Array, other: Array) -> float:
            won = np.flatnonzero(own > other)
            if not len(won):
                return 0.0
            total = (np.bincount(cells[rows], says[rows], _CELLS**2)[won] / own[won]).sum()
            return float(total * np.sqrt(np.var(won % _CELLS) + np.var(won // _CELLS)))

        return standing(first, counts[0], counts[1]), standing(second, counts[1], counts[0])


def in_view(landmarks: Landmarks, target_from_host: Sim3) -> Array:
    """Which points (n,) lie within the image of the same camera at another pose."""
    pixels, camera = expected_pixels(landmarks, target_from_host), landmarks.camera
    return np.asarray(((pixels >= 0) & (pixels < (camera.width, camera.height))).all(axis=1))


def expected_pixels(landmarks: Landmarks, target_from_host: Sim3) -> Array:
    """Where (n, 2) the same camera would see the points from another pose; NaN behind it."""
    points = _carried(landmarks, target_from_host)
    return landmarks.camera.project(np.where(points[:, 2:] > 0, points, np.nan))


def displaced(landmarks: Landmarks, target_from_host: Sim3, depth: DepthImage | None) -> Array:
    """For each point (n,), 1 if a depth image shows it to be gone, -1 if hidden, and else 0."""
    if depth is None:
        return np.zeros(len(landmarks.pixels), int)
    inverse_depths = np.maximum(landmarks.inverse_depths, 1e-6)
    gaps = depth.gaps(_carried(landmarks, target_from_host) / inverse_depths[:, None])
    slack = _OTHER_SURFACE + landmarks.deviations / inverse_depths
    return (gaps > slack).astype(int) - (gaps < -slack)


def _carried(landmarks: Landmarks, pose: Sim3) -> Array:
    """The points in another frame, times their inverse depths."""
    return landmarks.rays @ pose.rotation.T + np.outer(landmarks.inverse_depths, pose.translation)
