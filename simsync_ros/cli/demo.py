"""`simsync demo`: map a rendered room through the ROS 2 nodes, from colour images alone."""

import argparse
import sys
from pathlib import Path

import numpy as np

from simsync_ros import interfaces
from simsync_ros.cli.main import main as simsync
from simsync_ros.cli.replay import replay_fleet
from simsync_ros.geometry import Sim3
from simsync_ros.nodes.common.settings import Settings
from simsync_ros.parameters import override
from simsync_ros.report.picture import draw_picture
from simsync_ros.report.robots import GroundTruth
from simsync_ros.report.saved_run import read_run
from simsync_ros.report.summary import is_certified, labelled, summary
from simsync_ros.results.folder import prepare_output, write_report
from simsync_ros.results.manifest import add_to_manifest
from simsync_ros.sim.room import DEMO_MODEL, Footage, loop, pinhole, room

_FRAMES = 240
_CAMERA = pinhole(480, 360)
_NOISE = 1.5
_LAPS_EACH, _INNER_RADIUS = 0.65, 1.1
_MAPPING = "Mapping them, with a depth network that is good for this demo only"
_FAILED = 1  # the map is not certified, or lacks a robot


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("demo_output"),
        metavar="DIR",
        help="folder for the recording, the results and the picture (default: %(default)s)",
    )
    parser.add_argument(
        "--robots",
        type=int,
        choices=(1, 2),
        default=1,
        help="2: they start on opposite sides of the room, and share one mapper",
    )


def main(arguments: argparse.Namespace) -> int:
    out = arguments.out.absolute()
    prepare_output(out)
    interfaces.prepare()
    status, truth = _one_robot(out) if arguments.robots == 1 else _two_robots(out)
    if status:
        return status
    run = read_run(out, truth)
    if run.robots:
        print(summary(run))
    draw_picture(run, out / "map.png")
    add_to_manifest(out, "map.png")
    print(labelled({"Picture": out / "map.png"}))
    return 0 if is_certified(run) and len(run.robots or [""]) == arguments.robots else _FAILED


def _one_robot(out: Path) -> tuple[int, GroundTruth]:
    print(f"Rendering {_FRAMES} frames of a walk round a room", file=sys.stderr)
    footage = Footage(room(), loop(_FRAMES), _CAMERA, noise=_NOISE)
    recording = footage.write_tum(out / "room", with_depth=False)
    print(_MAPPING, file=sys.stderr)
    status = simsync(["replay", str(recording), "--out", str(out), "--depth", str(DEMO_MODEL)])
    return status, footage.ground_truth


def _two_robots(out: Path) -> tuple[int, GroundTruth]:
    count, scene = round(_LAPS_EACH * _FRAMES), room()
    print(f"Rendering {count} frames for each of two robots in a room", file=sys.stderr)
    half_turn = Sim3(1.0, np.diag([-1.0, -1.0, 1.0]))
    paths = {
        "robot1": loop(count, laps=_LAPS_EACH),
        "robot2": [half_turn @ pose for pose in loop(count, laps=_LAPS_EACH, radius=_INNER_RADIUS)],
    }
    recordings, truth = {}, {}
    for seed, (name, path) in enumerate(paths.items()):
        footage = Footage(scene, path, _CAMERA, noise=_NOISE, seed=seed)
        recordings[name] = footage.write_tum(out / name, with_depth=False)
        truth[name] = footage.ground_truth
    print(f"{_MAPPING}; the mapper warns until the robots have met", file=sys.stderr)
    settings = override(Settings(), {"depth.source": str(DEMO_MODEL)})
    if not (status := replay_fleet(recordings, settings, out.resolve())):
        write_report(out, truth, name="two robots", frames=2 * count)
    return status, truth
