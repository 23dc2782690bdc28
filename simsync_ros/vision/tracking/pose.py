"""The pose of an image from sightings of points whose depths are uncertain."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.geometry import Camera, Sim3
from simsync_ros.installation.kernels import njit
from simsync_ros.vision.noise import CAUCHY_CHI2, INLIER_CHI2
from simsync_ros.vision.tracking.views import Landmarks, Sightings, intrinsics, pose_matrix

_STEPS = 12
_LOOSE = 0.05  # deviations above this share of the inverse depths leave room for a wrong valley
_HELD = 0.03  # the deviation, as a share of the inverse depths, at which they are then held
_GUESSED = 0.1  # a depth that is no surer than this share may be wholly wrong
_GUESS_CAUCHY_CHI2 = 2.0
_HELD_ROUNDS = 3
_BETTER = 0.85  # share of the cost; a near tie goes to the fit that the depths favour
_TRIANGULATION_STEPS = 3
_CONVERGED_CHI2 = 0.05
_FEWEST_SIGHTINGS = 6


@dataclass(frozen=True, eq=False)
class PoseFit:
    """A pose, the sightings that agree with it, and the inverse depths that those suggest."""

    target_from_host: Sim3
    sightings: Sightings
    inverse_depths: Array
    information: Array = field(default_factory=lambda: np.zeros((6, 6)))  # translation, rotation
    cost: float = np.inf  # robust, of all the sightings that were offered

    @cached_property
    def covariance(self) -> Array:
        """Of a translation and a rotation (6, 6) in the target's frame."""
        scale = np.sqrt(np.abs(self.information.diagonal())) + 1e-9
        scales = np.outer(scale, scale)
        return np.linalg.inv(self.information / scales + 1e-10 * np.eye(6)) / scales

    @cached_property
    def angle_deviation(self) -> float:
        """Standard deviation of the rotation, in radians."""
        return float(np.sqrt(np.abs(self.covariance.diagonal())[3:].sum()))

    def beats(self, other: "PoseFit") -> bool:
        """Whether it is clearly the better of two fits to the same sightings."""
        return self.cost < _BETTER * other.cost

    def target_inverse_depths(self, landmarks: Landmarks) -> Array:
        """The inverse depths of the sighted landmarks in the target's frame."""
        pose = self.target_from_host
        ahead = landmarks.rays[self.sightings.indices] @ pose.rotation[2]
        ahead += self.inverse_depths * pose.translation[2]
        return self.inverse_depths / np.maximum(ahead, 1e-3)


@njit(cache=True, nogil=True, fastmath=True, inline="always")
def carry(
    rotation: Array, translation: Array, ray: Array, inverse_depth: float
) -> tuple[float, float, float]:
    """A point in another frame, times its inverse depth in its own, so that infinity is finite."""
    x = rotation[0, 0] * ray[0] + rotation[0, 1] * ray[1] + rotation[0, 2]
    y = rotation[1, 0] * ray[0] + rotation[1, 1] * ray[1] + rotation[1, 2]
    z = rotation[2, 0] * ray[0] + rotation[2, 1] * ray[1] + rotation[2, 2]
    x += translation[0] * inverse_depth
    y += translation[1] * inverse_depth
    z += translation[2] * inverse_depth
    return x, y, z


@njit(cache=True, nogil=True, fastmath=True, inline="always")
def reproject(
    rotation: Array,
    translation: Array,
    lens: Array,
    ray: Array,
    inverse_depth: float,
    pixel: Array,
    whitening: Array,
    out: Array,
) -> tuple[float, float, float]:
    """Linearise one sighting into the first two rows of `out`.

    Columns 0 to 5 differentiate by a translation and a rotation applied in the target's frame,
    column 6 by the inverse depth, and column 7 is the whitened residual. Returns the point in the
    target's frame times its inverse depth; `out` is only valid if its z is positive.
    """
    x, y, z = carry(rotation, translation, ray, inverse_depth)
    near = 1 / max(z, 1e-6)
    du, dv = lens[0] * x * near + lens[2] - pixel[0], lens[1] * y * near + lens[3] - pixel[1]
    for row in range(2):
        by_x, by_y = whitening[row] * lens[0] * near, whitening[row + 1] * lens[1] * near
        by_z = -(by_x * x + by_y * y) * near
        out[row, 0] = by_x * inverse_depth
        out[row, 1] = by_y * inverse_depth
        out[row, 2] = by_z * inverse_depth
        out[row, 3] = by_z * y - by_y * z
        out[row, 4] = by_x * z - by_z * x
        out[row, 5] = by_y * x - by_x * y
        out[row, 6] = by_x * translation[0] + by_y * translation[1] + by_z * translation[2]
        out[row, 7] = whitening[row] * du + whitening[row + 1] * dv
    return x, y, z


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _normal_equations(
    pose: Array, lens: Array, table: Array, freedom: float, cauchy: float, state: Array
) -> Array:
    """[H | g] (6, 7) of the pose [R | t] with the depths eliminated.

    `table` (k, 9): ray x, y, pixel, whitening, prior inverse depth, its deviation, which `freedom`
    scales. `state` (3, k) holds inverse depths, chi-square and their precision, and is updated.
    """
    system, rows = np.zeros((6, 7)), np.empty((2, 8))
    for n in range(len(table)):
        entry, rho = table[n], state[0, n]
        depth = reproject(pose, pose[:, 3], lens, entry, rho, entry[2:], entry[4:], rows)[2]
        if depth <= 1e-3:
            state[0, n], state[1, n] = entry[7], 1e12
            continue
        precision, offset = 1 / (freedom * entry[8]) ** 2, rho - entry[7]
        if freedom == 1 and entry[8] > _GUESSED * entry[7]:
            precision /= 1 + precision * offset**2 / _GUESS_CAUCHY_CHI2
        curvature = rows[0, 6] ** 2 + rows[1, 6] ** 2 + precision
        slope = rows[0, 6] * rows[0, 7] + rows[1, 6] * rows[1, 7] + precision * offset
        # Nothing lies beyond infinity. A point that stops there is a direction.
        step = max(-slope / curvature, -rho)
        chi2 = rows[0, 7] ** 2 + rows[1, 7] ** 2 + precision * offset**2
        chi2 += step * (2 * slope + step * curvature)
        state[0, n], state[1, n], state[2, n] = rho + step, chi2, curvature
        if step == -rho:
            for row in range(2):
                rows[row, 7] += step * rows[row, 6]
                rows[row, 6] = 0
        weight = 1 / (1 + chi2 / cauchy)
        for a in range(6):
            coupling = (rows[0, a] * rows[0, 6] + rows[1, a] * rows[1, 6]) / curvature
            first = weight * (rows[0, a] - coupling * rows[0, 6])
            second = weight * (rows[1, a] - coupling * rows[1, 6])
            for b in range(6):
                system[a, b] += first * rows[0, b] + second * rows[1, b]
            system[a, 6] += first * rows[0, 7] + second * rows[1, 7]
            system[a, 6] -= weight * coupling * precision * offset
    return system


@njit(cache=True, nogil=True, error_model="numpy")
def _take_step(pose: Array, system: Array) -> float:
    """Solve [H | g] by elimination and move the pose. Returns the expected gain in chi-square."""
    gradient, gain = system[:, 6].copy(), 0.0
    for a in range(6):
        system[a, a] += 1e-6 * system[a, a] + 1e-9
    for a in range(6):
        for row in range(6):
            if row != a:
                factor = system[row, a] / system[a, a]
                for b in range(7):
                    system[row, b] -= factor * system[a, b]
    step = np.empty(6)
    for a in range(6):
        step[a] = -system[a, 6] / system[a, a]
        gain -= step[a] * gradient[a]
    # Turn each column by the unit quaternion that is proportional to (1, step / 2).
    x, y, z = step[3] / 2, step[4] / 2, step[5] / 2
    twice = 2 / (1 + x * x + y * y + z * z)
    for b in range(4):
        u = y * pose[2, b] - z * pose[1, b]
        v = z * pose[0, b] - x * pose[2, b]
        w = x * pose[1, b] - y * pose[0, b]
        pose[0, b] += twice * (u + y * w - z * v)
        pose[1, b] += twice * (v + z * u - x * w)
        pose[2, b] += twice * (w + x * v - y * u)
    for a in range(3):
        pose[a, 3] += step[a]
    return gain


@njit(cache=True, nogil=True, error_model="numpy")
def _descend(
    pose: Array, lens: Array, table: Array, freedom: float, cauchy: float, state: Array, steps: int
) -> None:
    """Gauss-Newton steps under a loss that narrows, so that a poor guess is recovered."""
    for _ in range(steps):
        cauchy = max(cauchy, CAUCHY_CHI2)
        gain = _take_step(pose, _normal_equations(pose, lens, table, freedom, cauchy, state))
        if cauchy == CAUCHY_CHI2 and gain < _CONVERGED_CHI2:
            return
        cauchy /= 3


def fit_pose(
    landmarks: Landmarks, sightings: Sightings, camera: Camera, guess: Sim3, hold: bool = True
) -> PoseFit:
    """Minimise the robust reprojection error over `target_from_host` and the inverse depths.

    Without `hold` the fit stays in the guess's valley, whatever the landmarks' depths say.
    """
    if len(sightings) < _FEWEST_SIGHTINGS:
        return PoseFit(guess, sightings.subset(np.zeros(0, int)), np.zeros(0))
    pose, lens, table, state = _arguments(landmarks, sightings, camera, guess)
    pose, state, information, cost = _fit(pose, lens, table, state, hold)
    inliers = np.flatnonzero(state[1] < INLIER_CHI2)
    if not len(inliers):
        return PoseFit(guess, sightings.subset(inliers), np.zeros(0))
    fitted = Sim3(1.0, pose[:, :3], pose[:, 3])
    return PoseFit(fitted, sightings.subset(inliers), state[0][inliers], information[:, :6], cost)


@njit(cache=True, nogil=True, error_model="numpy")
def _fit(
    pose: Array, lens: Array, table: Array, state: Array, hold: bool
) -> tuple[Array, Array, Array, float]:
    """The pose, the state and [H | g] at the better minimum, and the cost there."""
    looseness = _median(table[:, 8].copy()) / max(_median(table[:, 7].copy()), 1e-12)
    free = _free_fit(pose.copy(), lens, table, state.copy())
    if not hold or looseness <= _LOOSE:
        return free
    # With free depths, a scene turned inside out under the opposite motion fits almost as well.
    # Holding them near their priors finds the right valley, from the guess or from rest.
    at_rest, freedom = pose.copy(), _HELD / looseness
    at_rest[:, 3] = 0
    from_guess = _descend_held(pose, lens, table, freedom, state)
    from_rest = _descend_held(at_rest, lens, table, freedom, state)
    held = _free_fit(at_rest if from_rest < from_guess else pose, lens, table, state)
    return free if free[3] < _BETTER * held[3] else held


@njit(cache=True, nogil=True, error_model="numpy")
def _free_fit(
    pose: Array, lens: Array, table: Array, state: Array
) -> tuple[Array, Array, Array, float]:
    _normal_equations(pose, lens, table, 1.0, CAUCHY_CHI2, state)
    _descend(pose, lens, table, 1.0, _median(state[1]), state, _STEPS)
    system = _normal_equations(pose, lens, table, 1.0, CAUCHY_CHI2, state)
    if not np.isfinite(pose.sum()):
        state[1] = np.inf
    return pose, state, system, robust_cost(state[1]) if (state[1] < INLIER_CHI2).any() else np.inf


def triangulate(
    landmarks: Landmarks, sightings: Sightings, camera: Camera, target_from_host: Sim3
) -> tuple[Array, Array, Array]:
    """Inverse depths, their deviations and chi-square (k,) of the sightings, at a given pose."""
    pose, lens, table, state = _arguments(landmarks, sightings, camera, target_from_host)
    for _ in range(_TRIANGULATION_STEPS):
        _normal_equations(pose, lens, table, 1.0, CAUCHY_CHI2, state)
    return state[0], state[2] ** -0.5, state[1]


def _arguments(
    landmarks: Landmarks, sightings: Sightings, camera: Camera, pose: Sim3
) -> tuple[Array, Array, Array, Array]:
    """The pose, lens, table and state that `_normal_equations` takes."""
    rows = sightings.indices
    table, state = np.empty((len(rows), 9)), np.ones((3, len(rows)))
    table[:, :2], table[:, 2:4] = landmarks.rays.take(rows, 0)[:, :2], sightings.pixels
    table[:, 4:7], table[:, 8] = sightings.whitening, landmarks.deviations[rows]
    table[:, 7] = state[0] = landmarks.inverse_depths[rows]
    return pose_matrix(pose), intrinsics(camera), table, state


@njit(cache=True, nogil=True, error_model="numpy")
def _descend_held(pose: Array, lens: Array, table: Array, freedom: float, state: Array) -> float:
    """Move the pose with the depths held, and return the robust cost."""
    for _ in range(_HELD_ROUNDS):
        _normal_equations(pose, lens, table, freedom, CAUCHY_CHI2, state)
        _descend(pose, lens, table, freedom, 3 * _median(state[1]), state, 2)
    return robust_cost(state[1])


@njit(cache=True, nogil=True, error_model="numpy")
def robust_cost(chi2: Array) -> float:
    """The loss that the fits minimise."""
    total = 0.0
    for value in chi2:
        total += np.log1p(np.minimum(abs(value), 1e4) / CAUCHY_CHI2)
    return CAUCHY_CHI2 * total


@njit(cache=True, nogil=True)
def _median(values: Array) -> float:
    """The upper median, of a contiguous array so that it is compiled once."""
    return np.partition(values, len(values) // 2)[len(values) // 2]
