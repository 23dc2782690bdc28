"""`simsync export`: a saved map's results, also in the formats that other tools open."""

import argparse
from pathlib import Path

from simsync_ros.cli.map_results import add_output_arguments, solve, write_map_results
from simsync_ros.cli.options import read_settings
from simsync_ros.cli.verdicts import trust_status
from simsync_ros.config import Config
from simsync_ros.errors import InputError
from simsync_ros.mapping.mapper import Mapper
from simsync_ros.mapping.storage.notes import allowing_for
from simsync_ros.offline.saved_map import read_map, require_linked
from simsync_ros.report.saved_run import read_run
from simsync_ros.report.summary import labelled, summary
from simsync_ros.results.colmap import write_colmap
from simsync_ros.results.folder import prepare_output
from simsync_ros.results.mesh import MeshLayer, why_no_mesh, write_mesh
from simsync_ros.results.trajectories import write_euroc, write_kitti

_COLMAP, _MESH = "colmap", "mesh.ply"
_KITTI, _EUROC = "trajectory_kitti.txt", "trajectory_euroc.csv"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("map", type=Path, metavar="MAP.db", help="a saved map; it is only read")
    add_output_arguments(parser)


def main(arguments: argparse.Namespace) -> int:
    config, out_dir = read_settings(arguments.config), arguments.out
    saved = read_map(arguments.map, config)
    require_linked(saved)
    prepare_output(out_dir)
    if (out_dir / _COLMAP).is_file():
        raise InputError(f"cannot write the results to {out_dir}: its {_COLMAP} is a file")
    mapper = Mapper(allowing_for([saved.lens_error], config), saved.state)
    result = solve(mapper)
    write_map_results(
        out_dir,
        saved.path.name,
        mapper,
        result,
        saved.base_from_camera,
        config,
        saved.state.robots,
        saved.mounts,
    )

    placed = result.trajectory
    if (run := read_run(out_dir)).robots:
        placed = run.trajectory  # one robot after the other
    write_kitti(out_dir / _KITTI, placed)
    write_euroc(out_dir / _EUROC, placed)
    vertices = saved.state.main_segment()
    points = write_colmap(out_dir / _COLMAP, saved.state.graph, vertices)
    rows = {
        "Trajectories": f"{_KITTI}, {_EUROC}",
        "COLMAP": f"{_COLMAP}/ with {len(vertices)} images and {points} points",
        "Mesh": _export_mesh(out_dir / _MESH, mapper, config),
    }
    print(summary(run))
    print(labelled(rows))
    return trust_status(arguments, run.verdict)


def _export_mesh(path: Path, mapper: Mapper, config: Config) -> str:
    layer = MeshLayer(config.cloud)
    if not (obstacle := why_no_mesh()):
        mapper.refresh(layer)
    write_mesh(path, layer.mesh)
    if layer.mesh is None:
        return f"none, since {obstacle or 'the depth maps agree on no surface'}"
    return f"{path.name} with {len(layer.mesh.faces)} triangles"
