"""What `simsync export` and `simsync merge` share: their options, and the usual result files."""

import argparse
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from simsync_ros.cli.verdicts import add_require_trusted
from simsync_ros.config import Config
from simsync_ros.errors import InputError
from simsync_ros.geometry import Camera, Sim3
from simsync_ros.io.formats.calibration import CALIBRATION_FILE, write_calibration
from simsync_ros.mapping.mapper import Mapper
from simsync_ros.mapping.result import MapResult
from simsync_ros.mapping.world.frame import MapFrame
from simsync_ros.report.robots import robot_label
from simsync_ros.report.summary import focal_length
from simsync_ros.results.cameras import estimated_cameras
from simsync_ros.results.folder import write_data, write_report
from simsync_ros.results.products import final_grid
from simsync_ros.vision.calibration import is_unknown


def add_output_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare --out, --config and --require-trusted."""
    add = parser.add_argument
    add("--out", type=Path, required=True, metavar="DIR", help="the folder for the results")
    add("--config", type=Path, metavar="YAML", help="parameters: plain, or a ROS parameter file")
    add_require_trusted(parser)


def solve(mapper: Mapper) -> MapResult:
    """The final result of a map."""
    result = mapper.solve(final=True)
    if result is None:
        raise InputError("no two keyframes share enough points for a solve")
    return result


def write_map_results(
    folder: Path,
    name: str,
    mapper: Mapper,
    result: MapResult,
    mount: Sim3 | None,
    config: Config,
    robots: Mapping[int, str],
    mounts: Mapping[int, Sim3],
    guesses: Mapping[Camera, Camera],
) -> dict[str, str]:
    """Write what `simsync run` writes, but for the map, into the folder of a `Stage`.

    `robots` and `mounts` go by session. Returns further rows for the summary.
    """
    grid, cloud = final_grid(mapper, result, mount, config.grid, mounts)[0], mapper.cloud()
    anchor = replace(result.anchor, map_from_solver=MapFrame(mapper.state).map_from_solver)
    result = replace(result, anchor=anchor)  # the solve did not know the mount
    history = [(int(result.frame_stamps_ns[-1]), result.certificate)]
    cameras = estimated_cameras(mapper.state, result, guesses)
    write_data(
        *(folder, result, cloud, history),
        grid=grid,
        camera=next(iter(cameras.values()), None),
        name=name,
        timings=mapper.timings,
        robots=robots,
    )
    write_report(folder)
    if not cameras and is_unknown(mapper.config.mapping.lens_error):
        why = "the map does not say with which guess its images were undistorted"
        return {"Camera": f"no {CALIBRATION_FILE}, since {why}; use that of the run that made it"}
    rows = {}
    for number, (session, one) in enumerate(cameras.items(), 1):
        file = CALIBRATION_FILE if number == 1 else f"camera_{number}.yaml"
        if number > 1:
            write_calibration(folder / file, one.camera)
        if len(cameras) > 1 or len(set(robots.values())) > 1:
            whose = f" of {robot_label(robots[session])}" if robots.get(session) else ""
            lens = focal_length(one.camera.fx, one.focal_deviation)
            rows[f"Camera {number}"] = f"{file} has the camera{whose}: {lens}"
    return rows
