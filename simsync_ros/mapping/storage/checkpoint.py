"""The mapper's state as named numeric arrays, which saved maps hold. The names are a format."""

from collections.abc import Mapping, Sequence
from itertools import pairwise

import cv2
import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.errors import InputError
from simsync_ros.geometry import Sim3
from simsync_ros.mapping.linking.edges import decode_image
from simsync_ros.mapping.state import calibration
from simsync_ros.mapping.state.ballot import Ballot
from simsync_ros.mapping.state.frames import FrameLog
from simsync_ros.mapping.state.graph import Edge, Graph, Matches
from simsync_ros.mapping.state.map_state import MapState
from simsync_ros.mapping.state.readings import ReadingLog
from simsync_ros.mapping.state.vertex import Vertex
from simsync_ros.mapping.storage.codec import decode_record, encode_record
from simsync_ros.vision.noise import DEPTH_NOISE
from simsync_ros.vision.records import Keyframe, TrackedFrame
from simsync_ros.vision.sensors import Readings
from simsync_ros.vision.tracking.views import Sightings

_SIGHTING_FIELDS = {
    "indices": ((), np.uint16),
    "pixels": ((2,), np.float32),
    "whitening": ((3,), np.float16),
}


def pack(state: MapState) -> dict[str, Array]:
    """The arrays that `unpack` reads."""
    graph, log, ballot = state.graph, state.frames, state.ballot
    vertices, frames = list(graph.vertices.values()), list(log.records())
    edges = list(graph.edges(vertices))
    matches = [part for edge in edges for part in (edge.old_in_new, edge.new_in_old)]
    return {
        "nodes": _integers([(vertex.id, vertex.order) for vertex in vertices], 2),
        "node_poses": _pose_table([vertex.map_from_camera for vertex in vertices]),
        "node_affine": np.reshape(
            [(vertex.log_scale, vertex.shift) for vertex in vertices], (-1, 2)
        ),
        "node_velocities": np.reshape([v.velocity for v in vertices], (-1, 6)),
        "node_calibrations": np.reshape([v.calibration for v in vertices], (-1, calibration.SIZE)),
        "inverse_depths": np.concatenate([[], *(vertex.inverse_depths for vertex in vertices)]),
        "deviations": np.concatenate([[], *(vertex.deviations for vertex in vertices)]),
        "edges": _integers([(edge.old, edge.new, edge.loop) for edge in edges], 3),
        **_pack_sightings("match", [part.sightings for part in matches]),
        "match_priors": np.concatenate(
            [np.zeros(0, np.float32), *(m.target_priors for m in matches)]
        ),
        "frames": _integers([(frame.stamp_ns, frame.keyframe) for frame in frames], 2),
        "frame_poses": _pose_table([frame.keyframe_from_camera for frame in frames]),
        **_pack_sightings("frame", [Sightings(f.indices, f.pixels, f.whitening) for f in frames]),
        "heirs": _integers([(culled, heir) for culled, (heir, _) in log.heirs.items()], 2),
        "heir_poses": _pose_table([pose for _, pose in log.heirs.values()]),
        "frames_on_trial": _integers(list(log.across_loops.items()), 2),
        "loop_support": _integers(list(ballot.support.items()), 2),
        "loop_dissent": _integers(list(ballot.dissent.items()), 2),
        **_pack_readings(state),
    }


def unpack(state: Mapping[str, Array], keyframes: Sequence[Keyframe]) -> MapState:
    """The state over its keyframes. Raises InputError if the two do not fit together."""
    try:
        is_format_1 = "node_sweeps" in state
        state = _upgraded(state) if is_format_1 else state
        graph = _unpack_graph(state, {keyframe.id: keyframe for keyframe in keyframes})
        frames = _unpack_frames(state)
        if is_format_1:
            frames.rescale(
                {v.id: _format_1_unit(v) / v.median_depth for v in graph.vertices.values()}
            )
        support, dissent = (dict(state[name].tolist()) for name in ("loop_support", "loop_dissent"))
        return MapState(graph, frames, Ballot(support, dissent), _unpack_readings(state, graph))
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise InputError(f"the map's graph is damaged ({type(error).__name__}: {error})") from error


def check_keyframe(keyframe: Keyframe, member: Vertex | None) -> None:
    """Refuse a keyframe that is malformed, or that cannot share a map with one of its members."""
    points, camera = keyframe.points, keyframe.camera
    inside = (points >= 0) & (points <= (camera.width, camera.height))
    if not len(points) or keyframe.inverse_depths.shape != (len(points),) or not inside.all():
        raise InputError(f"keyframe {keyframe.id} has no points, or points outside its image")
    if min(keyframe.inverse_depth_map.shape) < 2:
        raise InputError(f"keyframe {keyframe.id} has no depth map")
    seen = keyframe.disparities
    if seen and not seen.inverse_depths.shape == seen.deviations.shape == (len(points),):
        raise InputError(f"keyframe {keyframe.id} has disparities that are not of its points")
    decode_image(keyframe, cv2.IMREAD_GRAYSCALE)
    if member is None:
        return
    kinds = keyframe.depth_kind, member.keyframe.depth_kind
    if DEPTH_NOISE[kinds[0]].fixed_scale != member.noise.fixed_scale:
        raise InputError(
            f"the map was made with {kinds[1].value} depth, but keyframe {keyframe.id} has "
            f"{kinds[0].value} depth; use the map's depth.source or start a new map"
        )
    if keyframe.features.kind != member.keyframe.features.kind:
        raise InputError(
            f"the map was made with {member.keyframe.features.kind} features, but keyframe "
            f"{keyframe.id} has {keyframe.features.kind}; use the map's features.source"
        )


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


def _unpack_graph(state: Mapping[str, Array], keyframes: Mapping[int, Keyframe]) -> Graph:
    graph, start = Graph(), 0
    poses, affine = _poses(state["node_poses"]), state["node_affine"].tolist()
    for (key, order), pose, pair in zip(state["nodes"].tolist(), poses, affine, strict=True):
        vertex = Vertex.of(keyframes[key], order)
        rows = np.arange(start, start := start + len(vertex.priors))
        vertex.map_from_camera, (vertex.log_scale, vertex.shift) = pose, pair
        vertex.inverse_depths, vertex.deviations = (
            state["inverse_depths"][rows],
            state["deviations"][rows],
        )
        if not (np.minimum(vertex.inverse_depths, vertex.deviations) > 0).all():
            raise ValueError(f"keyframe {key} has a depth that is not positive")
        vertex.velocity = state["node_velocities"][len(graph.vertices)].reshape(6)
        vertex.calibration = state["node_calibrations"][len(graph.vertices)].reshape(
            calibration.SIZE
        )
        graph.add_vertex(vertex)
    priors = _split(state["match_priors"], state["match_offsets"])
    matches = [Matches(*p) for p in zip(_unpack_sightings("match", state), priors, strict=True)]
    for k, (old, new, loop) in enumerate(state["edges"].tolist()):
        edge = Edge(old, new, matches[2 * k], matches[2 * k + 1], loop)
        for end in (old, new):
            if (edge.hosted_by(end).sightings.indices >= len(graph.vertices[end].priors)).any():
                raise ValueError(f"an edge names a point that keyframe {end} does not have")
        graph.add_edge(edge)
    return graph


def _unpack_frames(state: Mapping[str, Array]) -> FrameLog:
    log = FrameLog()
    log.across_loops = dict(state["frames_on_trial"].tolist())
    parts = (
        state["frames"].tolist(),
        _poses(state["frame_poses"]),
        _unpack_sightings("frame", state),
    )
    for (stamp_ns, keyframe), pose, seen in zip(*parts, strict=True):
        frame = TrackedFrame(stamp_ns, keyframe, pose, seen.indices, seen.pixels, seen.whitening)
        log.add(frame, None)
    heirs = zip(state["heirs"].tolist(), _poses(state["heir_poses"]), strict=True)
    for (culled, heir), pose in heirs:
        if heir in log.heirs or heir == culled:
            raise ValueError(f"keyframe {culled} was replaced by one that was already gone")
        log.heirs[culled] = heir, pose
    return log


def _pack_readings(state: MapState) -> dict[str, Array]:
    """Only those of culled keyframes, since the others are stored with theirs."""
    gone = {k: v for k, v in state.readings.by_keyframe.items() if k not in state.graph.vertices}
    if not gone:
        return {}
    parts = [encode_record(readings) for _, readings in gone.values()]
    return {
        "readings": _integers([(key, stamp_ns) for key, (stamp_ns, _) in gone.items()], 2),
        "reading_offsets": np.cumsum([0, *map(len, parts)], dtype=np.int64),
        "reading_records": np.frombuffer(b"".join(parts), np.uint8),
    }


def _unpack_readings(state: Mapping[str, Array], graph: Graph) -> ReadingLog:
    log = ReadingLog()
    for vertex in graph.vertices.values():
        log.add(vertex.id, vertex.keyframe.stamp_ns, vertex.keyframe.readings)
    if "readings" in state:
        parts = _split(state["reading_records"], state["reading_offsets"])
        for (key, stamp_ns), part in zip(state["readings"].tolist(), parts, strict=True):
            log.add(key, stamp_ns, decode_record(Readings, part.tobytes()))
    return log


def _pack_sightings(prefix: str, parts: Sequence[Sightings]) -> dict[str, Array]:
    arrays = {f"{prefix}_offsets": np.cumsum([0, *map(len, parts)], dtype=np.int64)}
    for name, (shape, dtype) in _SIGHTING_FIELDS.items():
        columns = [np.zeros((0, *shape), dtype), *(getattr(part, name) for part in parts)]
        arrays[f"{prefix}_{name}"] = np.concatenate(columns).astype(dtype)
    return arrays


def _unpack_sightings(prefix: str, state: Mapping[str, Array]) -> list[Sightings]:
    offsets = state[f"{prefix}_offsets"]
    columns = [_split(state[f"{prefix}_{name}"], offsets) for name in _SIGHTING_FIELDS]
    return [Sightings(*fields) for fields in zip(*columns, strict=True)]


def _split(values: Array, offsets: Array) -> list[Array]:
    if offsets[-1] != len(values):
        raise ValueError(f"{len(values)} rows where {offsets[-1]} belong")
    return [values[start:end] for start, end in pairwise(offsets.tolist())]


def _integers(rows: Sequence[tuple[int, ...]], width: int) -> Array:
    return np.array(rows, np.int64).reshape(-1, width)


def _pose_table(poses: Sequence[Sim3]) -> Array:
    """Rows of scale, the rotation row by row, and translation."""
    rows = [(pose.scale, *pose.rotation.flat, *pose.translation) for pose in poses]
    return np.reshape(rows, (-1, 13))


def _poses(table: Array) -> list[Sim3]:
    if table.shape[1] != 13 or not np.isfinite(table).all():
        raise ValueError("a pose is incomplete or not finite")
    return [Sim3(float(row[0]), row[1:10].reshape(3, 3), row[10:]) for row in table]
