"""The outcome of mapping one recording, and its files."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from simsync_ros.io.formats.occupancy import Grid
from simsync_ros.io.formats.trajectory import Trajectory
from simsync_ros.mapping.camera_estimate import estimate_camera
from simsync_ros.mapping.mapper import Mapper
from simsync_ros.mapping.result import Cloud, MapResult
from simsync_ros.report.robots import GroundTruth
from simsync_ros.results.folder import write_data, write_report
from simsync_ros.results.manifest import MAP_FILE
from simsync_ros.results.placing import Placing
from simsync_ros.results.products import final_grid, write_map
from simsync_ros.results.staging import Stage
from simsync_ros.sync import Certificate
from simsync_ros.vision.calibration import is_guess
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

    def save(
        self, folder: Path | str, ground_truth: GroundTruth | None = None, name: str = ""
    ) -> None:
        """Write the files of `simsync run`. The folder changes as a whole or not at all."""
        with Stage(folder) as stage:
            self.write(stage.path, ground_truth, name=name)
            stage.commit()

    def write(self, folder: Path, ground_truth: GroundTruth | None, **facts: Any) -> None:
        """Write them into the empty folder of a `Stage`. `facts` are added to run.json."""
        camera = self.rig.camera
        guessed = is_guess(camera, self.mapper.config.mapping.lens_error)
        is_continued = bool(self.mapper.state.world.saved)  # so its frame was known from the start
        write_data(
            *(folder, self.result, self.cloud, self.history),
            grid=self.grid[0],
            camera=estimate_camera(camera, self.result) if guessed else None,
            frames=self.frames,
            timings=self.timings,
            live=Placing(self.result).trajectory(self.live) if is_continued else self.live,
        )
        guesses = {self.result.camera: camera} if guessed else {}
        write_map(folder / MAP_FILE, self.mapper, self.rig.base_from_camera, guesses)
        write_report(folder, ground_truth, **facts)
