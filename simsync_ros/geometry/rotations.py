"""Rotation matrices. Every function also takes a stack of its inputs."""

import numpy as np

from simsync_ros.arrays import Array


def hat(vectors: Array) -> Array:
    """Cross-product matrices (..., 3, 3) of vectors (..., 3)."""
    matrices = np.zeros((*vectors.shape, 3))
    matrices[..., 2, 1], matrices[..., 1, 2] = vectors[..., 0], -vectors[..., 0]
    matrices[..., 0, 2], matrices[..., 2, 0] = vectors[..., 1], -vectors[..., 1]
    matrices[..., 1, 0], matrices[..., 0, 1] = vectors[..., 2], -vectors[..., 2]
    return matrices


def exp_rotation(vectors: Array) -> Array:
    """Rotations (..., 3, 3) from rotation vectors (..., 3), by Rodrigues' formula."""
    turns = np.linalg.norm(vectors, axis=-1)[..., None, None] / np.pi
    cross = hat(vectors)
    return np.eye(3) + np.sinc(turns) * cross + 0.5 * np.sinc(turns / 2) ** 2 * (cross @ cross)


def rotation_angle(rotations: Array) -> Array:
    """Angles in radians of rotations (..., 3, 3), accurate near zero and near pi."""
    skew = rotations - np.swapaxes(rotations, -1, -2)
    sine = np.linalg.norm(skew, axis=(-2, -1)) / np.sqrt(8)
    return np.arctan2(sine, (np.trace(rotations, axis1=-2, axis2=-1) - 1) / 2)


def nearest_rotation(matrices: Array) -> Array:
    """The proper rotations closest in Frobenius norm to square matrices (..., d, d)."""
    left, _, right = np.linalg.svd(matrices)
    left[..., -1] *= np.sign(np.linalg.det(left @ right))[..., None]
    return left @ right
