"""The time from a keyframe to its correction, in an empty map and in a large one.

    python benchmarks/live_growth.py [--keyframes 5000] [--keep DIR]

A mapper node gets 100 keyframes, two a second. The large map is a rendered ring whose last
keyframes were cut off and whose ends were bent apart. The 100 drive through that gap, close the
loop, and go on over known ground while the mapper solves and refines.
"""

import argparse
import contextlib
import shutil
import sys
import tempfile
import time
from collections.abc import Iterable
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path

import numpy as np

from simsync_ros import interfaces
from simsync_ros.config import SENSOR, Config, DepthConfig
from simsync_ros.frontend.tracker import Tracker
from simsync_ros.geometry import Sim3
from simsync_ros.geometry.rotations import exp_rotation
from simsync_ros.io.datasets.sequences import open_sequence
from simsync_ros.io.formats.trajectory import read_trajectory
from simsync_ros.mapping.mapper import Mapper
from simsync_ros.offline.saved_map import open_map
from simsync_ros.offline.warmup import warm_up
from simsync_ros.results.products import write_map
from simsync_ros.vision.builder import KeyframeBuilder
from simsync_ros.vision.records import Frame, Keyframe, TrackedFrame
from simsync_ros.vision.sensors import Rig as Cameras

sys.path += [
    str(Path(__file__).resolve().parent),
    str(Path(__file__).resolve().parents[1] / "test"),
]

from growth import mapped_ring

_CONFIG = Config(depth=DepthConfig(source=SENSOR))
_SENT, _CUT = 100, 55
_PERIOD_S, _PATIENCE_S = 0.5, 3600
_GAP_M = 0.5

_Traffic = list[tuple[list[TrackedFrame], Keyframe]]


def main() -> None:
    parser = argparse.ArgumentParser(description="Latency in a small and in a large map.")
    parser.add_argument("--keyframes", type=int, default=5000)
    parser.add_argument("--keep", type=Path, help="a folder that keeps recordings and results")
    arguments = parser.parse_args()
    interfaces.prepare()
    warm_up()
    with tempfile.TemporaryDirectory() as scratch:
        recording, out = mapped_ring(arguments.keyframes, arguments.keep or Path(scratch))
        if not (out / "cut.db").exists():
            _cut(out / "map.db", out / "cut.db")
        shutil.copy(out / "cut.db", large := Path(scratch, "large.db"))
        last_ns = read_trajectory(out / "keyframes.txt").stamps_ns[-_CUT - 1]
        sequence = open_sequence(recording, with_depth=True, depth_scale=5000)
        truth = read_trajectory(recording / "groundtruth.txt")
        resume = int(np.searchsorted(truth.stamps_ns, last_ns)) - 2
        lap = np.linalg.norm(truth.positions[:50] - truth.positions[-1], axis=1).argmin() + 1
        period_ns = int(truth.stamps_ns[-1] - truth.stamps_ns[lap - 1])
        again = (replace(f, stamp_ns=f.stamp_ns + period_ns) for f in islice(sequence, lap, None))
        first = _traffic(sequence, sequence.rig)
        last = _traffic(chain(islice(sequence, resume, None), again), sequence.rig)
        latencies = [_latencies(Path(scratch, "small.db"), first), _latencies(large, last)]
    rows = {
        f"the first {_SENT}": latencies[0],
        f"the last {_SENT}": latencies[1],
        "of those, from the loop on": latencies[1][_CUT:],
    }
    for label, own in rows.items():
        median, high, most = np.percentile(own, (50, 95, 100))
        ratios = np.percentile(own, (50, 95)) / np.percentile(latencies[0], (50, 95))
        print(
            f"{label}: median {median:.3f} s ({ratios[0]:.2f} times), "
            f"95% {high:.3f} s ({ratios[1]:.2f} times), longest {most:.3f} s"
        )


def _cut(source: Path, target: Path) -> None:
    """Write the ring with a gap and some drift, and with the cache that a mapper leaves."""
    with open_map(source, _CONFIG) as saved:
        state, graph = saved.state, saved.state.graph
        for key in list(graph.vertices)[-_CUT:]:
            graph.remove_vertex(key)
            state.frames.batches.pop(key, None)
        vertices = list(graph.vertices.values())
        positions = np.array([vertex.map_from_camera.translation for vertex in vertices])
        # The ring uncurls evenly, which no single edge can tell.
        turn = 2 * np.pi * _GAP_M / np.linalg.norm(np.diff(positions, axis=0), axis=1).sum()
        axis = np.linalg.svd(positions - positions.mean(axis=0), full_matrices=False)[2][2]
        step, change = Sim3(1.0, exp_rotation(axis * turn / len(vertices))), Sim3()
        for vertex, position in zip(vertices, positions, strict=True):
            change = change @ replace(step, translation=position - step.apply(position))
            vertex.place(change @ vertex.map_from_camera)
        mapper = Mapper(_CONFIG, state)
        mapper.solve()
        mapper.cloud()
        write_map(target, mapper, None)


def _traffic(frames: Iterable[Frame], cameras: Cameras) -> _Traffic:
    """Keyframes of a new session, each with the frames before it."""
    tracker, builder = Tracker(cameras, _CONFIG, session=1), KeyframeBuilder(_CONFIG)
    traffic, tracked = [], []
    for tracking in map(tracker.track, frames):
        tracked += [tracking.frame] if tracking.frame else []
        if tracking.candidate:
            tracker.adopt(keyframe := builder.build(tracking.candidate))
            traffic.append((tracked, keyframe))
            tracked = []
        if len(traffic) == _SENT:
            break
    return traffic


def _latencies(path: Path, traffic: _Traffic) -> list[float]:
    from ros_rig import RELIABLE, Rig

    from simsync_ros import msg
    from simsync_ros.nodes.common import conversions

    is_large, sent, answered = path.exists(), {}, {}
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        rig = Rig(Path(folder))
        stack.callback(rig.close)
        rig.node.create_subscription(
            *(msg.Correction, "/simsync/correction"),
            lambda answer: answered.setdefault(answer.keyframe, time.monotonic()),
            RELIABLE,
        )
        rig.record("/simsync/mapper_status", msg.MapperStatus)
        where = {"map.folder": str(path.parent), "map.file": path.name}
        start, mapper = time.monotonic(), rig.start("mapper", where)
        map_id = rig.until(lambda: rig.last("/simsync/mapper_status")).map_id
        print(f"the node was ready after {time.monotonic() - start:.1f} s")
        if is_large:
            rig.until(lambda: rig.last("/simsync/certificate"), _PATIENCE_S)
            print(f"its first certificate came after {time.monotonic() - start:.0f} s", flush=True)
            rig.until(lambda: rig.last("/simsync/cloud"), _PATIENCE_S)
            print(f"its first cloud came after {time.monotonic() - start:.0f} s", flush=True)
        keyframes = rig.publisher("/simsync/keyframe", msg.Keyframe)
        batches = rig.publisher("/simsync/frames", msg.TrackedFrames)
        for number, (frames, keyframe) in enumerate(traffic, 1):
            messages = [conversions.frame_message(frame) for frame in frames]
            batches.publish(msg.TrackedFrames(map_id=map_id, batch=number, frames=messages))
            message = conversions.keyframe_message(keyframe, "camera", Sim3(), False)
            message.map_id, sent[keyframe.id] = map_id, time.monotonic()
            keyframes.publish(message)
            rig.until(lambda key=keyframe.id: key in answered)
            time.sleep(max(sent[keyframe.id] + _PERIOD_S - time.monotonic(), 0))
        if is_large:
            start = time.monotonic()
            rig.until(lambda: rig.statuses("mapper")[-1][2].get("loops", "0") != "0", _PATIENCE_S)
            print(
                f"{time.monotonic() - start:.0f} s after the last: {rig.statuses('mapper')[-1][2]}"
            )
            status = Path(f"/proc/{mapper.child.pid}/status").read_text()
            print("peak memory:", status.partition("VmHWM:")[2].split()[0], "kB")
    return [answered[key] - at for key, at in sent.items()]


if __name__ == "__main__":
    main()
