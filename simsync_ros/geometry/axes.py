"""REP 103: a body frame has x forward and z up, an optical frame z forward and y down."""

import numpy as np
from scipy.spatial.transform import Rotation

from simsync_ros.arrays import Array
from simsync_ros.geometry.sim3 import Sim3

BODY_FROM_OPTICAL = Sim3(1.0, np.array([[0.0, 0, 1], [-1, 0, 0], [0, -1, 0]]))


def levelling(up: Array) -> Sim3:
    """The shortest turn that takes a direction (3,) to z."""
    return Sim3(1.0, Rotation.align_vectors([[0, 0, 1]], [up])[0].as_matrix())
