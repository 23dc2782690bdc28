"""Bundle adjustment of a BAL problem: Levenberg-Marquardt over poses, intrinsics and points."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from simsync_ros.arrays import Array
from simsync_ros.geometry.rotations import exp_rotation, hat
from simsync_ros.io.formats.bal import Bundle
from simsync_ros.sync.sparse.cholesky import solve_spd

MAX_STEPS = 50
_CONVERGED = 1e-5
_FIRST_DAMPING, _LEAST_DAMPING = 1e-4, 1e-10
_LEAST_CURVATURE = 1e-6


def reprojection_rms(bundle: Bundle) -> float:
    """The root mean square length of the reprojection errors, in pixels."""
    with np.errstate(all="ignore"):  # a point may lie in a camera's plane
        return float(np.sqrt(2 * np.mean((bundle.predicted_pixels() - bundle.pixels) ** 2)))


def refine(bundle: Bundle, max_steps: int = MAX_STEPS) -> Bundle:
    """The nearest minimum of the squared reprojection errors. Nothing about it is certified."""
    rms, damping, equations = reprojection_rms(bundle), _FIRST_DAMPING, None
    for _ in range(max_steps if np.isfinite(rms) else 0):
        equations = equations or _NormalEquations(bundle)
        moved = equations.step(damping)
        if moved is None or not (lower := reprojection_rms(moved)) < rms:
            damping *= 8
            continue
        if lower > rms * (1 - _CONVERGED):
            return moved
        bundle, rms, damping, equations = moved, lower, max(damping / 3, _LEAST_DAMPING), None
    return bundle


class _NormalEquations:
    """The linearised problem, solved by eliminating the points."""

    def __init__(self, bundle: Bundle) -> None:
        self.bundle = bundle
        by_camera, by_point = _jacobians(bundle)
        errors = (bundle.predicted_pixels() - bundle.pixels).ravel()
        rows = np.arange(len(by_camera) + 1)
        cameras, points = (
            sparse.bsr_matrix((blocks, owners, rows), shape=(len(errors), count * blocks.shape[2]))
            for blocks, owners, count in (
                (by_camera, bundle.camera_of, len(bundle.rotations)),
                (by_point, bundle.point_of, len(bundle.points)),
            )
        )
        self.cameras, self.coupling = cameras.T @ cameras, cameras.T @ points
        self.points = np.zeros((len(bundle.points), 3, 3))
        np.add.at(self.points, bundle.point_of, by_point.swapaxes(1, 2) @ by_point)
        self.camera_gradient, self.point_gradient = cameras.T @ errors, points.T @ errors

    def step(self, damping: float) -> Bundle | None:
        bundle, count = self.bundle, len(self.points)
        damped = self.points + damping * np.eye(3) * np.maximum(self.points, _LEAST_CURVATURE)
        inverse = sparse.bsr_matrix((np.linalg.inv(damped), np.arange(count), np.arange(count + 1)))
        carried = self.coupling @ inverse
        extra = sparse.diags(damping * np.maximum(self.cameras.diagonal(), _LEAST_CURVATURE))
        reduced = (self.cameras - carried @ self.coupling.T).tocsr() + extra
        step = solve_spd(reduced, carried @ self.point_gradient - self.camera_gradient)
        if step is None:
            return None
        shifts = inverse @ (-self.point_gradient - self.coupling.T @ step)
        angles, translations, intrinsics = step.reshape(-1, 3, 3).swapaxes(0, 1)
        turns = exp_rotation(angles)
        return replace(
            bundle,
            rotations=turns @ bundle.rotations,
            translations=np.einsum("kab,kb->ka", turns, bundle.translations) + translations,
            intrinsics=bundle.intrinsics + intrinsics,
            points=bundle.points + shifts.reshape(-1, 3),
        )


def _jacobians(bundle: Bundle) -> tuple[Array, Array]:
    """By the camera's turn, shift and intrinsics (O, 2, 9), and by the point (O, 2, 3)."""
    seen = bundle.in_cameras()[..., None]
    focal, k1, k2 = bundle.intrinsics[bundle.camera_of].T[..., None, None]
    normalized = seen[:, :2] / seen[:, 2:]
    square = (normalized**2).sum(axis=1, keepdims=True)
    radial = 1 + square * (k1 + square * k2)
    outer = normalized * normalized.swapaxes(1, 2)
    lens = focal * (radial * np.eye(2) + 2 * (k1 + 2 * k2 * square) * outer)
    by_seen = np.concatenate([lens, -lens @ normalized], axis=2) / seen[:, 2:]
    by_intrinsics = normalized * np.concatenate([radial, focal * square, focal * square**2], axis=2)
    by_camera = np.concatenate([-by_seen @ hat(seen[..., 0]), by_seen, by_intrinsics], axis=2)
    return by_camera, by_seen @ bundle.rotations[bundle.camera_of]
