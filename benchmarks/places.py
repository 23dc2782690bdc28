"""Place recognition: its recall, its false loops, and its cost in a large map.

OMP_NUM_THREADS=1 python benchmarks/places.py DATA MODEL.onnx [recall] [large] [mapper]

Some frames of a recording form the map, and frames between them are the queries. Views within 6 s
of a query are no answer. A query counts if it shares 40% of its surface with a mapped view, and is
recalled if one of the first two candidates shares 15%. Queries are repeated with another exposure
and another viewpoint. A link is false if it misses the reference's relative pose by 10 degrees or
0.5 m. Large maps are filled up with mirrored and negative views of other recordings.

The rivals include two global descriptors from the depth network's encoder. They recall a little
more in real rooms, but verification makes no more links of it, and they cannot tell apart the
copies in a repeating corridor. They would also cost RGB-D and stereo runs a network, so the mapper
does not use them.
"""

import argparse
import ctypes
import pickle
import resource
import time
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from itertools import islice
from pathlib import Path

import numpy as np
import places_visits as visits
from places_rivals import ClassToken, Encoder, Hashing, Vlad
from places_visits import CONFIG, View, Visit

from simsync_ros.geometry import Sim3
from simsync_ros.geometry.rotations import rotation_angle
from simsync_ros.io.datasets.sequences import open_sequence
from simsync_ros.mapping.linking.edges import Linker
from simsync_ros.mapping.linking.growth import accepted
from simsync_ros.mapping.loops.closing import CANDIDATES, LOOP
from simsync_ros.mapping.loops.places import PlaceIndex, signature
from simsync_ros.mapping.state.vertex import Vertex
from simsync_ros.offline.pipeline import map_frames
from simsync_ros.sim.room import Footage, pinhole
from simsync_ros.vision.records import DepthKind

_FALSE_DEG, _FALSE_METRES = 10, 0.5
_SIZES = 100, 1000, 5000


class Material:
    """The visits by recording, made once."""

    def __init__(self, arguments: argparse.Namespace) -> None:
        self.data, self.model, self._keep = arguments.data, arguments.model, arguments.keep

    def kept(self, name: str, make: Callable[[], object]):
        path = self._keep and self._keep / f"{name}.pickle"
        if path and path.exists():
            return pickle.loads(path.read_bytes())
        made = make()
        if path:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(pickle.dumps(made))
        return made

    def recordings(self) -> dict[str, list[Visit]]:
        makers = {
            "hololens": lambda: visits.recorded(self.data / "hololens_room", 3),
            "fr1": lambda: visits.recorded(self.data / "rgbd_dataset_freiburg1_xyz", 6),
            "euroc": lambda: visits.euroc(self.data, self.model),
            "corridor": visits.corridor,
        }
        return {name: self.kept(name, make) for name, make in makers.items()}

    def tokens(self, name: str, views: list[View]) -> dict[View, np.ndarray]:
        def encoded() -> list[np.ndarray]:
            encoder, start = Encoder(self.model), time.process_time()
            tokens = [encoder.tokens(view.keyframe) for view in views]
            print(f"the encoder: {1e3 * (time.process_time() - start) / len(views):.0f} ms a view")
            return tokens

        return dict(zip(views, self.kept(f"{name}_tokens", encoded), strict=True))


def recall(material: Material) -> None:
    """Each recording is a map of its own. Every candidate that the mapper would try is verified."""
    for name, group in material.recordings().items():
        mapped = group[0].mapped
        asked = [visit.queries[row] for visit in group for row in _due(visit)]
        tokens = material.tokens(name, list(dict.fromkeys(mapped + asked)))
        known = [tokens[view] for view in mapped]
        methods = [*_local(), (ClassToken(known), tokens.get), (Vlad(known), tokens.get)]
        for index, describe in methods:
            sign = getattr(index, "signature", signature)
            for key, view in enumerate(mapped):
                index.add(key, sign(describe(view)))
            for visit in group:
                # Queries with no revisit can still close a false loop.
                rows = range(len(visit.queries)) if type(index) is PlaceIndex else _due(visit)
                tried = {
                    row: _tried(visit, row, index.candidates(sign(describe(visit.queries[row]))))
                    for row in rows
                }
                print(f"{visit.name}, {type(index).__name__}: {_score(visit, tried)}", flush=True)


def large(material: Material) -> None:
    """A recording's map, filled up with keyframes that are made from the other recordings."""
    recordings = material.recordings()
    streets = material.kept("streets", lambda: visits.streets(material.data))
    for name in "hololens", "corridor":
        group = recordings[name]
        others = [visit for key in recordings if key != name for visit in recordings[key]]
        views = dict.fromkeys(view for visit in others for view in visit.mapped + visit.queries)
        filling = list(visits.distractors(streets + list(map(_features, views))))
        own = list(map(_features, group[0].mapped))
        # Where the others are too few, some come twice.
        features = (own + filling + filling)[: _SIZES[-1]]
        for index, _ in _local():
            sign, count, seconds = getattr(index, "signature", signature), 0, 0.0
            signatures = list(map(sign, features))
            before = _resident_kb()
            for size in _SIZES:
                start = time.process_time()
                for key in range(count, count := max(size, len(own))):
                    index.add(key, signatures[key])
                seconds += time.process_time() - start
                memory = (_resident_kb() - before) / count
                shares, each = _searches(index, sign, group)
                print(
                    f"{name}, {type(index).__name__}, {count} keyframes: recall {shares}; "
                    f"{1e3 * each:.1f} ms a query, {seconds:.1f} s to fill, {memory:.1f} kB each",
                    flush=True,
                )


def mapper(material: Material) -> None:
    """Whole runs. A false edge is one whose ends the final map has wrongly, one to the other."""
    way = visits.lap(4.5, 0.15, 6)
    for name, signs in ("corridor with signs", True), ("corridor without", False):
        footage = Footage(visits.repeating_ring(signs), way + way[:30], pinhole(320, 240), 10, 0, 1)
        _run(name, footage, footage.camera)
    room = open_sequence(material.data / "hololens_room", with_depth=True)
    _run(room.name, room, room.rig)


def _run(name: str, frames, rig) -> None:
    result = map_frames(frames, rig, CONFIG).result
    truth = frames.ground_truth.at(result.keyframe_stamps_ns, 10**9, 10**6)
    true = [Sim3(1.0, *pose) for pose in zip(truth.rotations, truth.positions, strict=True)]
    solved = result.solution.rotations, result.solution.translations
    found = [Sim3(1.0, *pose) for pose in zip(*solved, strict=True)]
    false = sum(
        _differ(found[i].inverse() @ found[j], true[i].inverse() @ true[j])
        for i, j in result.problem.edges
    )
    print(
        f"{name}: {len(true)} keyframes in the largest of {result.segments} segments, "
        f"{result.loop_edges.sum()} edges of loops, {false} false edges, "
        f"certified {result.certificate.certified}, trusted {result.quality.trusted}",
        flush=True,
    )


def _local() -> list[tuple]:
    return [(PlaceIndex(), _features), (Hashing(), _features)]


def _features(view: View):
    return view.keyframe.features


def _due(visit: Visit) -> np.ndarray:
    return np.flatnonzero((visit.due & visit.allowed).any(axis=1))


def _tried(visit: Visit, row: int, ranked: list[int]) -> list[int]:
    allowed = (key for key in ranked if key >= len(visit.mapped) or visit.allowed[row, key])
    return list(islice(allowed, CANDIDATES))


def _recall(visit: Visit, tried: dict[int, list[int]]) -> str:
    hits = [np.isin(tried[row], np.flatnonzero(visit.right[row])).any() for row in _due(visit)]
    return f"{sum(hits)}/{len(hits)}"


def _searches(index, sign: Callable, group: list[Visit]) -> tuple[str, float]:
    shares, seconds = [], []
    for visit in group:
        tried = {}
        for row in _due(visit):
            query, start = sign(_features(visit.queries[row])), time.process_time()
            tried[row] = _tried(visit, row, index.candidates(query))
            seconds.append(time.process_time() - start)
        shares.append(_recall(visit, tried))
    return ", ".join(shares), float(np.median(seconds))


def _score(visit: Visit, tried: dict[int, list[int]]) -> str:
    verdicts = {
        row: [_verified(visit.mapped[key], visit.queries[row]) for key in keys]
        for row, keys in tried.items()
    }
    closed = sum(True in verdicts[row] for row in _due(visit))
    false = sum(each.count(False) for each in verdicts.values())
    return (
        f"recall {_recall(visit, tried)}, {closed} with a true link; "
        f"{false} false links from {sum(map(len, tried.values()))} candidates"
    )


@cache
def _verified(old: View, new: View) -> bool | None:
    """Whether the link that the two views give is true; None if they give none."""
    vertices = [Vertex.of(replace(view.keyframe, id=k), k) for k, view in enumerate((old, new))]
    if (link := accepted(Linker(CONFIG).by_descriptors(*vertices), LOOP)) is None:
        return None
    true = old.world_from_camera.inverse() @ new.world_from_camera
    return not _differ(link.old_from_new, true, old.keyframe.depth_kind is DepthKind.SENSOR)


def _differ(found: Sim3, true: Sim3, metric: bool = True) -> bool:
    gap = true.inverse() @ found
    apart = metric and np.linalg.norm(gap.translation) > _FALSE_METRES
    return bool(apart or np.degrees(rotation_angle(gap.rotation)) > _FALSE_DEG)


def _resident_kb() -> float:
    ctypes.CDLL(None).malloc_trim(0)
    return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize() / 1e3


if __name__ == "__main__":
    parts = {part.__name__: part for part in (recall, large, mapper)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of the recordings")
    parser.add_argument("model", help="Depth Anything V2 as an ONNX file")
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)}; all by default")
    parser.add_argument("--keep", type=Path, help="a folder that keeps the views for the next time")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"unknown part {unknown.pop()!r}")
    for name in arguments.parts or parts:
        parts[name](Material(arguments))
