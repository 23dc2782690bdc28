"""How time and memory grow with the map, and with passes through one room.

    python benchmarks/growth.py [--keyframes 100 1000 500 5000] [--keep DIR] [--passes]

Each size is `simsync run` on a rendered ring. The sizes are compared two by two.
"""

import argparse
import json
import multiprocessing
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from simsync_ros.config import Config, DepthConfig
from simsync_ros.io.formats.trajectory import read_trajectory
from simsync_ros.offline.pipeline import map_frames
from simsync_ros.offline.saved_map import open_map
from simsync_ros.offline.warmup import warm_up
from simsync_ros.report.saved_run import read_run
from simsync_ros.sim.room import DEMO_MODEL, Footage, loop, pinhole, room

sys.path.append(str(Path(__file__).resolve().parent))

from long_ring import ring_of

_FRAMES_PER_PASS = 150


def mapped_ring(keyframes: int, work: Path) -> tuple[Path, Path]:
    """The recording, and the folder of its results. What is there already is kept."""
    recording, out = ring_of(keyframes, work), work / f"ring_{keyframes}_out"
    if not (out / "cost.json").exists():
        command = [sys.executable, "-m", "simsync_ros.cli", "run", recording, "--out", out]
        options = ["--depth", "sensor", "--depth-scale", "5000"]
        with subprocess.Popen([*command, *options], stdout=subprocess.DEVNULL) as child:
            status, usage = os.wait4(child.pid, 0)[1:]
        if status:
            raise SystemExit(f"simsync run failed on {recording}")
        cost = {"seconds": usage.ru_utime + usage.ru_stime, "megabytes": usage.ru_maxrss / 1000}
        (out / "cost.json").write_text(json.dumps(cost))
    return recording, out


def _size(keyframes: int, work: Path) -> tuple[int, float, float]:
    recording, out = mapped_ring(keyframes, work)
    seconds, megabytes = json.loads((out / "cost.json").read_text()).values()
    run = read_run(out, read_trajectory(recording / "groundtruth.txt"))
    start = time.process_time()
    with open_map(out / "map.db", Config()) as saved:
        count, opening = len(saved.state.graph.vertices), time.process_time() - start
    print(
        f"{count} keyframes: {seconds:.0f} CPU s, {megabytes:.0f} MB, "
        f"ATE {run.errors and run.errors.ate:.3f} m, certified {run.certificate['certified']}, "
        f"trusted {run.verdict.trusted}; {(out / 'map.db').stat().st_size / 1e6:.0f} MB on disk, "
        f"opened in {opening:.1f} CPU s",
        flush=True,
    )
    return count, seconds, megabytes


def _passes(laps: int) -> tuple[int, float, float, bool]:
    """Keyframes, CPU seconds a frame without rendering, peak megabytes, and the verdict."""
    warm_up()
    footage = Footage(
        room(), loop(_FRAMES_PER_PASS * laps, laps=laps), pinhole(400, 300), noise=1.0
    )
    run = map_frames(footage, footage.camera, Config(depth=DepthConfig(source=str(DEMO_MODEL))))
    seconds = sum(run.timings.values()) - run.timings["reading"]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    result = run.result
    return len(result.keyframe_stamps_ns), seconds / run.frames, peak, result.certificate.certified


def passes() -> None:
    results = []
    for laps in (1, 10):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            results.append(pool.apply(_passes, (laps,)))
        keyframes, seconds, peak, certified = results[-1]
        print(
            f"{laps} passes: {keyframes} keyframes, {1e3 * seconds:.0f} ms a frame, "
            f"{peak:.0f} MB, certified {certified}"
        )
    ratios = np.divide(results[1][:3], results[0][:3])
    print("ten to one: keyframes {:.2f}, time a frame {:.2f}, memory {:.2f}".format(*ratios))


def main() -> None:
    parser = argparse.ArgumentParser(description="How time and memory grow with the map.")
    parser.add_argument("--keyframes", type=int, nargs="*", default=[100, 1000, 500, 5000])
    parser.add_argument("--keep", type=Path, help="a folder that keeps recordings and results")
    parser.add_argument("--passes", action="store_true", help="also ten passes through a room")
    arguments = parser.parse_args()
    warm_up()
    with tempfile.TemporaryDirectory() as scratch:
        for pair in zip(arguments.keyframes[::2], arguments.keyframes[1::2], strict=True):
            small, large = (_size(count, arguments.keep or Path(scratch)) for count in pair)
            ratios = np.divide(large, small)
            print("ratios: keyframes {:.1f}, time {:.1f}, memory {:.2f}".format(*ratios))
    if arguments.passes:
        passes()


if __name__ == "__main__":
    main()
