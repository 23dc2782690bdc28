"""The second relative pose that explains the points of a plane.

A plane n'p = 1 of the second view maps to the first by H = R + t n', and one other pose and plane
give the same H. When a desk or a wall holds most matches, the epipolar error prefers whichever
of the two poses moves more nearly forward.
"""

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.geometry import Sim3
from simsync_ros.geometry.rotations import nearest_rotation

_REFITS = 4
_PLANE_SHARE = 0.7


def twin_pose(pose: Sim3, first: Array, second: Array) -> Sim3 | None:
    """The other `first_from_second` for the plane that holds most of these rays' points."""
    normal = _dominant_plane(pose, first, second)
    homography = pose.rotation + np.outer(pose.translation, normal)
    # H'H - I = n a' + a n', in which n and a can change places.
    other = pose.translation @ pose.rotation + normal / 2
    # H keeps lengths at right angles to either of them, so there it is that pose's rotation.
    rotation = nearest_rotation(homography @ (other @ other * np.eye(3) - np.outer(other, other)))
    translation = (homography - rotation) @ other
    # The points lie in front of the camera, which fixes the sign of the other plane's normal.
    length = np.linalg.norm(translation) * np.sign(np.sum(second @ other))
    return Sim3(1.0, rotation, translation / length) if length else None


def _dominant_plane(pose: Sim3, first: Array, second: Array) -> Array:
    """Trimmed least squares for n in f x (R g + t n'g) = 0."""
    slopes = np.cross(first, pose.translation)[:, :, None] * second[:, None]
    offsets = np.cross(first, second @ pose.rotation.T)
    kept = np.ones(len(first), dtype=bool)
    for _ in range(_REFITS):
        normal = -np.linalg.lstsq(slopes[kept].reshape(-1, 3), offsets[kept].ravel(), rcond=None)[0]
        misfits = np.linalg.norm(slopes @ normal + offsets, axis=1)
        kept = misfits <= np.quantile(misfits, _PLANE_SHARE)
    return normal
