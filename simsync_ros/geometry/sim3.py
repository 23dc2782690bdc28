"""The similarity transform, which also serves for rigid poses."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np
from scipy.spatial.transform import Rotation

from simsync_ros.arrays import Array
from simsync_ros.geometry.rotations import nearest_rotation


@dataclass(frozen=True, eq=False)
class Sim3:
    """Maps a point p to `scale * rotation @ p + translation`. The default is the identity."""

    scale: float = 1.0
    rotation: Array = field(default_factory=lambda: np.eye(3))
    translation: Array = field(default_factory=lambda: np.zeros(3))

    @classmethod
    def from_quaternion(cls, quaternion: Array, translation: Array, scale: float = 1.0) -> Sim3:
        """Build from a quaternion in the order x, y, z, w."""
        rotation = Rotation.from_quat(quaternion).as_matrix()
        return cls(scale, rotation, np.array(translation, dtype=float))

    @property
    def quaternion(self) -> Array:
        """The rotation as x, y, z, w, with w >= 0."""
        (xx, xy, xz), (yx, yy, yz), (zx, zy, zz) = self.rotation.tolist()
        # Row k is 4 q_k times the quaternion, so the one with the largest q_k loses no digits.
        rows = (
            (1 + xx - yy - zz, xy + yx, xz + zx, zy - yz),
            (xy + yx, 1 - xx + yy - zz, yz + zy, xz - zx),
            (xz + zx, yz + zy, 1 - xx - yy + zz, yx - xy),
            (zy - yz, xz - zx, yx - xy, 1 + xx + yy + zz),
        )
        row = rows[max(range(4), key=lambda k: rows[k][k])]
        return np.array(row) / math.copysign(math.hypot(*row), row[3])

    def apply(self, points: Array) -> Array:
        """Transform points (..., 3)."""
        return self.scale * (points @ self.rotation.T) + self.translation

    def inverse(self) -> Sim3:
        """The transform that undoes this one."""
        back = self.rotation.T
        return Sim3(1 / self.scale, back, -(back @ self.translation) / self.scale)

    def rigid(self) -> Sim3:
        """The same position and orientation with unit scale."""
        return Sim3(1.0, self.rotation, self.translation)

    def orthonormal(self) -> Sim3:
        """The same transform without the rounding errors that long products amplify."""
        return Sim3(self.scale, nearest_rotation(self.rotation), self.translation)

    def __matmul__(self, other: Sim3) -> Sim3:
        """Compose: `a_from_b @ b_from_c` is `a_from_c`."""
        rotation = self.rotation @ other.rotation
        return Sim3(self.scale * other.scale, rotation, self.apply(other.translation))
