"""From opening a large map to its first certificate and cloud, without its cache and with it.

    python benchmarks/reopening.py [--keyframes 5000] [--keep DIR] [--node]

Mapping so much takes half an hour, so the map is half of a small rendered ring, repeated end to
end. The matches at the joints are made up, and the verdict rightly doubts them. There is no loop.
"""

import argparse
import sqlite3
import sys
import tempfile
import time
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np

from simsync_ros import interfaces
from simsync_ros.config import SENSOR, Config, DepthConfig
from simsync_ros.geometry import Sim3
from simsync_ros.mapping.mapper import Mapper
from simsync_ros.mapping.open_map import OpenMap
from simsync_ros.mapping.state.graph import Edge, Matches
from simsync_ros.mapping.state.map_state import MapState
from simsync_ros.mapping.state.vertex import Vertex, relative_pose
from simsync_ros.offline.saved_map import open_map
from simsync_ros.offline.warmup import warm_up
from simsync_ros.results.products import write_map
from simsync_ros.vision.tracking.views import Sightings

sys.path += [
    str(Path(__file__).resolve().parent),
    str(Path(__file__).resolve().parents[1] / "test"),
]

from growth import mapped_ring

_CONFIG = Config(depth=DepthConfig(source=SENSOR))
_RING, _PART = 200, 100  # keyframes
_ROLL = Sim3(1.0, np.diag([-1.0, -1.0, 1.0]))  # at each joint, so that the way bends back and forth
_PATIENCE_S = 3600


def main() -> None:
    parser = argparse.ArgumentParser(description="How soon a large map is ready.")
    parser.add_argument("--keyframes", type=int, default=5000)
    parser.add_argument("--keep", type=Path, help="a folder that keeps recordings and results")
    parser.add_argument("--node", action="store_true", help="also start a mapper node on it")
    arguments = parser.parse_args()
    if arguments.node:
        interfaces.prepare()
    warm_up()
    with tempfile.TemporaryDirectory() as scratch:
        work = arguments.keep or Path(scratch)
        if not (path := work / f"repeated_{arguments.keyframes}.db").exists():
            _repeat(mapped_ring(_RING, work)[1] / "map.db", path, arguments.keyframes // _PART)
        with closing(sqlite3.connect(path)) as file, file:
            file.execute("DELETE FROM records WHERE kind = 'cache'")
        cold, warm = _reopen(path, "without the cache"), _reopen(path, "with it")
        print("ratios: certificate {:.3f}, cloud {:.3f}".format(*(warm / cold)[1:]))
        if arguments.node:
            _start_node(path)


def _repeat(source: Path, target: Path, times: int) -> None:
    with open_map(source, _CONFIG) as saved:
        part, state, change, last = saved.state.main_segment()[:_PART], MapState(), Sim3(), None
        period_ns = part[-1].keyframe.stamp_ns - part[0].keyframe.stamp_ns + 10**9
        for copy in range(times):
            ids, later_ns = {v.id: copy * _PART + k for k, v in enumerate(part)}, copy * period_ns
            for vertex in part:
                key, old = ids[vertex.id], vertex.keyframe
                keyframe = replace(old, id=key, parent=key - 1, stamp_ns=old.stamp_ns + later_ns)
                pose = change @ vertex.map_from_camera
                state.add(replace(vertex, keyframe=keyframe, order=key, map_from_camera=pose))
                state.frames.batches[key] = tuple(
                    replace(batch, stamps_ns=batch.stamps_ns + later_ns)
                    for batch in saved.state.frames.batches.get(vertex.id, ())
                )
            if last is not None:
                first = state.graph.vertices[last.id + 1]
                state.graph.add_edge(
                    Edge(last.id, first.id, _seen(last, first), _seen(first, last))
                )
            for edge in saved.state.graph.edges(part):
                state.graph.add_edge(replace(edge, old=ids[edge.old], new=ids[edge.new]))
            last = state.graph.vertices[key]
            change = last.map_from_camera @ _ROLL @ part[0].map_from_camera.inverse()
        write_map(target, Mapper(_CONFIG, state), None)


def _seen(host: Vertex, target: Vertex) -> Matches:
    points = host.camera.rays(host.keyframe.points) / host.inverse_depths[:, None]
    there, rows = relative_pose(target, host).apply(points), np.arange(len(points), dtype=np.uint16)
    whitening = np.tile(np.array([1, 0, 1], np.float16), (len(rows), 1))
    pixels = target.camera.project(there).astype(np.float32)
    return Matches.of(Sightings(rows, pixels, whitening), (1 / there[:, 2]).astype(np.float32))


def _reopen(path: Path, label: str) -> np.ndarray:
    """CPU seconds until the map is open, certified, and has a cloud."""
    start, seconds = time.process_time(), []
    with closing(OpenMap(_CONFIG, path, localize_only=False)) as opened:
        seconds.append(time.process_time() - start)
        for work in (opened.solve, opened.cloud):
            future = opened.beside(work, solves=work == opened.solve)
            while not future.done():
                opened.tend()
                time.sleep(0.05)
            seconds.append(time.process_time() - start)
        assert opened.result is not None
        certificate, points = opened.result.certificate, len(future.result().points)
    print(
        f"{label}: {opened.keyframes} keyframes open after {seconds[0]:.1f} CPU s, certified "
        f"{certificate.certified} at cost {certificate.cost:.8g} after {seconds[1]:.1f}, {points} "
        f"points after {seconds[2]:.1f}; then {path.stat().st_size / 1e6:.0f} MB on disk",
        flush=True,
    )
    return np.array(seconds)


def _start_node(path: Path) -> None:
    from ros_rig import Rig

    with tempfile.TemporaryDirectory() as folder, closing(Rig(Path(folder))) as rig:
        start = time.monotonic()
        mapper = rig.start("mapper", {"map.folder": str(path.parent), "map.file": path.name})
        for name in ("certificate", "cloud"):
            rig.until(lambda name=name: rig.last(f"/simsync/{name}"), _PATIENCE_S)
            ticks = Path(f"/proc/{mapper.child.pid}/stat").read_text().split()[13:15]
            print(
                f"the node's first {name} came after {time.monotonic() - start:.1f} s, "
                f"{sum(map(int, ticks)) / 100:.1f} CPU s"
            )


if __name__ == "__main__":
    main()
