"""`simsync replay`: map a recording through the player, tracker and mapper nodes."""

import argparse
import shutil
import sys
from collections.abc import Mapping
from contextlib import nullcontext
from pathlib import Path

from simsync_ros import interfaces
from simsync_ros.cli.options import add_input_arguments, input_options, load_config, open_input
from simsync_ros.cli.saving import deferred_interrupt, interruption_notice, save_or_rescue
from simsync_ros.cli.second_visit import add_map_arguments, open_saved_map
from simsync_ros.cli.verdicts import add_require_trusted, trust_status
from simsync_ros.errors import InputError
from simsync_ros.io.datasets.lens_guess import UNKNOWN_LENS
from simsync_ros.io.formats.calibration import write_calibration
from simsync_ros.nodes.common.input_settings import DAY, replay_values
from simsync_ros.nodes.common.settings import Settings
from simsync_ros.nodes.player.playback import Playback
from simsync_ros.nodes.replaying import CRASHED, INTERRUPTED, run_nodes
from simsync_ros.offline.second_visit import copy_map, keep_own_frames
from simsync_ros.offline.self_calibration import survey
from simsync_ros.parameters import override
from simsync_ros.report.saved_run import LIVE_FILE, RUN_FILE, read_run
from simsync_ros.report.summary import summary
from simsync_ros.results.folder import write_report
from simsync_ros.results.manifest import MAP_FILE, REPLAY_FILE
from simsync_ros.results.staging import Stage, prepare_output
from simsync_ros.vision.sensors import Rig

_ODOMETRY_TOPIC, _GNSS_TOPIC = "odom", "fix"
_YEAR = 365 * DAY


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_input_arguments(parser)
    add_map_arguments(parser)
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
    saved_map = open_saved_map(arguments, settings)
    out = arguments.out.resolve()
    prepare_output(out)
    interfaces.prepare()
    with Stage(out) as stage:
        if sequence.guessed:
            print("Estimating the camera before the nodes start", file=sys.stderr)
            arguments.calibration = stage.scratch / "surveyed.yaml"
            write_calibration(arguments.calibration, survey(sequence, sequence.rig, settings))
            settings = override(settings, UNKNOWN_LENS)
        if sequence.fixes:  # no message carries it
            antenna = " ".join(map(str, sequence.fixes[0].antenna))
            settings = override(settings, {"input.antenna": antenna})
        settings = _settings(arguments, settings, sequence.rig, stage)
        if saved_map:
            copy_map(saved_map.path, stage.path / MAP_FILE)
        status = run_nodes({"": settings}, stage.scratch)
        if status not in (0, INTERRUPTED) or not (stage.path / REPLAY_FILE).exists():
            return status or CRASHED
        playback = Playback.load(stage.path / REPLAY_FILE)
        if saved_map:
            mount, only = sequence.rig.base_from_camera, arguments.localize_only
            keep_own_frames(stage.path, saved_map, mount, playback.located, only)

        def save(folder: Path) -> Path:
            with nullcontext(stage) if folder == out else Stage(folder) as own:
                if own is not stage:
                    shutil.copytree(stage.path, own.path, dirs_exist_ok=True)
                write_report(
                    *(own.path, sequence.ground_truth),
                    name=sequence.name,
                    frames=playback.played,
                    live_frames=playback.located,
                    start_ns=playback.start_ns,
                    interrupted=bool(status),
                )
                return own.commit(interrupted=bool(status or interrupts))

        with deferred_interrupt() as interrupts:
            folder = save_or_rescue(save, out)
    saved = read_run(folder, sequence.ground_truth)
    print(summary(saved))
    print(playback.summary())
    if status or interrupts:
        print(interruption_notice(out, folder))
        return INTERRUPTED
    return trust_status(arguments, saved.verdict)


def _settings(
    arguments: argparse.Namespace, settings: Settings, rig: Rig, stage: Stage
) -> Settings:
    """The user's settings, with what the player needs to open the input as we did."""
    options = input_options(arguments, settings)
    calibration = options["calibration"]
    if arguments.intrinsics:
        write_calibration(calibration := stage.scratch / "camera.yaml", rig.camera)
    # No message carries these, so the tracker gets them as parameters.
    noise = vars(rig.imu.noise) if rig.imu else {}
    return override(
        settings,
        {
            **replay_values(arguments.rate or 0.0),
            "player.input": str(arguments.input.resolve()),
            "player.max_frames": min(arguments.max_frames or 0, 2**31 - 1),
            "player.start": min(options["start"] or 0.0, _YEAR),
            "player.end": min(options["end"] or 0.0, _YEAR),
            "player.calibration": str(calibration or ""),
            "player.rectified": settings.input.rectified,
            "player.depth_scale": arguments.depth_scale or settings.input.depth_scale,
            "player.image_topic": arguments.image_topic or "",
            "player.depth_topic": arguments.depth_topic or "",
            "player.right_topic": arguments.right_topic or "",
            "player.imu_topic": arguments.imu_topic or "",
            "player.odometry": settings.input.odometry,
            "input.odometry": _ODOMETRY_TOPIC if settings.input.odometry else "",
            "player.gnss": settings.input.gnss,
            "input.gnss": _GNSS_TOPIC if settings.input.gnss else "",
            "input.imu_noise": noise,
            "player.fps": arguments.fps or 0.0,
            "map.localize_only": arguments.localize_only,
            "player.live": str(stage.path / LIVE_FILE),
            **_places(stage),
        },
    )


def replay_fleet(recordings: Mapping[str, Path], settings: Settings, out: Path) -> int:
    """Map recordings at once, each as a robot of that name, and return the exit status.

    They need their own calibrations. `settings.player.rate` sets the pace.
    """
    with Stage(out) as stage:
        robots = {}
        for name, recording in recordings.items():
            own = {
                "player.input": str(recording),
                "player.statistics": str(stage.scratch / f"{name}.json"),
            }
            values = replay_values(settings.player.rate) | _places(stage) | own
            robots[name] = override(settings, values)
        status = run_nodes(robots, stage.scratch)
        if status in (0, INTERRUPTED) and (stage.path / RUN_FILE).exists():
            folder = stage.commit(interrupted=bool(status))
            if status:
                print(interruption_notice(out, folder))
    return status


def _places(stage: Stage) -> dict[str, str]:
    """The nodes write into the stage. What a user saves meanwhile goes straight to the folder."""
    inside = stage.path.relative_to(stage.folder)
    return {
        "player.export": str(inside),
        "player.statistics": str(stage.path / REPLAY_FILE),
        "map.folder": str(stage.folder),
        "map.file": str(inside / MAP_FILE),
    }
