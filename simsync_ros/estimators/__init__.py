"""Certifiable non-minimal solvers: mesh registration, two-view pose and shape alignment.

Each class has `solve(weights, start)`, `residuals(fit)`, a length and `minimum_matches`, so
`robust.gnc` and `robust.adapt` take it as it is. An earlier fit as `start` only saves time. `solve`
does not know the noise, so it certifies matches that only their noise keeps from being degenerate.
"""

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
