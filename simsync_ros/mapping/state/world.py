"""What ties a map to the world. None of it enters the SIM-Sync problem."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from simsync_ros.arrays import Array
from simsync_ros.geometry import Sim3
from simsync_ros.mapping.upright import Upright


@dataclass(eq=False)
class World:
    """Shared by a map and its working copy, so its parts are replaced and never changed.

    The reference frame is the solver's until the map is saved. From then on it is the frame in
    which the saved keyframes have moved least.
    """

    saved: Mapping[int, Array] = field(default_factory=dict)  # by keyframe; see `control_points`
    upright: Upright = field(default_factory=Upright)  # from the reference frame
    stray: Upright = field(default_factory=Upright)  # for a segment apart from all saved keyframes
    last_fit: Sim3 = field(default_factory=Sim3)  # of `reference_from_solver`
