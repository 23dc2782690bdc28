"""Maps as released versions wrote them. These files are never written again.

Each holds the first 16 frames of ARC: a checkpoint after 10, and the rest as they arrived.
"""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from driving import WITH_SENSOR, drive, errors, film

from simsync_ros.mapping.mapper import Mapper
from simsync_ros.mapping.state.map_state import MapState
from simsync_ros.mapping.storage.checkpoint import Checkpoints
from simsync_ros.mapping.storage.legacy import unpack
from simsync_ros.mapping.storage.loading import load
from simsync_ros.mapping.storage.store import MapStore
from simsync_ros.offline.saved_map import read_map
from simsync_ros.sim.room import loop, pinhole

FORMATS = Path(__file__).with_name("formats")
ARC, CAMERA = loop(26, laps=0.15), pinhole(160, 120)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_released_map_opens_whole_and_mapping_goes_on(tmp_path, version):
    path = shutil.copy(FORMATS / f"version_{version}.db", tmp_path)
    mapper = Mapper(WITH_SENSOR, read_map(Path(path), WITH_SENSOR).state)
    footage = film(ARC, camera=CAMERA)
    assert mapper.solve().frame_stamps_ns.tolist() == footage.ground_truth.stamps_ns[:16].tolist()
    assert len(mapper.cloud().points) > 5000

    drive((footage[k] for k in range(16, 26)), camera=CAMERA, mapper=mapper, session=1)
    result = mapper.solve(final=True)
    assert (len(result.frame_stamps_ns), result.certificate.certified) == (26, True)
    assert errors(result, footage.ground_truth).ate < 0.01


def test_format_1_keeps_every_frames_pose_and_is_raised_only_when_written(tmp_path):
    path = Path(shutil.copy(FORMATS / "version_1.db", tmp_path))

    def version():
        with closing(sqlite3.connect(path)) as connection:
            return connection.execute("PRAGMA user_version").fetchone()[0]

    with MapStore(path) as store:
        old = store.legacy_state()
        load(store, state := MapState())
    assert version() == 1
    stamps, _, positions = state.frames.place(list(state.graph.vertices.values()))
    for (stamp, key), row in zip(old["frames"], old["frame_poses"], strict=True):
        vertex = state.graph.vertices[key]
        unit = 1 / np.sort(vertex.inverse_depths)[len(vertex.inverse_depths) // 2]
        if stamp not in {v.keyframe.stamp_ns for v in state.graph.vertices.values()}:
            expected = vertex.map_from_camera.apply(unit * row[10:])
            assert np.allclose(positions[np.searchsorted(stamps, stamp)], expected, atol=1e-9)
    with MapStore(path) as store:
        store.set_note("name", "office")
    assert version() == 3


@pytest.mark.parametrize("version", [1, 2])
def test_the_first_checkpoint_migrates_an_older_map_and_changes_no_pose(tmp_path, version):
    path = Path(shutil.copy(FORMATS / f"version_{version}.db", tmp_path))
    before = read_map(path, WITH_SENSOR).state
    with MapStore(path) as store:
        checkpoints = Checkpoints(store, state := MapState())
        Mapper(WITH_SENSOR, state).catch_up(store)
        checkpoints.save()
        assert not store.is_legacy
    after = read_map(path, WITH_SENSOR).state
    np.testing.assert_equal(*(s.frames.place(s.main_segment()) for s in (before, after)))
    assert [len(e) for e in after.graph.edges(after.main_segment())] == [
        len(e) for e in before.graph.edges(before.main_segment())
    ]


@pytest.mark.parametrize("name", ["node_poses", "inverse_depths", "match_pixels", "frames"])
def test_an_older_checkpoint_that_is_cut_short_is_refused(name):
    with MapStore(FORMATS / "version_1.db", read_only=True) as store:
        arrays = store.legacy_state()
        with pytest.raises((LookupError, ValueError)):
            unpack(arrays | {name: arrays[name][:-1]}, store.keyframes(), MapState())
