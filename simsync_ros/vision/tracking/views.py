"""Following a keyframe's points into another image, guided by depth and a pose."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.config import TrackingConfig
from simsync_ros.geometry import Camera, Sim3
from simsync_ros.installation.kernels import njit
from simsync_ros.vision.preprocessing.masks import allowed
from simsync_ros.vision.tracking.patches import Pyramid, align_patches

_MOST_STRETCH = 3.0  # a patch that is enlarged or shrunk by more no longer looks like itself
_GUESSED = 0.15
_KNOWN = 0.2  # deviation of an inverse depth that can check a match, as a share of it
_NO_PARALLAX_PX = 0.5
_SURE_CORRELATION = 0.9
_WORSE = 6.0  # times the usual shortfall from a perfect correlation
_CONTOUR = 0.1  # determinant over squared trace of a whitening; a perfect corner has a quarter
_ENOUGH_CORNERS = 80
_GRID = np.stack(np.meshgrid(np.arange(0.5, 12) / 12, np.arange(0.5, 9) / 9), -1).reshape(-1, 2)


@dataclass(frozen=True, eq=False)
class Picture:
    """An undistorted image, ready for patch alignment."""

    camera: Camera
    pyramid: Pyramid
    mask: Array | None = None  # (H, W) bool; False is ignored
    mask_moves: bool = False  # whether that says nothing of the same pixels in other images


@dataclass(frozen=True, eq=False)
class Landmarks:
    """A keyframe's points with what is known of their depth."""

    camera: Camera
    pixels: Array  # (n, 2)
    inverse_depths: Array  # (n,)
    deviations: Array  # (n,) of the inverse depths
    slopes: Array  # (n, 2) change of inverse depth per pixel

    @cached_property
    def rays(self) -> Array:
        """The points at unit depth (n, 3)."""
        return self.camera.rays(self.pixels)

    @cached_property
    def median_depth(self) -> float:
        """The keyframe's natural unit of length."""
        return median_depth(self.inverse_depths)

    @cached_property
    def median_deviation(self) -> float:
        """Of the inverse depths."""
        return float(np.median(self.deviations))

    @cached_property
    def known(self) -> Array:
        """Which depths (n,) are more than guesses. A far point need only be known to be far."""
        return self.deviations < _KNOWN * np.maximum(self.inverse_depths, 1 / self.median_depth)

    @cached_property
    def table(self) -> Array:
        """Ray x and y, inverse depth and slopes (n, 5), as the compiled functions take them."""
        return np.column_stack([self.rays[:, :2], self.inverse_depths, self.slopes])

    def scaled(self, factor: float) -> "Landmarks":
        """The same points in a map that has grown by a factor."""
        values = (part / factor for part in (self.inverse_depths, self.deviations, self.slopes))
        return Landmarks(self.camera, self.pixels, *values)

    @property
    def guessed(self) -> bool:
        """Whether most depths are too uncertain to choose between two poses."""
        return self.median_deviation * self.median_depth > _GUESSED


@dataclass(frozen=True, eq=False)
class Sightings:
    """Where some of a keyframe's points appear in another image."""

    indices: Array  # (k,) rows of the keyframe's points
    pixels: Array  # (k, 2)
    whitening: Array  # (k, 3), as in TrackedFrame

    def __len__(self) -> int:
        return len(self.indices)

    def joined(self, other: "Sightings") -> "Sightings":
        """These and others, in the order of their points."""
        both = Sightings(
            *map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True))
        )
        return both.subset(np.argsort(both.indices, kind="stable"))

    def subset(self, rows: Array) -> "Sightings":
        """The sightings that a mask or an index array picks."""
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        return Sightings(
            self.indices[rows], self.pixels.take(rows, 0), self.whitening.take(rows, 0)
        )


def median_depth(inverse_depths: Array) -> float:
    """A smooth median: one over the mean of the middle half.

    Tracker and mapper each find it from their own depths and must agree. Between a near and a far
    half of the scene, the plain median would jump.
    """
    quarter = len(inverse_depths) // 4
    return 1 / float(np.sort(inverse_depths)[quarter : len(inverse_depths) - quarter].mean())


def follow(
    landmarks: Landmarks,
    host: Pyramid,
    target: Picture,
    target_from_host: Sim3,
    levels: tuple[int, int],
    among: Array | None = None,
) -> tuple[Sightings, int]:
    """Find the landmarks, or those at some rows, in the target, from coarse to fine `levels`.

    Also returns how many should have been visible.
    """
    rows, guesses, warps = _predict(
        pose_matrix(target_from_host),
        intrinsics(landmarks.camera),
        _bounded_intrinsics(target.camera),
        landmarks.table,
        np.arange(len(landmarks.pixels)) if among is None else among,
    )
    if target.mask is not None:
        free = allowed(target.mask, guesses)
        if not target.mask_moves:
            # A keyframe from before the mask was found may have points on the masked thing itself.
            free &= allowed(target.mask, landmarks.pixels[rows])
        rows, guesses, warps = rows[free], guesses[free], warps[free]
    points = landmarks.pixels.take(rows, 0).astype(float)
    alike, pixels, whitening = align_patches(host, target.pyramid, points, guesses, warps, *levels)
    found, spared = alike > 0, 0
    if levels[1] == 0 and found.any():
        # A match that its depth cannot check tends to confirm the guess that led to it.
        parallax_px = target.camera.fx * np.linalg.norm(target_from_host.translation)
        unchecked = ~landmarks.known[rows]
        unchecked &= parallax_px * landmarks.deviations[rows] > _NO_PARALLAX_PX
        found &= ~unchecked | (alike > _convincing(alike[found]))
        needless = unchecked & _needless_contours(found, whitening)
        found, spared = found & ~needless, int(needless.sum())
    return Sightings(rows, pixels, whitening).subset(found), len(rows) - spared


def _convincing(correlations: Array) -> float:
    """The correlation that a match needs if only its epipolar line can check it.

    On a road or a lawn, something a little like the patch lies near any guess. Blur lowers all
    correlations, and so the bar.
    """
    usual = np.partition(correlations, len(correlations) // 2)[len(correlations) // 2]
    return min(_SURE_CORRELATION, 1 - _WORSE * (1 - float(usual)))


def _needless_contours(found: Array, whitening: Array) -> Array:
    """The matches on plain contours, if there are enough corners to do without them.

    Some depth fits a contour under any pose. So all that it adds is its guessed depth, and along a
    kerb or a rail those guesses are all wrong in the same way.
    """
    xx, xy, yy = whitening.T
    contours = xx * yy - xy * xy < _CONTOUR * (xx + yy) ** 2
    return found & contours & (np.count_nonzero(found & ~contours) >= _ENOUGH_CORNERS)


def intrinsics(camera: Camera) -> Array:
    """fx, fy, cx, cy, as the compiled functions take a camera."""
    return np.array([camera.fx, camera.fy, camera.cx, camera.cy], float)


def _bounded_intrinsics(camera: Camera) -> Array:
    return np.array(
        [camera.fx, camera.fy, camera.cx, camera.cy, camera.width, camera.height], float
    )


def pose_matrix(pose: Sim3) -> Array:
    """[R | t] (3, 4), as the compiled functions take a pose."""
    matrix = np.empty((3, 4))
    matrix[:, :3], matrix[:, 3] = pose.rotation, pose.translation
    return matrix


@njit(cache=True, nogil=True)
def _predict(
    pose: Array, source: Array, lens: Array, table: Array, among: Array
) -> tuple[Array, Array, Array]:
    """Rows, pixels and warps of the points in view. `table` is that of the landmarks."""
    rows, pixels = np.empty(len(table), np.int64), np.empty((len(table), 2))
    warps, point, forward = np.empty((len(table), 2, 2)), np.empty(3), np.empty((2, 2))
    count = 0
    for n in among:
        # The point is scaled by its inverse depth, which keeps one at infinity finite.
        for a in range(3):
            point[a] = pose[a, 0] * table[n, 0] + pose[a, 1] * table[n, 1] + pose[a, 2]
            point[a] += pose[a, 3] * table[n, 2]
        if not point[2] > 1 / _MOST_STRETCH:
            continue
        inside, squares = True, 0.0
        for a in range(2):
            ray = point[a] / point[2]
            pixels[count, a] = lens[a] * ray + lens[2 + a]
            inside &= 0 <= pixels[count, a] <= lens[4 + a] - 1
            for b in range(2):
                turned = (pose[a, b] - ray * pose[2, b]) / source[b]
                shifted = (pose[a, 3] - ray * pose[2, 3]) * table[n, 3 + b]
                forward[a, b] = lens[a] * (turned + shifted) / point[2]
                squares += forward[a, b] ** 2
        area = forward[0, 0] * forward[1, 1] - forward[0, 1] * forward[1, 0]
        if inside and np.sqrt(squares) < _MOST_STRETCH * min(area, 2**0.5):
            warps[count, 0, 0], warps[count, 0, 1] = forward[1, 1] / area, -forward[0, 1] / area
            warps[count, 1, 0], warps[count, 1, 1] = -forward[1, 0] / area, forward[0, 0] / area
            rows[count] = n
            count += 1
    return rows[:count], pixels[:count], warps[:count]


def overlaps(camera: Camera, pose: Sim3, others: Sequence[Sim3], depth: float) -> Array:
    """For each other `map_from_camera`, the smaller share of either view that the other sees.

    Each camera is taken to face a flat scene at the same depth.
    """
    poses = (pose, *others)
    return _overlaps(
        np.array([each.rotation for each in poses], float),
        np.array([each.translation for each in poses], float) / depth,
        _bounded_intrinsics(camera),
    )


@njit(cache=True, nogil=True, error_model="numpy")
def _overlaps(rotations: Array, positions: Array, lens: Array) -> Array:
    """Of the first pose with each other, before a scene at depth 1."""
    shares, seen = np.ones(len(positions) - 1), np.empty((3, 4))
    for k in range(1, len(positions)):
        for host, target in ((0, k), (k, 0)):
            seen[:] = 0
            for a in range(3):
                for c in range(3):
                    seen[a, 3] += rotations[target, c, a] * (
                        positions[host, c] - positions[target, c]
                    )
                    for b in range(3):
                        seen[a, b] += rotations[target, c, a] * rotations[host, c, b]
            count = 0
            for across, down in _GRID:
                x, y = (across * lens[4] - lens[2]) / lens[0], (down * lens[5] - lens[3]) / lens[1]
                z = max(seen[2, 0] * x + seen[2, 1] * y + seen[2, 2] + seen[2, 3], 1e-9)
                inside = True
                for a in range(2):
                    ray = (seen[a, 0] * x + seen[a, 1] * y + seen[a, 2] + seen[a, 3]) / z
                    inside &= 0 <= lens[a] * ray + lens[2 + a] <= lens[4 + a] - 1
                count += inside
            shares[k - 1] = min(shares[k - 1], count / len(_GRID))
    return shares


def novelty(
    camera: Camera, pose: Sim3, others: Sequence[Sim3], depth: float, config: TrackingConfig
) -> Array:
    """How unlike each other view this one is, by overlap and motion. Above 1 is a new view."""
    unseen = (1 - overlaps(camera, pose, others, depth)) / (1 - config.keyframe_overlap)
    offsets = np.array([other.translation for other in others]) - pose.translation
    return np.maximum(unseen, np.linalg.norm(offsets, axis=1) / (config.keyframe_baseline * depth))
