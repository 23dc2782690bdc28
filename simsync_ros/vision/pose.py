"""The pose of an image from sightings of points whose depths are uncertain."""

from dataclasses import dataclass

import numpy as np
from numba import njit

from simsync_ros.arrays import Array
from simsync_ros.geometry import Camera, Sim3
from simsync_ros.geometry.rotations import exp_rotation
from simsync_ros.vision.views import Landmarks, Sightings

INLIER_CHI2 = 12.0
CAUCHY_CHI2 = 3.0
_ITERATIONS = 14
_CONVERGED_CHI2 = 0.05
_FEWEST_SIGHTINGS = 6


@dataclass(frozen=True, eq=False)
class PoseFit:
    """A pose, the sightings that agree with it, and the inverse depths that those suggest."""

    target_from_host: Sim3
    sightings: Sightings
    inverse_depths: Array

    def target_inverse_depths(self, landmarks: Landmarks) -> Array:
        """The inverse depths of the sighted landmarks in the target's frame."""
        pose, pixels = self.target_from_host, landmarks.pixels[self.sightings.indices]
        ahead = landmarks.camera.rays(pixels) @ pose.rotation[2]
        ahead += self.inverse_depths * pose.translation[2]
        return self.inverse_depths / np.maximum(ahead, 1e-3)


def intrinsics(camera: Camera) -> Array:
    """fx, fy, cx, cy, as the compiled functions take a camera."""
    return np.array([camera.fx, camera.fy, camera.cx, camera.cy])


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
    x = rotation[0, 0] * ray[0] + rotation[0, 1] * ray[1] + rotation[0, 2]
    y = rotation[1, 0] * ray[0] + rotation[1, 1] * ray[1] + rotation[1, 2]
    z = rotation[2, 0] * ray[0] + rotation[2, 1] * ray[1] + rotation[2, 2]
    x += translation[0] * inverse_depth
    y += translation[1] * inverse_depth
    z += translation[2] * inverse_depth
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


@njit(cache=True, nogil=True, fastmath=True)
def _normal_equations(
    rotation: Array,
    translation: Array,
    lens: Array,
    rays: Array,
    priors: Array,
    deviations: Array,
    pixels: Array,
    whitening: Array,
    cauchy: float,
    inverse_depths: Array,
    chi2: Array,
) -> Array:
    """[H | g] (6, 7) of the pose with the depths eliminated; updates the last two arguments."""
    system, rows = np.zeros((6, 7)), np.empty((2, 8))
    for n in range(len(rays)):
        depth = reproject(
            rotation, translation, lens, rays[n], inverse_depths[n], pixels[n], whitening[n], rows
        )[2]
        if depth <= 1e-3:
            chi2[n], inverse_depths[n] = 1e12, priors[n]
            continue
        precision, offset = 1 / deviations[n] ** 2, inverse_depths[n] - priors[n]
        curvature = rows[0, 6] ** 2 + rows[1, 6] ** 2 + precision
        slope = rows[0, 6] * rows[0, 7] + rows[1, 6] * rows[1, 7] + precision * offset
        chi2[n] = rows[0, 7] ** 2 + rows[1, 7] ** 2 + precision * offset**2 - slope**2 / curvature
        inverse_depths[n] = max(inverse_depths[n] - slope / curvature, 0.0)
        weight = 1 / (1 + chi2[n] / cauchy)
        for a in range(6):
            coupling = (rows[0, a] * rows[0, 6] + rows[1, a] * rows[1, 6]) / curvature
            first = weight * (rows[0, a] - coupling * rows[0, 6])
            second = weight * (rows[1, a] - coupling * rows[1, 6])
            for b in range(6):
                system[a, b] += first * rows[0, b] + second * rows[1, b]
            system[a, 6] += first * rows[0, 7] + second * rows[1, 7]
            system[a, 6] -= weight * coupling * precision * offset
    return system


def fit_pose(landmarks: Landmarks, sightings: Sightings, camera: Camera, guess: Sim3) -> PoseFit:
    """Minimise the robust reprojection error over `target_from_host` and the inverse depths."""
    priors = landmarks.inverse_depths[sightings.indices].astype(float)
    if len(sightings) < _FEWEST_SIGHTINGS:
        return PoseFit(guess, sightings.subset(np.zeros(0, int)), priors[:0])
    data = (
        intrinsics(camera),
        landmarks.camera.rays(landmarks.pixels[sightings.indices]),
        priors,
        landmarks.deviations[sightings.indices].astype(float),
        sightings.pixels.astype(float),
        sightings.whitening.astype(float),
    )
    rotation, translation = np.ascontiguousarray(guess.rotation), guess.translation
    inverse_depths, chi2 = priors.copy(), np.empty(len(priors))
    _normal_equations(rotation, translation, *data, CAUCHY_CHI2, inverse_depths, chi2)
    # The loss starts as wide as the errors are and narrows, so that a poor guess is recovered.
    cauchy = float(np.median(chi2))
    for _ in range(_ITERATIONS):
        cauchy = max(cauchy, CAUCHY_CHI2)
        system = _normal_equations(rotation, translation, *data, cauchy, inverse_depths, chi2)
        hessian, gradient = system[:, :6], system[:, 6]
        step = -np.linalg.solve(hessian + np.diag(1e-6 * hessian.diagonal() + 1e-9), gradient)
        turn = exp_rotation(step[3:])
        rotation, translation = turn @ rotation, turn @ translation + step[:3]
        if cauchy == CAUCHY_CHI2 and -step @ gradient < _CONVERGED_CHI2:
            break
        cauchy /= 3
    inliers = chi2 < INLIER_CHI2
    pose = Sim3(1.0, rotation, translation)
    return PoseFit(pose, sightings.subset(inliers), inverse_depths[inliers])
