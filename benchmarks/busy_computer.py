"""Replay at camera rate on one core, alone and beside a busy loop: frames, gaps and error.

    python benchmarks/busy_computer.py SEQUENCE --depth MODEL.onnx

Options that this script does not know go to `simsync replay`. Run it on an idle machine.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from simsync_ros import interfaces
from simsync_ros.io.formats.trajectory import read_trajectory
from simsync_ros.nodes.common import processes
from simsync_ros.nodes.player.playback import Playback
from simsync_ros.offline.warmup import warm_up
from simsync_ros.report.saved_run import read_run

_LEAST_TRACKED_ALONE = 0.95
_LONGEST_GAP_SECONDS, _MOST_ERROR = 0.3, 0.006


def main() -> int:
    parser = argparse.ArgumentParser(description="Replay on one core, alone and shared.")
    parser.add_argument("input", type=Path, help="a TUM folder with ground truth")
    parser.add_argument("--only", choices=("alone", "shared"))
    arguments, options = parser.parse_known_args()
    interfaces.prepare()
    warm_up()
    truth = read_trajectory(arguments.input / "groundtruth.txt")
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})  # the children inherit it
    passed = True
    for case in [arguments.only] if arguments.only else ["alone", "shared"]:
        with tempfile.TemporaryDirectory() as folder, ExitStack() as running:
            if case == "shared":
                loop = processes.start([sys.executable, "-c", "while True: pass"], {})
                running.callback(processes.stop, loop, 5)
            replay = ["replay", str(arguments.input), *options, "--rate=1", "--out", folder]
            command = [sys.executable, "-m", "simsync_ros.cli", *replay]
            if status := processes.start(command, {}, stdout=subprocess.DEVNULL).wait():
                return status
            run, playback = read_run(folder, truth), Playback.load(Path(folder, "replay.json"))
        assert run.errors is not None
        gap = np.diff(run.trajectory.stamps_ns).max() / 1e9
        print(
            f"{case}: {playback.summary()}; {len(run.trajectory)} frames in the main segment, "
            f"longest gap {gap:.2f} s, ATE {run.errors.ate:.4f} m"
        )
        passed &= gap <= _LONGEST_GAP_SECONDS and run.errors.ate <= _MOST_ERROR
        passed &= case == "shared" or playback.tracked >= _LEAST_TRACKED_ALONE * playback.played
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
