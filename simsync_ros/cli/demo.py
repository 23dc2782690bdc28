"""`simsync demo`: map a rendered room through the ROS 2 nodes, from colour images alone."""

import argparse
import sys
from pathlib import Path

from simsync_ros import interfaces
from simsync_ros.cli.main import main as simsync
from simsync_ros.report.picture import draw_picture
from simsync_ros.report.saved_run import read_run
from simsync_ros.report.summary import is_certified
from simsync_ros.results.folder import prepare_output
from simsync_ros.sim.room import DEMO_MODEL, Footage, loop, pinhole, room

_FRAMES = 240
_CAMERA = pinhole(480, 360)
_NOISE = 1.5
_NOT_CERTIFIED = 1


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("demo_output"),
        metavar="DIR",
        help="folder for the recording, the results and the picture (default: %(default)s)",
    )


def main(arguments: argparse.Namespace) -> int:
    out = arguments.out.absolute()
    prepare_output(out)
    interfaces.prepare()
    print(f"Rendering {_FRAMES} frames of a walk round a room", file=sys.stderr)
    footage = Footage(room(), loop(_FRAMES), _CAMERA, noise=_NOISE)
    recording = footage.write_tum(out / "room", with_depth=False)
    print("Mapping them, with a depth network that is good for this demo only", file=sys.stderr)
    status = simsync(["replay", str(recording), "--out", str(out), "--depth", str(DEMO_MODEL)])
    if status:
        return status
    run = read_run(out, footage.ground_truth)
    draw_picture(run, out / "map.png")
    print(f"{'Picture':<12} {out / 'map.png'}")
    return 0 if is_certified(run) else _NOT_CERTIFIED
