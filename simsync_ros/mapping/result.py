"""What the mapper hands out."""

from dataclasses import dataclass

from simsync_ros.arrays import Array
from simsync_ros.geometry import Camera
from simsync_ros.sync import Certificate, Problem, Solution


@dataclass(frozen=True, eq=False)
class Cloud:
    """A coloured point cloud."""

    points: Array  # (n, 3) float32
    colors: Array  # (n, 3) uint8 RGB


@dataclass(frozen=True, eq=False)
class MapResult:
    """The solved main segment. The map frame is the optical frame of its first keyframe."""

    problem: Problem
    solution: Solution
    certificate: Certificate
    keyframe_stamps_ns: Array  # (N,) int64, in the order of the solution
    loop_edges: Array  # (E,) bool, in the order of `problem.edges`
    frame_stamps_ns: Array  # (F,) int64, ascending
    frame_rotations: Array  # (F, 3, 3) camera to map
    frame_positions: Array  # (F, 3)
    camera: Camera
    metric: bool  # whether the unit of length is the metre
    median_depth: float  # of the scene, in that unit
    segments: int  # this one included
