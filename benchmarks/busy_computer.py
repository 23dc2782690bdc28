"""Replay at camera rate on one core: alone, beside a busy loop, and with a camera that stops.

    python benchmarks/busy_computer.py SEQUENCE --depth MODEL.onnx

Options that this script does not know go to `simsync replay`. Run it on an idle Linux machine.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import cv2
import numpy as np

from simsync_ros import interfaces
from simsync_ros.io.datasets.sequences import open_sequence
from simsync_ros.io.formats.calibration import write_calibration
from simsync_ros.io.formats.trajectory import read_trajectory
from simsync_ros.nodes.common import processes
from simsync_ros.nodes.player.playback import Playback
from simsync_ros.offline.warmup import warm_up
from simsync_ros.report.saved_run import LIVE_FILE, read_run

_CASES = ("alone", "shared", "still")
_LEAST_TRACKED_ALONE = 0.95
_LONGEST_GAP_SECONDS, _MOST_ERROR = 0.3, 0.006
_MOST_STILL_CORES = 0.2
_RATE, _MOVING_FRAMES, _STILL_FRAMES = 30, 90, 900
_NOISE = 2.0  # grey levels
_WINDOW_SECONDS = -25, -5  # before the player ends, when nothing moves and nothing is exported


def main() -> int:
    parser = argparse.ArgumentParser(description="Replay on one core: alone, shared and still.")
    parser.add_argument("input", type=Path, help="a TUM folder with ground truth")
    parser.add_argument("--only", choices=_CASES)
    arguments, options = parser.parse_known_args()
    interfaces.prepare()
    warm_up()
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})  # the children inherit it
    passed = True
    for case in [arguments.only] if arguments.only else _CASES:
        with tempfile.TemporaryDirectory() as folder:
            if case == "still":
                passed &= _stand_still(arguments.input, options, Path(folder))
            else:
                passed &= _keep_up(case, arguments.input, options, Path(folder))
    return 0 if passed else 1


def _keep_up(case: str, recording: Path, options: list[str], out: Path) -> bool:
    with ExitStack() as running:
        if case == "shared":
            loop = processes.start([sys.executable, "-c", "while True: pass"], {})
            running.callback(processes.stop, loop, 5)
        playback, _ = _replay(recording, options, out)
    run = read_run(out, read_trajectory(recording / "groundtruth.txt"))
    assert run.errors is not None and run.live_errors is not None
    gap = np.diff(read_trajectory(out / LIVE_FILE).stamps_ns).max() / 1e9
    print(
        f"{case}: {playback.summary()}; {len(run.trajectory)} frames in the main segment, "
        f"longest gap between live poses {gap:.2f} s, "
        f"ATE live {run.live_errors.ate:.4f} m, final {run.errors.ate:.4f} m"
    )
    enough = case == "shared" or playback.tracked >= _LEAST_TRACKED_ALONE * playback.played
    return bool(enough and gap <= _LONGEST_GAP_SECONDS and run.errors.ate <= _MOST_ERROR)


def _stand_still(recording: Path, options: list[str], folder: Path) -> bool:
    """The player stands in for the camera's driver, so its time does not count."""
    _write_parked(recording, folder)
    playback, samples = _replay(folder, options, folder / "out")
    times, *used = np.array(samples).T
    window = times[-1] + _WINDOW_SECONDS
    tracker, mapper = (np.ptp(np.interp(window, times, cpu)) / np.ptp(window) for cpu in used)
    print(f"still: {playback.summary()}; tracker {tracker:.1%} of a core, mapper {mapper:.1%}")
    enough = playback.tracked >= _LEAST_TRACKED_ALONE * playback.played
    return bool(enough and tracker + mapper < _MOST_STILL_CORES)


def _write_parked(recording: Path, folder: Path) -> None:
    """The start of a recording, and then its last view over and over with a sensor's noise."""
    sequence = open_sequence(recording, max_frames=_MOVING_FRAMES)
    write_calibration(folder / "camera.yaml", sequence.camera)
    images, random = [frame.image for frame in sequence], np.random.default_rng(0)
    with (folder / "rgb.txt").open("w") as index:
        for count in range(len(images) + _STILL_FRAMES):
            image = images[min(count, len(images) - 1)]
            if count >= len(images):
                noisy = image + _NOISE * random.standard_normal(image.shape, np.float32)
                image = noisy.round().clip(0, 255).astype(np.uint8)
            cv2.imwrite(str(folder / f"{count}.jpg"), image[..., ::-1])
            print(f"{1 + count / _RATE:.6f} {count}.jpg", file=index)


def _replay(
    recording: Path, options: list[str], out: Path
) -> tuple[Playback, list[tuple[float, float, float]]]:
    """Also the time and the CPU seconds of tracker and mapper, each second that the player runs."""
    replay = ["replay", str(recording), *options, "--rate=1", "--out", str(out)]
    command = [sys.executable, "-m", "simsync_ros.cli", *replay]
    process, samples = processes.start(command, {}, stdout=subprocess.DEVNULL), []
    while process.poll() is None:
        used = _cpu_of_nodes(process.pid)
        if used.keys() == {"player", "tracker", "mapper"}:
            samples.append((time.monotonic(), used["tracker"], used["mapper"]))
        time.sleep(1)
    if process.returncode:
        raise SystemExit(process.returncode)
    return Playback.load(out / "replay.json"), samples


def _cpu_of_nodes(parent: int) -> dict[str, float]:
    """The CPU seconds so far of a process's children, by the last name of their module."""
    used = {}
    with suppress(OSError, ValueError):  # one of them has just ended
        for child in Path(f"/proc/{parent}/task/{parent}/children").read_text().split():
            words = Path(f"/proc/{child}/cmdline").read_text().split("\0")
            user, system = Path(f"/proc/{child}/stat").read_text().rpartition(")")[2].split()[11:13]
            name = words[words.index("-m") + 1].rpartition(".")[2]
            used[name] = (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")
    return used


if __name__ == "__main__":
    sys.exit(main())
