"""`simsync export`: a saved map's results, also in the formats that other tools open."""

import argparse
from dataclasses import replace
from pathlib import Path

from simsync_ros.cli.map_results import add_output_arguments, solve, write_map_results
from simsync_ros.cli.options import read_settings
from simsync_ros.cli.verdicts import trust_status
from simsync_ros.config import Config
from simsync_ros.errors import InputError
from simsync_ros.io.formats.ply import write_triangles
from simsync_ros.mapping.mapper import Mapper
from simsync_ros.mapping.storage.notes import allowing_for
from simsync_ros.offline.saved_map import read_map, require_linked
from simsync_ros.report.saved_run import LIVE_FILE, read_run
from simsync_ros.report.summary import labelled, summary
from simsync_ros.results.colmap import write_colmap
from simsync_ros.results.manifest import (
    COLMAP_FOLDER,
    EUROC_FILE,
    KITTI_FILE,
    MAP_FILE,
    MESH_FILE,
    REPLAY_FILE,
)
from simsync_ros.results.mesh import MeshLayer, why_no_mesh
from simsync_ros.results.placing import Placing
from simsync_ros.results.staging import Stage, prepare_output
from simsync_ros.results.trajectories import write_euroc, write_kitti


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("map", type=Path, metavar="MAP.db", help="a saved map; it is only read")
    add_output_arguments(parser)


def main(arguments: argparse.Namespace) -> int:
    config, out_dir = read_settings(arguments.config), arguments.out
    saved = read_map(arguments.map, config)
    require_linked(saved)
    keep = []
    if (out_dir / MAP_FILE).exists() and saved.path.samefile(out_dir / MAP_FILE):
        # No map can give the last two again.
        keep = [out_dir / name for name in (MAP_FILE, LIVE_FILE, REPLAY_FILE)]
    prepare_output(out_dir, keep)
    if (out_dir / COLMAP_FOLDER).is_file():
        raise InputError(f"cannot write the results to {out_dir}: its {COLMAP_FOLDER} is a file")
    mapper = Mapper(allowing_for([saved.lens_error], config), saved.state)
    result = solve(mapper)
    with Stage(out_dir, keep) as stage:
        rows = write_map_results(
            *(stage.path, saved.path.name, mapper, result, saved.base_from_camera, config),
            *(saved.state.robots, saved.mounts, saved.guesses),
        )
        run = read_run(stage.path)
        placing = Placing(result)
        placed = run.trajectory if run.robots else placing.trajectory(result.trajectory)
        write_kitti(stage.path / KITTI_FILE, placed)
        write_euroc(stage.path / EUROC_FILE, placed)
        placing.move(vertices := saved.state.main_segment())
        points = write_colmap(stage.path / COLMAP_FOLDER, saved.state.graph, vertices)
        rows |= {
            "Trajectories": f"{KITTI_FILE}, {EUROC_FILE}",
            "COLMAP": f"{COLMAP_FOLDER}/ with {len(vertices)} images and {points} points",
            "Mesh": _export_mesh(stage.path / MESH_FILE, mapper, config),
        }
        stage.commit(saved.origin)
    print(summary(replace(run, folder=out_dir)))
    print(labelled(rows))
    return trust_status(arguments, run.verdict)


def _export_mesh(path: Path, mapper: Mapper, config: Config) -> str:
    layer = MeshLayer(config.cloud)
    if not (obstacle := why_no_mesh()):
        mapper.refresh(layer)
    if layer.mesh is None:
        return f"none, since {obstacle or 'the depth maps agree on no surface'}"
    write_triangles(path, layer.mesh.vertices, layer.mesh.colors, layer.mesh.faces)
    return f"{path.name} with {len(layer.mesh.faces)} triangles"
