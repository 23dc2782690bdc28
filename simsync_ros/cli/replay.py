"""`simsync replay`: map a recording through the player, tracker and mapper nodes."""

import argparse
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path

from simsync_ros import interfaces
from simsync_ros.cli.options import add_input_arguments, input_options, load_config, open_input
from simsync_ros.cli.verify import add_require_trusted, trust_status
from simsync_ros.errors import InputError
from simsync_ros.io.formats.calibration import write_calibration
from simsync_ros.nodes.common import processes
from simsync_ros.nodes.common.input_settings import replay_values
from simsync_ros.nodes.common.settings import Settings
from simsync_ros.nodes.player.playback import Playback
from simsync_ros.offline.self_calibration import UNKNOWN_LENS, survey
from simsync_ros.parameters import override, walk
from simsync_ros.report.saved_run import read_run
from simsync_ros.report.summary import summary
from simsync_ros.results.camera import CAMERA_FILE
from simsync_ros.results.folder import prepare_output, write_report
from simsync_ros.vision.sensors import Rig

_MAP, _STATISTICS = "map.db", "replay.json"
_ODOMETRY_TOPIC = "odom"
_POLL_SECONDS = 0.1
_SAVING_SECONDS, _LEAVING_SECONDS = 300.0, 3.0
_CRASHED, _INTERRUPTED = 1, 130


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_input_arguments(parser)
    add_require_trusted(parser)
    parser.add_argument(
        "--rate",
        type=float,
        metavar="R",
        help="play at R times the recorded speed, dropping what the tracker cannot keep up with "
        "(default: at the pipeline's pace, dropping nothing)",
    )


def main(arguments: argparse.Namespace) -> int:
    settings = load_config(arguments)
    if arguments.rate is not None and not arguments.rate > 0:
        raise InputError(f"--rate must be positive, got {arguments.rate:g}")
    sequence = open_input(arguments, settings)
    out = arguments.out.resolve()
    prepare_output(out)
    interfaces.prepare()
    with tempfile.TemporaryDirectory(prefix=".replay-", dir=out) as folder:
        work = Path(folder)
        if sequence.guessed:
            print("Estimating the camera before the nodes start", file=sys.stderr)
            arguments.calibration = out / CAMERA_FILE
            write_calibration(arguments.calibration, survey(sequence, sequence.rig, settings))
            settings = override(settings, UNKNOWN_LENS)
        settings = _settings(arguments, settings, sequence.rig, work)
        values = {name: value for name, _, value in walk(settings)}
        processes.write_parameters(work / "parameters.yaml", values)
        status = _run_nodes(work)
        if status not in (0, _INTERRUPTED) or not (work / _STATISTICS).exists():
            return status or _CRASHED
        for name in (_MAP, _STATISTICS):
            os.replace(work / name, out / name)
    playback = Playback.load(out / _STATISTICS)
    write_report(out, sequence.ground_truth, name=sequence.name, frames=playback.played)
    saved = read_run(out, sequence.ground_truth)
    print(summary(saved))
    print(playback.summary())
    return status or trust_status(arguments, saved.verdict)


def _settings(arguments: argparse.Namespace, settings: Settings, rig: Rig, work: Path) -> Settings:
    """The user's settings, with what the player needs to open the input as we did."""
    calibration = input_options(arguments, settings)["calibration"]
    if arguments.intrinsics:
        write_calibration(calibration := work / "camera.yaml", rig.camera)
    # No message carries these, so the tracker gets them as parameters.
    noise = vars(rig.imu.noise) if rig.imu else {}
    return override(
        settings,
        {
            **replay_values(arguments.rate or 0.0),
            "player.input": str(arguments.input.resolve()),
            "player.max_frames": min(arguments.max_frames or 0, 2**31 - 1),
            "player.calibration": str(calibration or ""),
            "player.rectified": settings.input.rectified,
            "player.depth_scale": arguments.depth_scale or settings.input.depth_scale,
            "player.image_topic": arguments.image_topic or "",
            "player.depth_topic": arguments.depth_topic or "",
            "player.right_topic": arguments.right_topic or "",
            "player.imu_topic": arguments.imu_topic or "",
            "player.odometry": settings.input.odometry,
            "input.odometry": _ODOMETRY_TOPIC if settings.input.odometry else "",
            "input.imu_noise": noise,
            "player.fps": arguments.fps or 0.0,
            "player.export": ".",
            "player.statistics": str(work / _STATISTICS),
            "map.folder": str(work.parent),
            "map.file": f"{work.name}/{_MAP}",
        },
    )


def _run_nodes(work: Path) -> int:
    """Run the three until one ends, which should be the player, and return our exit status."""
    variables = processes.local_environment()
    nodes: dict[str, subprocess.Popen[bytes]] = {}
    with _interrupts_for_the_player(nodes) as interrupts, ExitStack() as running:
        for name in ("player", "mapper", "tracker"):  # stopped in the reverse order
            command = processes.node_command(
                name, work / "parameters.yaml", ["--log-level", "warn"]
            )
            nodes[name] = processes.start(command, variables)
            running.callback(processes.stop, nodes[name], _LEAVING_SECONDS)
        while (ended := _first_ended(nodes)) is None:
            time.sleep(_POLL_SECONDS)
        if (work / _STATISTICS).exists():
            nodes["tracker"].terminate()
            processes.stop(nodes[ended := "mapper"], _SAVING_SECONDS)
        status = nodes[ended].returncode
    if status == processes.BAD_INPUT:
        return status
    if interrupts:
        return _INTERRUPTED
    if status or ended != "mapper" or not (work / _STATISTICS).exists():
        print(f"simsync replay: the {ended} ended early, with status {status}", file=sys.stderr)
        return _CRASHED
    return 0


def _first_ended(nodes: Mapping[str, subprocess.Popen[bytes]]) -> str | None:
    return next((name for name, node in nodes.items() if node.poll() is not None), None)


@contextmanager
def _interrupts_for_the_player(nodes: Mapping[str, subprocess.Popen[bytes]]) -> Iterator[list[int]]:
    """At the first it ends the recording and has the results written; at the second it quits."""
    received: list[int] = []

    def forward(number: int, _: object) -> None:
        received.append(number)
        if "player" not in nodes:
            raise KeyboardInterrupt
        nodes["player"].terminate()

    former = {number: signal.signal(number, forward) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield received
    finally:
        for number, handler in former.items():
            signal.signal(number, handler)
