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
from simsync_ros.mapping.storage.checkpoint import unpack
from simsync_ros.mapping.storage.store import MapStore
from simsync_ros.sim.room import loop, pinhole

FORMATS = Path(__file__).with_name("formats")
ARC, CAMERA = loop(26, laps=0.15), pinhole(160, 120)


@pytest.mark.parametrize("version", [1, 2])
def test_a_released_map_opens_whole_and_mapping_goes_on(tmp_path, version):
    path = shutil.copy(FORMATS / f"version_{version}.db", tmp_path)
    with MapStore(Path(path)) as store:
        mapper = Mapper.restore(WITH_SENSOR, store.keyframes(), store.state())
        for frame in store.frames():
            mapper.add_frame(frame)
    footage = film(ARC, camera=CAMERA)
    assert mapper.solve().frame_stamps_ns.tolist() == footage.ground_truth.stamps_ns[:16].tolist()
    assert len(mapper.cloud().points) > 5000

    drive((footage[k] for k in range(16, 26)), camera=CAMERA, mapper=mapper, session=1)
    result = mapper.solve(final=True)
    assert (len(result.frame_stamps_ns), result.certificate.certified) == (26, True)
    assert errors(result, footage.ground_truth).ate < 0.01


def test_format_1_keeps_every_frames_pose_and_becomes_format_2_only_when_written(tmp_path):
    path = Path(shutil.copy(FORMATS / "version_1.db", tmp_path))

    def version():
        with closing(sqlite3.connect(path)) as connection:
            return connection.execute("PRAGMA user_version").fetchone()[0]

    with MapStore(path) as store:
        old = store.state()
        state = unpack(old, list(store.keyframes()))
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
    assert version() == 2
