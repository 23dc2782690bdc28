"""A run arranged for looking at: upright, centred, of unit size, and with a good first view."""

from dataclasses import dataclass

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.geometry import Sim3
from simsync_ros.io.formats.trajectory import Trajectory
from simsync_ros.report.palette import COLORS
from simsync_ros.report.saved_run import SavedRun

# A surface is hidden once the eye is this far (as a cosine) behind it.
BACK_FACE_COSINE = -0.05

_TRIMMED_PERCENT = 1.0
_FRUSTUM_LENGTH = 0.035
_MAX_FRUSTA = 300
_PATCH_SIZE = 0.08
_SPARSEST = 3.0  # usual spacings; a stray point must not become a blot
_MOST_VIEWPOINTS = 64
_ONE_SIDED_SHARE = 0.9
_SURROUNDED_BELOW = 0.7  # length of the mean viewing direction
_FLOOR_SAMPLE, _FLOOR_TRIALS = 2000, 1500
_FLOOR_THICKNESS = 0.015  # median depths
_FLOOR_SHARE = 0.1
_MAX_ROLL_SINE = 0.25
_MIN_PITCH_COSINE = 0.35


@dataclass(frozen=True, eq=False)
class Track:
    """What is drawn of one robot."""

    label: str
    color: str
    frustum_color: str
    stamps_ns: Array  # (F,)
    path: Array  # (F, 3)
    truth: Array  # (T, 3), empty without ground truth
    frusta: Array  # (K, 5, 3): the centre, then the image's corners


@dataclass(frozen=True, eq=False)
class Scene:
    """Geometry with z up and the cameras looking along +y, mostly inside the unit ball."""

    points: Array  # (n, 3)
    colors: Array  # (n, 3) uint8
    fronts: Array  # (n, 3) normals towards the cameras; zero where they were on both sides
    spacings: Array  # (n,) from each point to its neighbours, roughly
    tracks: list[Track]
    loops: Array  # (L, 2, 3)
    doubts: Array  # (D, 2, 3)
    is_room: bool  # whether surfaces surround the cameras, and hide them from outside
    azimuth: float
    elevation: float
    distance: float  # of the eye from the origin

    def view(self) -> tuple[Array, Array]:
        """The eye, and as rows its axes right, down and forward."""
        across, up = self.azimuth, self.elevation
        right = np.array([np.cos(across), np.sin(across), 0])
        forward = np.array([-np.sin(across) * np.cos(up), np.cos(across) * np.cos(up), -np.sin(up)])
        return -self.distance * forward, np.array([right, np.cross(forward, right), forward])


def build_scene(run: SavedRun, max_points: int) -> Scene:
    """Arrange a run, with a random choice of its points if it has more than `max_points`."""
    points, colors = run.cloud()
    generator = np.random.default_rng(0)
    chosen = generator.permutation(len(points))[:max_points]
    points, colors, keyframes = points[chosen], colors[chosen], run.keyframes
    up = _floor_normal(points, keyframes, run.median_depth, generator)
    upright = _upright(keyframes, _level_up(keyframes) if up is None else up)
    scene_from_map = _centred(upright, points, run.trajectory.positions)
    points = scene_from_map.apply(points)
    centres = scene_from_map.apply(keyframes.positions)
    fronts, spacings = _surfaces(points, _thinned(centres, _MOST_VIEWPOINTS))
    truth = np.empty((0, 3))
    if run.errors:
        truth = run.errors.truth_from_estimate.inverse().apply(run.errors.truth_positions)
    is_room = bool(np.linalg.norm(keyframes.rotations[:, :, 2].mean(axis=0)) < _SURROUNDED_BELOW)
    corners = np.array([(0, 0, 0), (-1, -1, 1), (1, -1, 1), (1, 1, 1), (-1, 1, 1)])
    corners = corners * (*run.half_view, 1) * _FRUSTUM_LENGTH
    frusta = centres[:, None] + corners @ (upright @ keyframes.rotations).transpose(0, 2, 1)
    path = scene_from_map.apply(run.trajectory.positions)
    return Scene(
        points=points,
        colors=colors,
        fronts=fronts,
        spacings=spacings,
        tracks=_tracks(run, path, scene_from_map.apply(truth), frusta),
        loops=centres[run.loops],
        doubts=centres[run.doubtful],
        is_room=is_room,
        azimuth=0.45 if is_room else 0.3,
        elevation=0.8 if is_room else 0.5,
        distance=2.8,
    )


def _tracks(run: SavedRun, path: Array, truth: Array, frusta: Array) -> list[Track]:
    stamps_ns = run.trajectory.stamps_ns
    if not run.robots:
        colors, shown = (COLORS["path"], COLORS["keyframe"]), _thinned(frusta, _MAX_FRUSTA)
        return [Track("trajectory", *colors, stamps_ns, path, truth, shown)]
    stride = -(-len(frusta) // _MAX_FRUSTA)
    return [
        Track(
            *(robot.label, robot.color, robot.color, stamps_ns[robot.frames]),
            *(path[robot.frames], truth[robot.compared], frusta[robot.keyframes[::stride]]),
        )
        for robot in run.robots
    ]


def _thinned(rows: Array, most: int) -> Array:
    return rows[:: -(-len(rows) // most)]


def _level_up(keyframes: Trajectory) -> Array:
    """Cameras pitch and turn but seldom roll, so up is square to all their x axes."""
    rights, ups = keyframes.rotations[:, :, 0], -keyframes.rotations[:, :, 1].mean(axis=0)
    # The ridge leaves the cameras' own up in place where they never turned.
    up = np.linalg.solve(rights.T @ rights / len(rights) + 0.02 * np.eye(3), ups)
    length = np.linalg.norm(up)
    return up / length if length > 1e-6 else -keyframes.rotations[0, :, 1]


def _floor_normal(
    points: Array, keyframes: Trajectory, median_depth: float, generator: np.random.Generator
) -> Array | None:
    """The normal of the largest plane that can be a floor or a table, if there is one."""
    sample = points[:_FLOOR_SAMPLE]
    if len(sample) < _FLOOR_SAMPLE:
        return None
    first, second, third = sample[generator.integers(len(sample), size=(3, _FLOOR_TRIALS))]
    normals = np.cross(second - first, third - first)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True).clip(min=1e-30)
    normals *= np.sign(np.sum(normals * (keyframes.positions.mean(axis=0) - first), axis=1))[
        :, None
    ]
    rolls = np.abs(normals @ _thinned(keyframes.rotations[:, :, 0], _MOST_VIEWPOINTS).T).mean(
        axis=1
    )
    plausible = (rolls < _MAX_ROLL_SINE) & (normals @ _level_up(keyframes) > _MIN_PITCH_COSINE)
    normals, first = normals[plausible], first[plausible]
    heights = normals @ sample.T - np.sum(normals * first, axis=1, keepdims=True)
    inside = np.abs(heights) < _FLOOR_THICKNESS * median_depth
    shares = inside.mean(axis=1)
    if shares.max(initial=0) < _FLOOR_SHARE:
        return None
    fitted = np.linalg.eigh(np.cov(sample[inside[shares.argmax()]].T))[1][:, 0]
    return fitted if fitted @ normals[shares.argmax()] > 0 else -fitted


def _upright(keyframes: Trajectory, up: Array) -> Array:
    """The rotation that takes `up` to z and the cameras' usual right to x."""
    axes = keyframes.rotations
    candidates = np.array([axes[:, :, 0].mean(axis=0), 0.3 * axes[0, :, 0], 0.01 * axes[0, :, 2]])
    candidates -= np.outer(candidates @ up, up)
    lengths = np.linalg.norm(candidates, axis=1)
    right = candidates[lengths.argmax()] / lengths.max()
    return np.array([right, np.cross(up, right), up])


def _centred(rotation: Array, points: Array, path: Array) -> Sim3:
    """Fit the whole path and all but the stray points into the unit ball."""
    bounds = path @ rotation.T
    if len(points):
        percents = (_TRIMMED_PERCENT, 100 - _TRIMMED_PERCENT)
        bounds = np.vstack([bounds, np.percentile(points[:20_000] @ rotation.T, percents, axis=0)])
    low, high = bounds.min(axis=0), bounds.max(axis=0)
    scale = 2 / (float(np.linalg.norm(high - low)) or 1.0)
    return Sim3(scale, rotation, -scale * (low + high) / 2)


def _surfaces(points: Array, cameras: Array) -> tuple[Array, Array]:
    """Fit a plane to the points in each cell of a coarse grid: their fronts and their spacing."""
    if not len(points):
        return np.empty((0, 3)), np.empty(0)
    cells = np.floor(points / _PATCH_SIZE).clip(-(2**19), 2**19 - 1).astype(np.int64)
    _, patch, counts = np.unique(cells @ (1, 2**20, 2**40), return_inverse=True, return_counts=True)

    def means(values: Array) -> Array:
        return np.stack([np.bincount(patch, column) / counts for column in values.T], axis=1)

    centres = means(points)
    offsets = points - centres[patch]
    spreads = np.stack([means(offsets * offsets[:, [axis]]) for axis in range(3)], axis=1)
    variances, axes = np.linalg.eigh(spreads)
    normals = axes[:, :, 0]
    in_front = np.mean(normals @ cameras.T > np.sum(normals * centres, axis=1)[:, None], axis=1)
    sides = (in_front >= _ONE_SIDED_SHARE).astype(float) - (in_front <= 1 - _ONE_SIDED_SHARE)
    # Points spread evenly over a length L have the variance L^2 / 12.
    areas = 12 * np.sqrt(np.abs(variances[:, 1] * variances[:, 2]))
    spacings = np.sqrt(areas / counts)[patch]
    usual = np.median(spacings) or _PATCH_SIZE / 8
    return (normals * sides[:, None])[patch], spacings.clip(usual, _SPARSEST * usual)
