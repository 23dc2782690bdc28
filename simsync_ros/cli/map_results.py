"""What `simsync export` and `simsync merge` share: their options, and the usual result files."""

import argparse
from pathlib import Path

from simsync_ros.cli.options import read_parameters
from simsync_ros.config import Config
from simsync_ros.errors import InputError
from simsync_ros.geometry import Sim3
from simsync_ros.io.formats.occupancy import write_grid
from simsync_ros.mapping.layers.occupancy import OccupancyLayer, why_no_grid
from simsync_ros.mapping.mapper import Mapper
from simsync_ros.mapping.result import MapResult
from simsync_ros.nodes.common.settings import Settings
from simsync_ros.parameters import override
from simsync_ros.results.folder import write_results


def add_output_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare --out and --config."""
    add = parser.add_argument
    add("--out", type=Path, required=True, metavar="DIR", help="the folder for the results")
    add("--config", type=Path, metavar="YAML", help="parameters: plain, or a ROS parameter file")


def read_config(path: Path | None) -> Config:
    """The defaults, and over them a parameter file."""
    values = read_parameters(path) if path else {}
    try:
        return override(Settings(), values)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def solve(mapper: Mapper) -> MapResult:
    """The final result of a map."""
    result = mapper.solve(final=True)
    if result is None:
        raise InputError("no two keyframes share enough points for a solve")
    return result


def write_map_results(
    out_dir: Path, name: str, mapper: Mapper, result: MapResult, mount: Sim3 | None, config: Config
) -> None:
    """Write the files that `simsync run` writes, but for the map itself."""
    grid = None
    if mount is not None and not why_no_grid(result.metric, mount):
        mapper.refresh(layer := OccupancyLayer(config.grid, mount))
        grid = layer.grid()
    write_grid(out_dir, grid)
    history = [(int(result.frame_stamps_ns[-1]), result.certificate)]
    write_results(out_dir, result, mapper.cloud(), history, name=name, timings=mapper.timings)
