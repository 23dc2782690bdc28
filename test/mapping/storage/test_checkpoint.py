import sqlite3
from contextlib import closing

import numpy as np
import pytest
from driving import MONOCULAR, drive, film

from simsync_ros.errors import InputError
from simsync_ros.mapping.mapper import Mapper
from simsync_ros.mapping.state.map_state import MapState
from simsync_ros.mapping.storage import records
from simsync_ros.mapping.storage.checkpoint import Checkpoints
from simsync_ros.mapping.storage.store import MapStore
from simsync_ros.offline.saved_map import open_map, read_map
from simsync_ros.parameters import override
from simsync_ros.sim.room import loop

ARC = loop(120, laps=1, heading_deg=0)[:60:2]
CRAMPED = override(MONOCULAR, {"mapping.cache_size": 1})


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    """There and partly back, with a checkpoint at every keyframe, and how much each one wrote."""
    path, sizes = tmp_path_factory.mktemp("map") / "map.db", []
    with MapStore(path) as store:
        checkpoints = Checkpoints(store, state := MapState())

        def watch(_):
            with closing(sqlite3.connect(path)) as file:
                (last,) = file.execute("SELECT ifnull(max(position), 0) FROM records").fetchone()
                checkpoints.save()
                query = "SELECT sum(length(data)) FROM records WHERE position > ?"
                sizes.append(file.execute(query, (last,)).fetchone()[0])

        run = drive(film(ARC + ARC[:14:-1]), CRAMPED, mapper=Mapper(CRAMPED, state), watch=watch)
        result = run.mapper.solve()
        checkpoints.save()
        assert state.cache.bytes_held <= 1e6
        checkpoints.release()
    return path, sizes, run, result


def test_a_checkpoint_writes_no_more_in_a_larger_map(written):
    path, sizes, *_ = written
    assert np.median(sizes[-5:]) < 1.5 * np.median(sizes[5:10]) < path.stat().st_size / 5


def test_many_small_checkpoints_add_up_to_the_whole_state(written):
    path, _, run, _ = written
    ours, stored = run.mapper.state, read_map(path, MONOCULAR).state
    assert list(stored.graph.vertices) == list(ours.graph.vertices)
    assert stored.frames.successors.keys() == ours.frames.successors.keys()
    np.testing.assert_allclose(
        *(s.frames.place(s.main_segment())[2] for s in (ours, stored)), atol=1e-12
    )
    for key, vertex in ours.graph.vertices.items():
        np.testing.assert_allclose(stored.graph.vertices[key].inverse_depths, vertex.inverse_depths)
        assert stored.graph.adjacent[key].keys() == ours.graph.adjacent[key].keys()
        for other, edge in ours.graph.adjacent[key].items():
            both = (e.hosted_by(key).sightings for e in (edge, stored.graph.adjacent[key][other]))
            np.testing.assert_equal(*map(vars, both))
    assert stored.frames.batches.keys() == ours.frames.batches.keys()
    for key, batches in ours.frames.batches.items():
        for both in zip(batches, stored.frames.batches[key], strict=True):
            np.testing.assert_equal(*(b.stamps_ns for b in both))
            np.testing.assert_equal(*(b.seen and b.seen.get().offsets for b in both))
            np.testing.assert_equal(*(b.seen and vars(b.seen.get().sightings) for b in both))


def test_the_size_of_the_cache_changes_no_result(written):
    _, _, run, result = written
    roomy = drive(film(ARC + ARC[:14:-1]), MONOCULAR).mapper
    assert roomy.state.graph.vertices.keys() == run.mapper.state.graph.vertices.keys()
    assert np.allclose(roomy.solve().frame_positions, result.frame_positions, atol=1e-9)


def test_opening_reads_no_image_match_or_sighting(written, monkeypatch):
    kinds, record = set(), MapStore.record
    monkeypatch.setattr(
        MapStore, "record", lambda self, kind, *rest: kinds.add(kind) or record(self, kind, *rest)
    )
    with open_map(written[0], MONOCULAR) as saved:
        assert len(saved.state.main_segment()) > 10
    assert records.HEAD in kinds and not kinds & {"keyframe", records.MATCHES, records.SEEN}


@pytest.mark.parametrize("kind", ["keyframe", "head", "depths", "matches", "seen", "vertex"])
def test_a_map_that_lacks_a_record_is_refused(written, tmp_path, kind):
    (path := tmp_path / "map.db").write_bytes(written[0].read_bytes())
    with closing(sqlite3.connect(path)) as file, file:
        first = "SELECT min(position) FROM records WHERE kind = ?"
        file.execute(f"DELETE FROM records WHERE position = ({first})", (kind,))
    with pytest.raises(InputError, match="is damaged"):
        read_map(path, MONOCULAR)
