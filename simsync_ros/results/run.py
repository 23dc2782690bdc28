"""The outcome of mapping one recording, and its files."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from simsync_ros.io.formats.occupancy import Grid
from simsync_ros.io.formats.trajectory import Trajectory
from simsync_ros.mapping.camera_estimate import estimate_camera
from simsync_ros.mapping.mapper import Mapper
from simsync_ros.mapping.result import Cloud, MapResult
from simsync_ros.mapping.state.calibration import is_guess
from simsync_ros.report.robots import GroundTruth
from simsync_ros.results.folder import write_results
from simsync_ros.results.products import MAP_FILE, final_grid, write_map
from simsync_ros.sync import Certificate
from simsync_ros.vision.sensors import Rig


@dataclass(frozen=True, eq=False)
class Run:
    """The outcome of a recording."""

    result: MapResult
    cloud: Cloud
    mapper: Mapper
    rig: Rig
    live: Trajectory  # each frame's `map_from_camera` as it was first reported
    frames: int
    timings: dict[str, float]  # CPU seconds by stage
    history: list[tuple[int, Certificate]]  # each solve, by the stamp of its newest frame

    @cached_property
    def grid(self) -> tuple[Grid | None, str]:
        """The occupancy grid, or else what the map lacks for one."""
        config = self.mapper.config.grid
        return final_grid(self.mapper, self.result, self.rig.base_from_camera, config)

    def save(self, folder: Path, ground_truth: GroundTruth | None = None, name: str = "") -> None:
        """Write the files of `simsync run`."""
        guessed = is_guess(self.rig.camera, self.mapper.config.mapping.lens_error)
        write_results(
            *(folder, self.result, self.cloud, self.history, ground_truth),
            grid=self.grid[0],
            camera=estimate_camera(self.rig.camera, self.result) if guessed else None,
            name=name,
            frames=self.frames,
            timings=self.timings,
            live=self.live,
        )
        write_map(folder / MAP_FILE, self.mapper, self.rig.base_from_camera)
