"""What the estimator hands out."""

from dataclasses import dataclass, field, replace

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.frontend.estimator.state import cross, lever, turned
from simsync_ros.geometry import Sim3


@dataclass(frozen=True, eq=False)
class Motion:
    """A pose and a twist at one moment, as nav_msgs/Odometry has them."""

    stamp_ns: int
    pose: Sim3
    covariance: Array  # (6, 6) of position and attitude, along the parent frame's axes
    twist: Array = field(default_factory=lambda: np.zeros(6))  # along the moving frame's own
    twist_covariance: Array = field(default_factory=lambda: np.zeros((6, 6)))
    metric: bool = True

    def of_mounted(self, frame_from_other: Sim3) -> "Motion":
        """That of another frame on the same rigid body."""
        back, offset = frame_from_other.rotation.T, frame_from_other.translation
        arm, adjoint = lever(self.pose.rotation @ offset), np.zeros((6, 6))
        adjoint[:3, :3] = adjoint[3:, 3:] = back
        adjoint[:3, 3:] = -back @ cross(offset)
        return replace(
            self,
            pose=self.pose @ frame_from_other,
            covariance=arm @ self.covariance @ arm.T,
            twist=adjoint @ self.twist,
            twist_covariance=adjoint @ self.twist_covariance @ adjoint.T,
        )

    def seen_from(self, other_from_parent: Sim3) -> "Motion":
        """The same in another parent frame."""
        covariance = turned(other_from_parent.rotation, self.covariance)
        return replace(self, pose=other_from_parent @ self.pose, covariance=covariance)
