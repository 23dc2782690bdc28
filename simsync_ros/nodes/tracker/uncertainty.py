"""The tracker's step covariances as those of ROS messages. Imports without ROS.

A covariance is (6, 6), translation and then rotation, of a small motion in a pose's own frame.
"""

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.geometry import Sim3
from simsync_ros.geometry.rotations import hat

# For a pose that is given and not measured: a filter would take zero for perfection.
ORIGIN = 1e-8 * np.eye(6)
# What is not estimated: a keyframe's own place in the map, or a step across a restart.
UNMEASURED = 1e-4 * np.eye(6)
IGNORED = 1e6  # a variance for which a filter leaves the value out


def in_frame(new_from_old: Sim3, covariance: Array) -> Array:
    """The covariance of the same motion for another frame on the same rigid body."""
    rotation = new_from_old.rotation
    adjoint = _blocks(rotation, rotation)
    adjoint[:3, 3:] = hat(new_from_old.translation) @ rotation
    return adjoint @ covariance @ adjoint.T


def about_fixed_axes(pose: Sim3, covariance: Array) -> Array:
    """Along the parent frame's axes, as PoseWithCovariance has it."""
    turn = _blocks(pose.rotation, pose.rotation)
    return turn @ covariance @ turn.T


def for_message(covariance: Array, metric: bool) -> Array:
    """Row by row. Lengths of unknown scale are to be ignored."""
    if not metric:
        covariance = _blocks(IGNORED * np.eye(3), covariance[3:, 3:])
    return ((covariance + covariance.T) / 2).ravel()


def _blocks(translation: Array, rotation: Array) -> Array:
    matrix = np.zeros((6, 6))
    matrix[:3, :3], matrix[3:, 3:] = translation, rotation
    return matrix
