"""Opening a checkpoint. Images, matches and sightings stay in the file until they are wanted."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.errors import InputError
from simsync_ros.mapping.state.batch import NEVER_FITTED, Batch, Seen
from simsync_ros.mapping.state.graph import Edge, Matches
from simsync_ros.mapping.state.loop_votes import LoopVotes
from simsync_ros.mapping.state.map_state import MapState
from simsync_ros.mapping.state.paged_keyframe import Bulk, PagedKeyframe
from simsync_ros.mapping.state.paging import Page
from simsync_ros.mapping.state.vertex import Vertex
from simsync_ros.mapping.storage import legacy, records, store_file
from simsync_ros.mapping.storage.store import MapStore
from simsync_ros.vision import calibration
from simsync_ros.vision.records import Keyframe
from simsync_ros.vision.tracking.views import Sightings

_Value = TypeVar("_Value")


def load(store: MapStore, state: MapState) -> None:
    """Fill an empty state from the last checkpoint. Raises InputError if that is not sound."""
    try:
        if (arrays := store.legacy_state()) is not None:
            legacy.unpack(arrays, store.keyframes(), state)
        else:
            _load_graph(store, state)
            _load_frames(store, state)
            for _, votes in store.records(records.LOOP_VOTES, records.LoopVotesRecord):
                state.loop_votes = LoopVotes(
                    dict(votes.support.tolist()), dict(votes.dissent.tolist())
                )
    except InputError:
        raise
    except (LookupError, TypeError, ValueError) as error:
        cause = f"its graph does not fit together: {type(error).__name__}: {error}"
        raise store_file.damaged(store.path, cause) from error


def read_bulk(store: MapStore, keyframe: int) -> Bulk:
    """A keyframe's page."""
    return Bulk.of(store.record(store_file.KEYFRAME, str(keyframe), Keyframe))


def read_matches(store: MapStore, name: str, count: int, points: int) -> tuple[Sightings, Array]:
    """The page of so many matches, whose host has so many points."""
    found = store.record(records.MATCHES, name, records.MatchesRecord)
    seen = found.sightings
    shapes = seen.indices.shape, seen.pixels.shape, seen.whitening.shape, found.target_priors.shape
    if shapes != ((count,), (count, 2), (count, 3), (count,)) or (seen.indices >= points).any():
        raise store_file.damaged(store.path, f"the matches {name} do not fit their keyframe")
    return seen, found.target_priors


def read_seen(store: MapStore, name: str) -> Seen:
    """A batch's page."""
    return store.record(records.SEEN, name, Seen)


def _read_signature(store: MapStore, keyframe: int) -> Array:
    return store.record(records.SIGNATURE, str(keyframe), records.SignatureRecord).codes


def _load_graph(store: MapStore, state: MapState) -> None:
    graph = state.graph
    heads = dict(store.records(records.HEAD, records.HeadRecord))
    depths = dict(store.records(records.DEPTHS, records.DepthsRecord))
    placed = sorted(store.records(records.VERTEX, records.VertexRecord), key=lambda p: p[1].order)
    for name, record in placed:
        store.require(store_file.KEYFRAME, name)
        state.add(_vertex(store, heads.pop(name), depths.pop(name), record))

    def matches(host: int, target: int, count: int, fingerprint: int | None) -> Matches:
        store.require(records.MATCHES, name := f"{host} {target}")
        points = len(graph.vertices[host].priors)
        return Matches(_lazy(read_matches, store, name, count, points), count, fingerprint)

    for name, record in placed:
        new, edges, known = int(name), record.edges.tolist(), record.fingerprints
        prints = [(None, None)] * len(edges) if known is None else known.tolist()
        for (old, loop, forward, back), (first, second) in zip(edges, prints, strict=True):
            both = matches(old, new, forward, first), matches(new, old, back, second)
            graph.add_edge(Edge(old, new, *both, loop))


def _vertex(
    store: MapStore,
    head: records.HeadRecord,
    depths: records.DepthsRecord,
    record: records.VertexRecord,
) -> Vertex:
    key, pose = head.keyframe.id, record.map_from_camera
    keyframe = PagedKeyframe(
        **vars(head.keyframe),
        feature_kind=head.feature_kind,
        bulk=_lazy(read_bulk, store, key),
        signature=_lazy(_read_signature, store, key),
        digest=head.digest,
    )
    unit = np.exp(record.log_scale - depths.log_scale)
    values = unit * depths.inverse_depths, unit * depths.deviations
    per_point = (*values, head.priors, head.prior_deviations, head.prior_slopes)
    if {len(part) for part in per_point} != {len(keyframe.points)}:
        raise ValueError(f"keyframe {key} has depths that are not of its points")
    if not (np.minimum(*values) > 0).all():
        raise ValueError(f"keyframe {key} has a depth that is not positive")
    if not np.isfinite(pose.rotation.reshape(3, 3) + pose.translation.reshape(3)).all():
        raise ValueError(f"the pose of keyframe {key} is not finite")
    return Vertex(
        *(keyframe, record.order, pose, head.priors, head.prior_deviations, head.prior_slopes),
        *(*values, record.log_scale, record.shift),
        *(record.velocity.reshape(6), record.calibration.reshape(calibration.SIZE)),
    )


def _load_frames(store: MapStore, state: MapState) -> None:
    log, batches = state.frames, store.records(records.BATCH, records.BatchRecord)
    for name, record in sorted(batches, key=lambda pair: [*map(int, pair[0].split())]):
        seen = state.cache.manage(_lazy(read_seen, store, name)) if record.observed else None
        stamps, key = record.stamps_ns, int(name.split()[0])
        poses, fitted = record.poses.reshape(len(stamps), 3, 4), np.full(len(stamps), NEVER_FITTED)
        if (vertex := state.graph.vertices.get(key)) and record.fitted_to == vertex.fingerprint:
            fitted[:] = vertex.revision
        batch = Batch(record.session, stamps, poses, fitted, seen, record.loop)
        log.batches[key] = (*log.batches.get(key, ()), batch)
    for name, gone in store.records(records.CULLED, records.CulledRecord):
        if gone.heir in log.successors or gone.heir == int(name):
            raise ValueError(f"keyframe {name} was replaced by one that was already gone")
        log.successors[int(name)] = gone.heir, gone.heir_from_culled
        state.readings.add(int(name), gone.stamp_ns, gone.readings)


def _lazy(read: Callable[..., _Value], *arguments: object) -> Page[_Value]:
    return Page(read=partial(read, *arguments))
