"""What two measured depth images say of the motion between them."""

from dataclasses import dataclass
from functools import cached_property

import cv2
import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.geometry import Camera, Sim3
from simsync_ros.vision.depth import depth_maps

_STRIDE = 4  # cells of a depth map between samples
_GAP = 0.06  # share of the depth beyond which two surfaces are not the same
_CONTRADICTED = 0.3  # share of the samples in view; people who walk by stay below it
_FEWEST_SAMPLES = 60
_DEVIATION = 0.01  # of a sample's depth, wide because neighbours err together
_STEPS = 8


@dataclass(frozen=True, eq=False)
class DepthImage:
    """A measured inverse depth map without its jumps."""

    camera: Camera
    inverse_depths: Array  # (h, w) float32

    @cached_property
    def samples(self) -> tuple[Array, Array]:
        """Some points (n, 3), and the unit normals there."""
        shape = self.inverse_depths.shape
        rays = depth_maps.cell_rays(self.camera, shape).reshape(*shape, 3)
        points = rays / cv2.blur(self.inverse_depths, (3, 3))[..., None]
        rows, columns = (np.arange(_STRIDE // 2, side - 2, _STRIDE) for side in shape)
        y, x = (grid.ravel() for grid in np.meshgrid(rows, columns))
        normals = np.cross(points[y, x + 2] - points[y, x - 2], points[y + 2, x] - points[y - 2, x])
        known = np.isfinite(normals).all(axis=1) & np.isfinite(points[y, x, 2])
        return points[y, x][known], normals[known] / np.linalg.norm(normals[known], axis=1)[:, None]

    def gaps(self, points: Array) -> Array:
        """How far behind points (n, 3) it sees a surface, as a share of their depth, or NaN."""
        ahead = np.where(points[:, 2:] > 0, points, np.nan)
        seen = depth_maps.sample(self.inverse_depths, self.camera, self.camera.project(ahead))
        return 1 / (seen * ahead[:, 2]) - 1


def contradicts(host: DepthImage, target: DepthImage, target_from_host: Sim3) -> bool:
    """Whether the cameras would have to see through much of each other's surfaces."""
    forward = target.gaps(target_from_host.apply(host.samples[0]))
    back = host.gaps(target_from_host.inverse().apply(target.samples[0]))
    gaps = np.r_[forward, back]
    through, same = np.count_nonzero(gaps > _GAP), np.count_nonzero(np.abs(gaps) <= _GAP)
    return bool(through + same >= _FEWEST_SAMPLES and through > _CONTRADICTED * (through + same))


def align(
    host: DepthImage, target: DepthImage, guess: Sim3, information: Array, start: Sim3 | None = None
) -> tuple[Sim3, Array]:
    """`target_from_host` by point-to-plane alignment, and its information (6, 6).

    `information` holds the pose at the guess in the directions that the images have fixed.
    """
    pose, total = start or guess, information
    for step in range(_STEPS):
        points, normals = pose.apply(host.samples[0]), host.samples[1] @ pose.rotation.T
        deviations = _DEVIATION * points[:, 2]
        errors = -target.gaps(points) * (normals * points).sum(axis=1) / deviations
        known = np.isfinite(errors)
        if known.sum() < _FEWEST_SAMPLES:
            break
        rows = (np.hstack([normals, np.cross(points, normals)]) / deviations[:, None])[known]
        weighted = rows.T / (1 + errors[known] ** 2 / max(100 / 3**step, 1))
        drift = pose @ guess.inverse()
        offset = np.r_[drift.translation, cv2.Rodrigues(drift.rotation)[0].ravel()]
        total = information + weighted @ rows
        damped = total + 1e-4 * np.trace(total) / 6 * np.eye(6)
        change = -np.linalg.solve(damped, weighted @ errors[known] + information @ offset)
        pose = Sim3(1.0, cv2.Rodrigues(change[3:])[0], change[:3]) @ pose
    return pose, total
