"""Replay at camera rate beside the offline run: frames tracked, error, latency and bandwidth.

    python benchmarks/replay_real_time.py SEQUENCE --depth MODEL.onnx

Options that this script does not know go to both commands. Run it on an idle machine.
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from simsync_ros import interfaces
from simsync_ros.io.formats.trajectory import read_trajectory
from simsync_ros.nodes.common import processes
from simsync_ros.nodes.player.playback import Playback
from simsync_ros.offline.warmup import warm_up
from simsync_ros.report.saved_run import read_run

_LEAST_TRACKED, _MOST_ERROR_RATIO = 0.9, 1.5


def main() -> int:
    parser = argparse.ArgumentParser(description="Replay at camera rate beside the offline run.")
    parser.add_argument("input", type=Path, help="a TUM folder with ground truth")
    parser.add_argument("--rate", type=float, default=1.0)
    arguments, options = parser.parse_known_args()
    os.environ.update(processes.local_environment())
    interfaces.prepare()
    warm_up()
    truth = read_trajectory(arguments.input / "groundtruth.txt")

    with tempfile.TemporaryDirectory() as folder:
        offline, live = Path(folder, "offline"), Path(folder, "live")
        common = [str(arguments.input), *options, "--out"]
        offline_cpu = _simsync("run", *common, str(offline))
        with _counting_bytes() as (sizes, listen):
            live_cpu = _simsync(
                "replay", *common, str(live), f"--rate={arguments.rate}", idle=listen
            )
        runs = read_run(offline, truth), read_run(live, truth)
        playback = Playback.load(live / "replay.json")

    errors = []
    for name, run, cpu in zip(("run", "replay"), runs, (offline_cpu, live_cpu), strict=True):
        assert run.errors is not None and run.live_errors is not None
        errors.append(run.errors.ate)
        print(
            f"{name:7} ATE live {run.live_errors.ate:.4f} m, final {run.errors.ate:.4f} m, "
            f"{len(run.trajectory)} frames placed, "
            f"{len(run.keyframes)} keyframes, certified: {run.certificate['certified']}, "
            f"{cpu:.0f} s of CPU"
        )
    print(playback.summary())
    print(f"replay's final error is {errors[1] / errors[0]:.2f} times the offline one")
    recorded_seconds = playback.seconds * arguments.rate
    for topic, counts in sizes.items():
        each, rate = sum(counts) / max(len(counts), 1), 8 * sum(counts) / recorded_seconds
        print(f"{topic:19} {len(counts):4} x {each / 1e3:3.0f} kB, {rate / 1e6:.2f} Mbit/s")
    keeps_up = playback.tracked >= _LEAST_TRACKED * playback.played
    return 0 if keeps_up and errors[1] <= _MOST_ERROR_RATIO * errors[0] else 1


def _simsync(*arguments: str, idle: Callable[[], None] = lambda: time.sleep(0.1)) -> float:
    """Run a command to its end, and return the CPU seconds of all its processes."""
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    command = [sys.executable, "-m", "simsync_ros.cli", *arguments]
    process = processes.start(command, {}, stdout=subprocess.DEVNULL)
    while process.poll() is None:
        idle()
    if process.returncode:
        raise SystemExit(process.returncode)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


@contextmanager
def _counting_bytes() -> Iterator[tuple[dict[str, list[int]], Callable[[], None]]]:
    """The serialised sizes of what tracker and mapper exchange, and a call that collects them."""
    import rclpy
    from rclpy.executors import SingleThreadedExecutor

    from simsync_ros.nodes.common import topics

    rclpy.init(args=[])
    node, executor = rclpy.create_node("simsync_benchmark"), SingleThreadedExecutor()
    executor.add_node(node)
    sizes: dict[str, list[int]] = {}

    def count(topic: topics.Topic) -> None:
        counts = sizes[topic.name] = []
        node.create_subscription(
            topic.kind, topic.name, lambda data: counts.append(len(data)), 100, raw=True
        )

    for topic in (topics.KEYFRAME, topics.FRAMES, topics.CORRECTION):
        count(topic)
    try:
        yield sizes, lambda: executor.spin_once(0.1)
    finally:
        node.destroy_node()
        rclpy.try_shutdown()


if __name__ == "__main__":
    sys.exit(main())
