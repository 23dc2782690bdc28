"""From the solver's frame to that of the result files, and to latitude and longitude."""

from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.geometry import Sim3
from simsync_ros.geometry.earth import ecef_from_enu, to_geodetic
from simsync_ros.io.atomic import write_text
from simsync_ros.io.formats.trajectory import Trajectory
from simsync_ros.io.text.tables import stamp_text
from simsync_ros.mapping.result import MapResult
from simsync_ros.mapping.state.vertex import Vertex
from simsync_ros.mapping.world.drift import Bend, bend
from simsync_ros.report.saved_run import read_about

GEODETIC_FILE = "geodetic.csv"


class Placing:
    """The files are in the site's frame, or else east, north and up, or else the first camera's."""

    def __init__(self, result: MapResult) -> None:
        self._result, self._anchor = result, result.anchor
        on_earth = None if self._anchor.basis.is_site else self._anchor.enu_from_solver
        self._is_bent = on_earth is not None
        self.files_from_solver = on_earth or self._anchor.files_from_solver  # without the bend

    def trajectory(self, poses: Trajectory) -> Trajectory:
        """Poses of the solver's frame."""
        if self._is_bent and len(poses):
            return self._bend.trajectory(poses)
        rotations = self.files_from_solver.rotation @ poses.rotations
        return Trajectory(poses.stamps_ns, rotations, self.files_from_solver.apply(poses.positions))

    def points(self, points: Array) -> Array:
        """Points (n, 3) of the solver's frame."""
        move = self._bend.points if self._is_bent and len(points) else self.files_from_solver.apply
        return move(points).astype(points.dtype)

    def move(self, vertices: list[Vertex]) -> None:
        """Take keyframes out of the solver's frame, for what is made straight from them."""
        poses = self.trajectory(
            Trajectory(
                np.array([vertex.keyframe.stamp_ns for vertex in vertices]),
                np.array([vertex.map_from_camera.rotation for vertex in vertices]),
                np.array([vertex.map_from_camera.translation for vertex in vertices]),
            )
        )
        for vertex, *pose in zip(vertices, poses.rotations, poses.positions, strict=True):
            scale = self.files_from_solver.scale
            if self._is_bent:
                gaps = np.linalg.norm(self._bend.positions - pose[1], axis=1)
                scale = self._bend.scales[gaps.argmin()]
            vertex.place(Sim3(float(scale), *pose))

    def write_geodetic(self, folder: Path, poses: Trajectory) -> None:
        """The camera's places, if GNSS has given any."""
        if (track := self._anchor.track) is not None:
            points = ecef_from_enu(track.datum).apply(self._bend.trajectory(poses).positions)
            rows = (
                f"{stamp_text(int(stamp_ns))},{north:.9f},{east:.9f},{height:.3f}\n"
                for stamp_ns, (north, east, height) in zip(
                    poses.stamps_ns, to_geodetic(points), strict=True
                )
            )
            header = "timestamp,latitude,longitude,altitude\n"
            write_text(folder / GEODETIC_FILE, header + "".join(rows))

    def description(self) -> dict[str, Any]:
        """For run.json."""
        anchor = self._anchor
        kind = anchor.basis.value if anchor.basis.is_site else "gnss" if self._is_bent else "camera"
        return {
            "anchor": kind,
            "datum": anchor.track.datum.tolist() if anchor.track else None,
            "why_not": anchor.why_not,
            "files_from_solver": _matrix(self.files_from_solver),
            "map_from_solver": _matrix(anchor.map_from_solver),
        }

    @cached_property
    def _bend(self) -> Bend:
        track, fit = self._anchor.track, self._anchor.enu_from_solver
        assert track and fit
        return bend(track, fit, bool(self._result.problem.fixed_scale))


def files_from_map(folder: Path) -> Sim3:
    """From the ROS map to the frame of a folder's results, without the bend."""
    world = read_about(folder)["world"]
    matrix = world["files_from_solver"] @ np.linalg.inv(world["map_from_solver"])
    scale = float(np.linalg.norm(matrix[0, :3]))
    return Sim3(scale, matrix[:3, :3] / scale, matrix[:3, 3])


def _matrix(pose: Sim3) -> list[list[float]]:
    return [*np.c_[pose.scale * pose.rotation, pose.translation].tolist(), [0, 0, 0, 1]]
