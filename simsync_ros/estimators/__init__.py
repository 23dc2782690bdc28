"""Certifiable non-minimal solvers: mesh registration, two-view pose and shape alignment."""

from simsync_ros.estimators.fit import PoseFit
from simsync_ros.estimators.mesh import MeshRegistration
from simsync_ros.estimators.outliers import reject_outliers
from simsync_ros.estimators.shape import ShapeAlignment, WeakPerspective
from simsync_ros.estimators.two_view import TwoView

__all__ = [
    "MeshRegistration",
    "PoseFit",
    "ShapeAlignment",
    "TwoView",
    "WeakPerspective",
    "reject_outliers",
]
