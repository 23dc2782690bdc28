"""What `simsync export` and `simsync merge` share: their options, and the usual result files."""

import argparse
from collections.abc import Mapping
from pathlib import Path

from simsync_ros.cli.verdicts import add_require_trusted
from simsync_ros.config import Config
from simsync_ros.errors import InputError
from simsync_ros.geometry import Sim3
from simsync_ros.mapping.mapper import Mapper
from simsync_ros.mapping.result import MapResult
from simsync_ros.results.folder import write_results
from simsync_ros.results.products import final_grid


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
    out_dir: Path,
    name: str,
    mapper: Mapper,
    result: MapResult,
    mount: Sim3 | None,
    config: Config,
    robots: Mapping[int, str],
    mounts: Mapping[int, Sim3],
) -> None:
    """Write what `simsync run` writes, but for the map. `robots` and `mounts` go by session."""
    grid, cloud = final_grid(mapper, result, mount, config.grid, mounts)[0], mapper.cloud()
    history = [(int(result.frame_stamps_ns[-1]), result.certificate)]
    write_results(
        out_dir, result, cloud, history, grid=grid, name=name, timings=mapper.timings, robots=robots
    )
