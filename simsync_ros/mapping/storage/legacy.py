"""The checkpoint of formats 1 and 2: the mapper's whole state as one set of named arrays."""

from collections.abc import Iterable, Mapping
from itertools import pairwise

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.geometry import Sim3
from simsync_ros.mapping.state.frames import FrameLog
from simsync_ros.mapping.state.graph import NO_LOOP, Edge, Matches
from simsync_ros.mapping.state.loop_votes import LoopVotes
from simsync_ros.mapping.state.map_state import MapState
from simsync_ros.mapping.state.vertex import Vertex
from simsync_ros.mapping.storage.codec import decode_record
from simsync_ros.vision import calibration
from simsync_ros.vision.records import Keyframe, TrackedFrame
from simsync_ros.vision.sensors import Readings
from simsync_ros.vision.tracking.views import Sightings


def unpack(arrays: Mapping[str, Array], keyframes: Iterable[Keyframe], state: MapState) -> None:
    """Fill an empty state. What does not fit together raises a LookupError or ValueError."""
    is_format_1 = "node_sweeps" in arrays
    arrays = _upgraded(arrays) if is_format_1 else arrays
    _unpack_graph(arrays, keyframes, state)
    _unpack_frames(arrays, state.frames)
    if is_format_1:
        vertices = state.graph.vertices.values()
        state.frames.rescale({v.id: _format_1_unit(v) / v.median_depth for v in vertices})
    votes = (dict(arrays[name].tolist()) for name in ("loop_support", "loop_dissent"))
    state.loop_votes = LoopVotes(*votes)
    if "readings" in arrays:
        parts = _split(arrays["reading_records"], arrays["reading_offsets"])
        for (key, stamp_ns), part in zip(arrays["readings"].tolist(), parts, strict=True):
            state.readings.add(key, stamp_ns, decode_record(Readings, part.tobytes()))


def _upgraded(state: Mapping[str, Array]) -> Mapping[str, Array]:
    """Format 1 has one readout time, and each keyframe's motion during it."""
    sweeps, readout_s = state["node_sweeps"], float(state["readout_s"][0])
    calibrations = np.zeros((len(sweeps), calibration.SIZE))
    calibrations[:, calibration.READOUT] = readout_s
    return {
        **state,
        "node_velocities": sweeps / (readout_s or 1),
        "node_calibrations": calibrations,
    }


def _format_1_unit(vertex: Vertex) -> float:
    """Format 1 measures frames in their keyframe's plain median depth."""
    return 1 / float(np.sort(vertex.inverse_depths)[len(vertex.inverse_depths) // 2])


def _unpack_graph(
    state: Mapping[str, Array], keyframes: Iterable[Keyframe], into: MapState
) -> None:
    graph, start, orders, fresh = into.graph, 0, dict(state["nodes"].tolist()), {}
    for keyframe in (keyframe for keyframe in keyframes if keyframe.id in orders):
        fresh[keyframe.id] = Vertex.of(keyframe, orders[keyframe.id])
        graph.paged(fresh[keyframe.id].keyframe.bulk)
    poses, affine = _poses(state["node_poses"]), state["node_affine"].tolist()
    for key, pose, pair in zip(orders, poses, affine, strict=True):
        vertex = fresh[key]
        rows = np.arange(start, start := start + len(vertex.priors))
        vertex.map_from_camera, (vertex.log_scale, vertex.shift) = pose, pair
        vertex.inverse_depths, vertex.deviations = (
            state["inverse_depths"][rows],
            state["deviations"][rows],
        )
        if not (np.minimum(vertex.inverse_depths, vertex.deviations) > 0).all():
            raise ValueError(f"keyframe {key} has a depth that is not positive")
        vertex.velocity = state["node_velocities"][len(graph.vertices)].reshape(6)
        stored = state["node_calibrations"][len(graph.vertices)].ravel()  # its first entries
        vertex.calibration = np.pad(stored, (0, calibration.SIZE - len(stored)))
        into.add(vertex)
    priors = _split(state["match_priors"], state["match_offsets"])
    matches = [Matches.of(*p) for p in zip(_unpack_sightings("match", state), priors, strict=True)]
    for k, (old, new, loop) in enumerate(state["edges"].tolist()):
        edge = Edge(old, new, matches[2 * k], matches[2 * k + 1], loop)
        for end in (old, new):
            if (edge.hosted_by(end).sightings.indices >= len(graph.vertices[end].priors)).any():
                raise ValueError(f"an edge names a point that keyframe {end} does not have")
        graph.add_edge(edge)


def _unpack_frames(state: Mapping[str, Array], log: FrameLog) -> None:
    loops = dict(state["frames_on_trial"].tolist())
    parts = (
        state["frames"].tolist(),
        _poses(state["frame_poses"]),
        _unpack_sightings("frame", state),
    )
    for (stamp_ns, keyframe), pose, seen in zip(*parts, strict=True):
        frame = TrackedFrame(stamp_ns, keyframe, pose, seen.indices, seen.pixels, seen.whitening)
        log.add(frame, None, NO_LOOP if len(seen) else loops.get(stamp_ns, NO_LOOP))
    # These formats call the successor of a culled keyframe its heir.
    successors = zip(state["heirs"].tolist(), _poses(state["heir_poses"]), strict=True)
    for (culled, successor), pose in successors:
        if successor in log.successors or successor == culled:
            raise ValueError(f"keyframe {culled} was replaced by one that was already gone")
        log.successors[culled] = successor, pose


def _unpack_sightings(prefix: str, state: Mapping[str, Array]) -> list[Sightings]:
    offsets = state[f"{prefix}_offsets"]
    columns = [
        _split(state[f"{prefix}_{name}"], offsets) for name in ("indices", "pixels", "whitening")
    ]
    return [Sightings(*fields) for fields in zip(*columns, strict=True)]


def _split(values: Array, offsets: Array) -> list[Array]:
    if offsets[-1] != len(values):
        raise ValueError(f"{len(values)} rows where {offsets[-1]} belong")
    return [values[start:end] for start, end in pairwise(offsets.tolist())]


def _poses(table: Array) -> list[Sim3]:
    if table.shape[1] != 13 or not np.isfinite(table).all():
        raise ValueError("a pose is incomplete or not finite")
    return [Sim3(float(row[0]), row[1:10].reshape(3, 3), row[10:]) for row in table]
