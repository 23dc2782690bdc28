"""Two live robots on a rendered ring, and then what a mapper can carry.

    python benchmarks/fleet.py [--robots 1 2 4] [--speed 0.5] [--keep DIR]

The first part runs players, trackers and a mapper, and gives the joint error and the traffic. The
second sends that traffic to a new mapper again, as more robots, and once beside a flood.

One thread maps all keyframes, so the mapper's processor limits a fleet long before the network
does. Past that limit, keyframes wait in the trackers and corrections come late.
"""

import argparse
import contextlib
import os
import pickle
import sys
import tempfile
import time
from collections import deque
from collections.abc import Iterator
from copy import deepcopy
from pathlib import Path
from typing import Any

import numpy as np

from simsync_ros import interfaces
from simsync_ros.cli.replay import replay_fleet
from simsync_ros.io.formats.trajectory import read_trajectory
from simsync_ros.nodes.common.settings import Settings
from simsync_ros.offline.warmup import warm_up
from simsync_ros.parameters import override
from simsync_ros.report.saved_run import read_run
from simsync_ros.report.summary import summary
from simsync_ros.results.folder import write_report

sys.path += [
    str(Path(__file__).resolve().parent),
    str(Path(__file__).resolve().parents[1] / "test"),
]

from merge import ring_recordings

_MOST_ERROR = 0.02
_CERTIFICATE = "/simsync/certificate"
_METRES_EACH = 24.0  # of the ring, which the recordings drive at 1 m/s
_LOAD_METRES = 10.0  # that each robot of the second part drives


def main() -> int:
    parser = argparse.ArgumentParser(description="A live fleet's error, traffic and load.")
    parser.add_argument("--robots", type=int, nargs="*", default=[1, 2, 4], help="fleet sizes")
    parser.add_argument("--speed", type=float, default=0.5, help="theirs, in m/s")
    parser.add_argument("--keep", type=Path, help="a folder that keeps the first part's results")
    arguments = parser.parse_args()
    interfaces.prepare()
    warm_up()
    with tempfile.TemporaryDirectory() as scratch:
        work = (arguments.keep or Path(scratch)).resolve()
        (out := work / "live").mkdir(parents=True, exist_ok=True)
        recordings = {path.name: path for path in ring_recordings(work)}
        if not (kept := out / "traffic.pickle").exists():
            kept.write_bytes(pickle.dumps(_drive(recordings, out)))
        truth = {
            name: read_trajectory(path / "groundtruth.txt") for name, path in recordings.items()
        }
        write_report(out, truth, name="two robots on a ring")
        print(summary(run := read_run(out, truth)))
        traffic = list(pickle.loads(kept.read_bytes()).values())
    _print_traffic(traffic)
    for count in arguments.robots:
        print(f"{count} robots: {_load(traffic, count, arguments.speed, flood=False)}", flush=True)
    if arguments.robots:
        print(f"1 robot and a flood: {_load(traffic, 1, arguments.speed, flood=True)}")
    is_sound = run.certificate["certified"] and run.verdict.trusted and len(run.robots) == 2
    return 0 if is_sound and run.errors and run.errors.ate <= _MOST_ERROR else 1


@contextlib.contextmanager
def _rig() -> Iterator[Any]:
    from ros_rig import Rig

    with tempfile.TemporaryDirectory() as folder:
        rig = Rig(Path(folder))
        try:
            yield rig
        finally:
            with contextlib.redirect_stdout(None):  # the nodes' logs
                rig.close()


def _drive(recordings: dict[str, Path], out: Path) -> dict[str, dict[str, list[bytes]]]:
    """Map the recordings live, and return each robot's serialised messages by topic."""
    from simsync_ros.nodes.common import topics

    traffic: dict[str, dict[str, list[bytes]]] = {name: {} for name in recordings}
    with _rig() as rig:
        os.environ.update(rig.variables)
        for name, heard in traffic.items():
            for topic in (topics.KEYFRAME, topics.FRAMES, topics.CORRECTION):
                keep = heard.setdefault(topic.name, []).append
                rig.node.create_subscription(topic.kind, topic.of(name).name, keep, 100, raw=True)
        if status := replay_fleet(
            recordings, override(Settings(), {"depth.source": "sensor"}), out
        ):
            raise SystemExit(status)
    return traffic


def _print_traffic(traffic: list[dict[str, list[bytes]]]) -> None:
    metres = _METRES_EACH * len(traffic)
    for topic in traffic[0]:
        sizes = [len(data) for robot in traffic for data in robot[topic]]
        print(
            f"{topic:19} {len(sizes):4} x {np.mean(sizes) / 1e3:3.0f} kB, "
            f"{len(sizes) / metres:.1f} and {sum(sizes) / metres / 1e3:.0f} kB a metre"
        )


class _Robot:
    """The tracker's own uplink, fed with what a tracker once sent."""

    def __init__(self, rig: Any, name: str, sent: dict[str, list[bytes]], from_s: float) -> None:
        import rclpy
        from rclpy.serialization import deserialize_message

        from simsync_ros import msg
        from simsync_ros.nodes.common import conversions, topics
        from simsync_ros.nodes.tracker.uplink import Uplink

        def unpacked(topic: topics.Topic) -> list[Any]:
            return [
                deserialize_message(data, topic.kind) for data in dict.fromkeys(sent[topic.name])
            ]

        events: list[tuple[int, Any]] = [
            (conversions.stamp_of(one.stamp), conversions.frame_from(one))
            for batch in unpacked(topics.FRAMES)
            for one in batch.frames
        ]
        for one in unpacked(topics.KEYFRAME):
            events.append(
                (conversions.stamp_of(one.header.stamp), msg.SensedKeyframe(keyframe=one))
            )
        events.sort(key=lambda event: event[0])
        timed = (((stamp_ns - events[0][0]) / 1e9 - from_s, one) for stamp_ns, one in events)
        self.events = deque(event for event in timed if 0 <= event[0] < _LOAD_METRES)
        self.node: Any = rclpy.create_node("robot", namespace=name, context=rig.node.context)
        self.node.settings = Settings()
        self.uplink = Uplink(self.node)
        self.latencies: list[float] = []
        self._made_at: deque[float] = deque()
        topics.MAPPER_STATUS.subscribe(self.node, self.uplink.hear)
        topics.CORRECTION.subscribe(self.node, self._on_correction)

    def advance(self, metres: float) -> None:
        while self.events and self.events[0][0] <= metres:
            if hasattr(event := self.events.popleft()[1], "whitening"):
                self.uplink.add_frame(event)
            else:
                self.uplink.add_keyframe(event)
                self._made_at.append(time.monotonic())
        self.uplink.send()

    def _on_correction(self, correction: Any) -> None:
        self.uplink.acknowledge(correction)
        if len(self._made_at) > self.uplink.pending_keyframes:
            self.latencies.append(time.monotonic() - self._made_at.popleft())


def _load(traffic: list[dict[str, list[bytes]]], count: int, speed: float, flood: bool) -> str:
    """The robots start at even spaces round the ring, and the flood on its other side."""
    from rclpy.executors import SingleThreadedExecutor

    from simsync_ros.nodes.common import conversions, topics

    with _rig() as rig:
        mapper = rig.start("mapper", {"fleet.robots": "any"})
        spacing = (_METRES_EACH - _LOAD_METRES) / max((count - 1) // 2, 1)
        robots = [_Robot(rig, f"r{k}", traffic[k % 2], k // 2 * spacing) for k in range(count)]
        executor = SingleThreadedExecutor(context=rig.node.context)
        for robot in robots:
            executor.add_node(robot.node)
        while not all(robot.uplink.map_id for robot in robots):
            executor.spin_once(0.1)
        if flood:
            events = _Robot(rig, "pest", traffic[1], 0).events
            stock = deque(deepcopy(one.keyframe) for _, one in events if hasattr(one, "imu_noise"))
            pest = rig.publisher("/pest/simsync/keyframe", topics.KEYFRAME.kind)
        start, before, flooded = time.monotonic(), _cpu_seconds(mapper.child.pid), 0
        while any(robot.events or robot.uplink.pending_keyframes for robot in robots):
            executor.spin_once(0.005)
            for robot in robots:
                robot.advance(speed * (time.monotonic() - start))
            if flood:
                stock.rotate(-1)
                stock[0].map_id, stock[0].id = robots[0].uplink.map_id, (flooded := flooded + 1)
                stock[0].parent = flooded - 1
                pest.publish(stock[0])
        seconds, cpu = time.monotonic() - start, _cpu_seconds(mapper.child.pid) - before
        latencies = [latency for robot in robots for latency in robot.latencies]
        median, high = np.percentile(latencies, (50, 95))
        text = f"{len(latencies)} keyframes answered in {median:.2f} s (median), {high:.2f} s (95%)"
        verdicts = {conversions.stamp_of(one.header.stamp) for one in rig.heard[_CERTIFICATE]}
        text += f"; {len(verdicts)} solves in {seconds:.0f} s"
        if flood:
            taken = rig.values("mapper: robot pest")["keyframes"]
            return f"{text}; {taken} of the flood's {flooded} were mapped"
        return f"{text}; {cpu / seconds:.0%} of a core, {cpu / len(latencies):.2f} s a keyframe"


def _cpu_seconds(pid: int) -> float:
    ticks = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    return sum(map(int, ticks)) / os.sysconf("SC_CLK_TCK")


if __name__ == "__main__":
    sys.exit(main())
