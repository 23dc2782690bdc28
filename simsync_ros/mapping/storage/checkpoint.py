"""Keeping a map file in step with the mapper's state, by writing only what has changed."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from operator import is_
from typing import Any, NamedTuple

import numpy as np

from simsync_ros.mapping.loops.places import signature_of
from simsync_ros.mapping.state.batch import Batch
from simsync_ros.mapping.state.graph import Edge, Matches
from simsync_ros.mapping.state.map_state import MapState
from simsync_ros.mapping.state.paging import Page
from simsync_ros.mapping.state.vertex import Estimate, Vertex
from simsync_ros.mapping.storage import loading, records
from simsync_ros.mapping.storage.shelf_file import ShelfFile, copy_shelf
from simsync_ros.mapping.storage.store import MapStore
from simsync_ros.mapping.storage.store_file import KEYFRAME
from simsync_ros.mapping.storage.world_notes import read_world, write_world

_Key = tuple[str, str]
_COPIED_AT_ONCE = 50  # keyframes


@dataclass(frozen=True, eq=False, slots=True)
class _Holding:
    """All that hangs on one keyframe id at one time. Frames may be there before their vertex."""

    vertex: Vertex | None
    estimate: Estimate | tuple[()]
    revision: int
    edges: dict[int, Edge] | None
    batches: tuple[Batch, ...]


class _Row(NamedTuple):
    version: object  # equal as long as the record is
    record: Callable[[], object]
    page: Page[Any] | None = None
    read: Callable[[], object] | None = None  # gives the page from the file


_NOTHING = _Holding(None, (), 0, None, ())


class Checkpoints:
    """Ties a state to a map file, from which its pages are then read."""

    def __init__(self, store: MapStore, state: MapState) -> None:
        """Fill the empty state from the file."""
        loading.load(store, state)
        read_world(store, state)
        self._store, self._state, self.shelf = store, state, ShelfFile(store, state.graph)
        self._written: dict[int, _Holding] = {}
        self._culled = 0
        if not store.is_legacy:
            self._written = {key: _holding(state, key) for key in self._keys()}
            self._culled = len(state.frames.successors)

    def save(self) -> None:
        """Write a checkpoint as one transaction, or raise MapWriteError and try again next time."""
        changes, fresh, holdings = _shared_rows(self._state, self._culled), [], {}
        for key in self._keys() | self._written.keys():
            if not self._is_current(key, old := self._written.get(key, _NOTHING)):
                holdings[key] = _holding(self._state, key)
                fresh += self._compare(key, old, holdings[key], changes)
        self._store.put_checkpoint(changes, self._state.graph.vertices)
        for row in fresh:
            if row.page is not None:
                row.page.read_by(row.read)
        self._written |= holdings
        for key in holdings.keys() - self._keys():
            del self._written[key]
        self._culled = len(self._state.frames.successors)
        write_world(self._store, self._state)
        self._store.flush()

    def release(self) -> None:
        """Read everything that is still in the file, so that the state no longer needs it."""
        self.shelf.release()
        for key, holding in self._written.items():
            for row in _rows(self._store, key, holding).values():
                if row.page is not None:
                    row.page.read_by(None)
            if holding.vertex and (stored := holding.vertex.keyframe.signature):
                self._state.cache.manage(stored).read_by(None)

    def _keys(self) -> set[int]:
        return self._state.graph.vertices.keys() | self._state.frames.batches.keys()

    def _is_current(self, key: int, old: _Holding) -> bool:
        graph = self._state.graph
        return (
            old.edges is graph.adjacent.get(key)
            and old.batches is self._state.frames.batches.get(key, ())
            and (old.vertex is None or all(map(is_, old.estimate, old.vertex.estimate)))
        )

    def _compare(
        self, key: int, old: _Holding, new: _Holding, changes: dict[_Key, object]
    ) -> list[_Row]:
        """Note the records to write and, as None, those to drop. Returns the rows that are new."""
        before, after = _rows(self._store, key, old), _rows(self._store, key, new)
        same = {k for k in before.keys() & after.keys() if before[k].version == after[k].version}
        for name in before.keys() - same:
            changes[name] = None
            if (page := before[name].page) is not None:
                page.read_by(None)  # a working copy, or another row, may still want it
        fresh = {name: row for name, row in after.items() if name not in same}
        for name, row in fresh.items():
            if name[0] != KEYFRAME or not self._store.has(*name):
                changes[name] = row.record()
        return [row for row in fresh.values() if row.page is not None]


def write_copy(store: MapStore, state: MapState) -> None:
    """Fill an empty map file, piece by piece. The state does not come to depend on it."""
    changes, keys = dict[_Key, object](), state.graph.vertices | state.frames.batches
    for count, key in enumerate(keys, 1):
        changes |= {name: r.record() for name, r in _rows(store, key, _holding(state, key)).items()}
        if count % _COPIED_AT_ONCE == 0:
            store.put_checkpoint(changes, state.graph.vertices)
            store.flush()
            changes = {}
    store.put_checkpoint(changes | _shared_rows(state, 0), state.graph.vertices)
    write_world(store, state)
    store.flush()
    copy_shelf(store, state.graph)


def _holding(state: MapState, key: int) -> _Holding:
    vertex, batches = state.graph.vertices.get(key), state.frames.batches.get(key, ())
    if vertex is None:
        return replace(_NOTHING, batches=batches)
    return _Holding(vertex, vertex.estimate, vertex.revision, state.graph.adjacent[key], batches)


def _rows(store: MapStore, key: int, holding: _Holding) -> dict[_Key, _Row]:
    rows = {}
    for number, batch in enumerate(holding.batches):
        name = f"{key} {number}"
        rows[records.BATCH, name] = _Row(batch, partial(_batch, batch, holding.vertex))
        if (page := batch.seen) is not None:
            read = partial(loading.read_seen, store, name)
            rows[records.SEEN, name] = _Row(page, page.get, page, read)
    if (vertex := holding.vertex) is None or holding.edges is None:
        return rows
    keyframe, name, read_bulk = vertex.keyframe, str(key), partial(loading.read_bulk, store, key)
    rows |= {
        (KEYFRAME, name): _Row(keyframe, keyframe.whole, keyframe.bulk, read_bulk),
        (records.HEAD, name): _Row(keyframe, partial(_head, vertex)),
        (records.SIGNATURE, name): _Row(keyframe, partial(_signature, vertex)),
        (records.DEPTHS, name): _Row(holding.revision, partial(_depths, vertex)),
        (records.VERTEX, name): _Row(holding, partial(_placement, vertex, holding.edges)),
    }
    for other, edge in holding.edges.items():
        own, name = edge.hosted_by(key), f"{key} {other}"
        reader = partial(loading.read_matches, store, name, len(own), len(vertex.priors))
        rows[records.MATCHES, name] = _Row(own, partial(_matches, own), own.page, reader)
    return rows


def _shared_rows(state: MapState, culled_so_far: int) -> dict[_Key, object]:
    rows: dict[_Key, object] = {}
    for key, (successor, pose) in islice(state.frames.successors.items(), culled_so_far, None):
        stamp_ns, readings = state.readings.by_keyframe.get(key, (0, None))
        rows[records.CULLED, str(key)] = records.CulledRecord(successor, pose, stamp_ns, readings)
    votes = (
        _table(list(own.items()), 2) for own in (state.loop_votes.support, state.loop_votes.dissent)
    )
    return rows | {(records.LOOP_VOTES, ""): records.LoopVotesRecord(*votes)}


def _batch(batch: Batch, vertex: Vertex | None) -> records.BatchRecord:
    fitted_to = vertex.fingerprint if vertex and (batch.fitted == vertex.revision).all() else 0
    return records.BatchRecord(
        batch.session, batch.stamps_ns, batch.poses, batch.loop, batch.seen is not None, fitted_to
    )


def _head(vertex: Vertex) -> records.HeadRecord:
    keyframe = vertex.keyframe
    priors = vertex.priors, vertex.prior_deviations, vertex.prior_slopes
    return records.HeadRecord(keyframe.head(), keyframe.feature_kind, *priors, keyframe.digest)


def _signature(vertex: Vertex) -> records.SignatureRecord:
    return records.SignatureRecord(signature_of(vertex.keyframe))


def _depths(vertex: Vertex) -> records.DepthsRecord:
    return records.DepthsRecord(vertex.log_scale, vertex.inverse_depths, vertex.deviations)


def _placement(vertex: Vertex, edges: dict[int, Edge]) -> records.VertexRecord:
    own = [edge for edge in edges.values() if edge.new == vertex.id]
    table = _table([(e.old, e.loop, len(e.old_in_new), len(e.new_in_old)) for e in own], 4)
    return records.VertexRecord(
        *(vertex.order, vertex.map_from_camera, vertex.log_scale, vertex.shift),
        *(vertex.velocity, vertex.calibration, table),
        _table([(e.old_in_new.fingerprint, e.new_in_old.fingerprint) for e in own], 2),
    )


def _matches(matches: Matches) -> records.MatchesRecord:
    return records.MatchesRecord(*matches.page.get())


def _table(rows: list[Any], width: int) -> np.ndarray:
    return np.array(rows, np.int64).reshape(-1, width)
