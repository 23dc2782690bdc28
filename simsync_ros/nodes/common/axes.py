"""REP 103: a body frame has x forward and z up, an optical frame z forward and y down."""

import numpy as np

from simsync_ros.geometry import Sim3

BODY_FROM_OPTICAL = Sim3(1.0, np.array([[0.0, 0, 1], [-1, 0, 0], [0, -1, 0]]))
