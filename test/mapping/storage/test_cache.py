"""What the map file keeps of solves and layers saves time, and changes no result."""

import shutil
import sqlite3
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from driving import MONOCULAR, WITH_SENSOR, drive, film

from simsync_ros.geometry import Sim3
from simsync_ros.geometry.rotations import exp_rotation
from simsync_ros.mapping.mapper import Mapper
from simsync_ros.mapping.open_map import OpenMap
from simsync_ros.mapping.state import frames
from simsync_ros.mapping.state.graph import Matches
from simsync_ros.mapping.storage import shelf_file
from simsync_ros.mapping.storage.store import MapStore
from simsync_ros.offline.saved_map import open_map, read_map
from simsync_ros.results.products import write_map
from simsync_ros.sim.room import loop


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    mapper = drive(film(loop(30, laps=0.25)), MONOCULAR).mapper
    result, cloud = mapper.solve(final=True), mapper.cloud()
    write_map(path := tmp_path_factory.mktemp("map") / "map.db", mapper, None)
    return path, result, cloud


def altered(path, target, statement):
    with closing(sqlite3.connect(shutil.copy(path, target))) as file, file:
        assert file.execute(f"{statement} WHERE kind = 'cache'").rowcount
    return target


@pytest.fixture(scope="module")
def bare(saved):
    return altered(saved[0], saved[0].with_name("bare.db"), "DELETE FROM records")


def outcome(path, change=lambda graph: None, config=MONOCULAR):
    """What a map gives when it is opened, and the topics that had to be worked out for that."""
    with open_map(path, config) as opened:
        change(graph := opened.state.graph)
        mapper = Mapper(config, opened.state)
        result, cloud = mapper.solve(), mapper.cloud()
        return result, cloud, {topic.split()[0] for _, topic in graph.shelf.unsaved}


def assert_alike(one, other, tolerance=0.0):
    assert one[0].certificate.cost == pytest.approx(other[0].certificate.cost, rel=tolerance)
    assert one[0].quality.reasons == other[0].quality.reasons
    np.testing.assert_allclose(one[0].frame_positions, other[0].frame_positions, atol=tolerance)
    assert len(one[1].points) == pytest.approx(len(other[1].points), rel=tolerance)
    np.testing.assert_allclose(*(o[1].points.mean(axis=0) for o in (one, other)), atol=tolerance)


def test_a_saved_map_works_nothing_out_again(saved, bare, monkeypatch):
    monkeypatch.delattr(frames, "fit_pose")
    warm, cold = outcome(saved[0]), outcome(bare)
    assert warm[2] == set() and cold[2] == {"pairs", "checks", "views", "term", "surface"}
    assert warm[0].certificate.certified and warm[0].quality.trusted
    assert_alike(warm, saved[1:], 1e-4)
    assert_alike(warm, cold, 2e-3)


def test_a_damaged_cache_counts_as_none(saved, bare, tmp_path):
    statement = (
        "UPDATE records SET data = CAST(substr(data, 1, length(data) - 4) || 'oops' AS BLOB)"
    )
    assert_alike(outcome(altered(saved[0], tmp_path / "map.db", statement)), outcome(bare))


def test_the_cache_of_other_code_counts_as_none(saved, bare, monkeypatch):
    monkeypatch.setattr(shelf_file, "_source", lambda: 1)
    assert outcome(saved[0])[2] == outcome(bare)[2]


def deepen(graph):
    vertex = graph.vertices[2]
    vertex.inverse_depths = vertex.inverse_depths * 0.9


def turn(graph):
    vertex = graph.vertices[2]
    vertex.place(vertex.map_from_camera @ Sim3(1.0, exp_rotation(np.array([0, 0.03, 0]))))


def mismatch(graph):
    edge = graph.adjacent[2][1]
    seen = replace(edge.old_in_new.sightings, pixels=edge.old_in_new.sightings.pixels + 4)
    graph.add_edge(replace(edge, old_in_new=Matches.of(seen, edge.old_in_new.target_priors)))


@pytest.mark.parametrize("change", [deepen, turn, mismatch])
def test_a_cache_from_before_a_change_gives_what_none_gives(saved, bare, change):
    stale = outcome(saved[0], change)
    assert stale[0].certificate.cost != pytest.approx(saved[1].certificate.cost, rel=5e-3)
    assert_alike(stale, outcome(bare, change), 2e-3)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_released_map_gains_a_cache(tmp_path, version):
    path = Path(
        shutil.copy(Path(__file__).with_name("formats") / f"version_{version}.db", tmp_path)
    )
    with closing(OpenMap(WITH_SENSOR, path, localize_only=False)) as opened:
        before = opened.mapper.solve(), opened.mapper.cloud()
        opened.unsaved = True
    after = outcome(path, config=WITH_SENSOR)
    assert after[2] == set()
    assert_alike(before, after, 1e-4)


def test_a_cache_without_room_does_not_hold_up_the_map(bare, tmp_path):
    with MapStore(shutil.copy(bare, tmp_path)) as store:
        store._connection.execute("PRAGMA max_page_count = 1")  # that is, its present size
        assert not store.put_cache({"0 surface": bytes(10**7)})
        store.set_note("lens_error", "0.02")
    assert read_map(tmp_path / bare.name, MONOCULAR).lens_error == 0.02
