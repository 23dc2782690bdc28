"""What the mapper hands out."""

from dataclasses import dataclass

from simsync_ros.arrays import Array
from simsync_ros.geometry import Camera, Sim3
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

    def keyframe_poses(self) -> list[Sim3]:
        """Rigid `map_from_camera` of every keyframe."""
        return _poses(self.solution.rotations, self.solution.translations)

    def frame_poses(self) -> list[Sim3]:
        """Rigid `map_from_camera` of every placed frame."""
        return _poses(self.frame_rotations, self.frame_positions)


def _poses(rotations: Array, positions: Array) -> list[Sim3]:
    return [Sim3(1.0, *pose) for pose in zip(rotations, positions, strict=True)]
