"""What the mapper hands out."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from itertools import pairwise

from simsync_ros.arrays import Array
from simsync_ros.geometry import Camera, Sim3
from simsync_ros.geometry.axes import BODY_FROM_OPTICAL
from simsync_ros.io.formats.trajectory import Trajectory, concatenated
from simsync_ros.io.text.tables import stamp_text
from simsync_ros.mapping.upright import Basis
from simsync_ros.sync import Certificate, Problem, Solution
from simsync_ros.vision.calibration import ZOOM


@dataclass(frozen=True, eq=False)
class Cloud:
    """A coloured point cloud."""

    points: Array  # (n, 3) float32
    colors: Array  # (n, 3) uint8 RGB


@dataclass(frozen=True)
class Doubt:
    """A reason not to trust the map between two stamps."""

    first_ns: int
    last_ns: int
    cause: str
    cure: str

    def __str__(self) -> str:
        span = f"{stamp_text(self.first_ns)} to {stamp_text(self.last_ns)} s"
        return f"{span}: {self.cause}; {self.cure}"


@dataclass(frozen=True, eq=False)
class LensFit:
    """The lens that the images fit best, beside the one that the map was made with."""

    focal_factor: float  # its focal length over that one's
    focal_deviation: float  # as a share
    radial: float  # the share by which undoing its distortion moves the image's corners outwards
    radial_deviation: float
    applied: Array  # the calibration that refinement has reached; see vision/calibration.py

    @property
    def focal_lag(self) -> float:
        """The share by which the best focal length differs from the one that is applied."""
        return float(abs(self.focal_factor * (1 + self.applied[ZOOM]) - 1))


@dataclass(frozen=True, eq=False)
class Quality:
    """Whether the evidence that the solver did not fit agrees with the map."""

    doubts: tuple[Doubt, ...]
    doubtful_edges: Array  # (E,) bool, in the order of `problem.edges`
    lens: LensFit | None = None

    @property
    def trusted(self) -> bool:
        """Whether nothing speaks against the map."""
        return not self.doubts

    @property
    def reasons(self) -> list[str]:
        """Each doubt as a sentence."""
        return [str(doubt) for doubt in self.doubts]


@dataclass(frozen=True, eq=False)
class Track:
    """Satellite fixes beside the camera's poses at their stamps."""

    datum: Array  # (3,) latitude, longitude and height of the origin of east, north and up
    poses: Trajectory  # in the solver's frame
    levers: Array  # (k, 3) from the camera to the antenna, along the solver's axes, in metres
    targets: Array  # (k, 3) east, north and up
    deviations: Array  # (k, 3) as the receiver states them


@dataclass(frozen=True, eq=False)
class Anchor:
    """Where the solver's frame lies in the world."""

    map_from_solver: Sim3 = BODY_FROM_OPTICAL  # to the ROS map
    files_from_solver: Sim3 = field(default_factory=Sim3)  # to the frame of the result files
    basis: Basis = Basis.CAMERA
    track: Track | None = None  # if it places the map on Earth
    enu_from_solver: Sim3 | None = None  # its best fit
    why_not: str = ""  # if markers or GNSS should have placed the map


@dataclass(frozen=True, eq=False)
class MapResult:
    """The solved main segment. The map frame is the optical frame of its first keyframe."""

    problem: Problem
    solution: Solution
    certificate: Certificate
    quality: Quality
    keyframe_stamps_ns: Array  # (N,) int64, in the order of the solution
    keyframe_sessions: Array  # (N,) int64: the run of a tracker that made each
    loop_edges: Array  # (E,) bool, in the order of `problem.edges`
    frame_stamps_ns: Array  # (F,) int64, never falling
    frame_rotations: Array  # (F, 3, 3) camera to map
    frame_positions: Array  # (F, 3)
    trajectories: Mapping[int, Trajectory]  # the same frames by session
    camera: Camera
    metric: bool  # whether the unit of length is the metre
    median_depth: float  # of the scene, in that unit
    segments: int  # this one included
    scale_deviation: float = math.inf  # of that unit, as a share of it
    why_not_metric: str = ""  # where a sensor should have made it so
    up: Array | None = None  # (3,) in the map, where an IMU has shown it
    scale_from: tuple[str, ...] = ()  # the sensors beyond a depth image that give the metre
    anchor: Anchor = field(default_factory=Anchor)

    @property
    def trajectory(self) -> Trajectory:
        """All frames, `in_sequence`."""
        return in_sequence(self.trajectories.values())


def in_sequence(sessions: Iterable[Trajectory]) -> Trajectory:
    """Sessions one after the other: by time, or as they are given if their times overlap.

    They do when a clock has jumped back, and the stamps then tell nothing of their order.
    """
    given = list(sessions)
    ordered = sorted(filter(len, given), key=lambda part: part.stamps_ns[0])
    overlap = any(one.stamps_ns[-1] >= other.stamps_ns[0] for one, other in pairwise(ordered))
    return concatenated(given if overlap or not ordered else ordered)
