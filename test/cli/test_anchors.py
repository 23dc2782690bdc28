"""A rendered room with markers, mapped, edited and opened again as a user would."""

import json

import cv2
import numpy as np
import pytest
from driving import CAMERA, MONOCULAR, WITH_SENSOR, drive, film, scene

from simsync_ros.cli.main import main
from simsync_ros.geometry import Sim3
from simsync_ros.io.formats.trajectory import read_trajectory
from simsync_ros.mapping.mapper import Mapper
from simsync_ros.mapping.open_map import OpenMap
from simsync_ros.offline.saved_map import read_map
from simsync_ros.results.products import write_map
from simsync_ros.sim.room import loop
from simsync_ros.sim.room.scene import Face, Scene

POSES, SIZE = loop(45, laps=0.2), 0.3
MOUNT = [*map(str, POSES[0].translation), *map(str, POSES[0].quaternion)]
ROOM_FROM_MARKER = POSES[18] @ Sim3(
    1, cv2.Rodrigues(np.array([2.8, 0, 0.0]))[0], np.array([0, 0, 1.2])
)


def simsync(*words):
    return main([str(word) for word in words])


def positions(folder):
    poses = read_trajectory(folder / "trajectory.txt")
    return np.rint((poses.stamps_ns - film(POSES)[0].stamp_ns) * 30e-9).astype(int), poses.positions


def in_map(path):
    """Each keyframe's position in the ROS map, as a mapper that opens the file has it."""
    opened = OpenMap(WITH_SENSOR, path, localize_only=True)
    try:
        vertices = opened.mapper.state.main_segment()
        return {v.id: opened.upright.apply(v.map_from_camera.translation) for v in vertices}
    finally:
        opened.close()


def largest_shift(before, after):
    return max(np.linalg.norm(after[key] - before[key]) for key in before.keys() & after.keys())


def marker_file(folder, size=SIZE):
    pose = [*ROOM_FROM_MARKER.translation.tolist(), *ROOM_FROM_MARKER.quaternion.tolist()]
    text = f"family: apriltag_36h11\nsize: {size}\nmarkers:\n  - {{id: 5, pose: {pose}}}\n"
    (folder / "markers.yaml").write_text(text)
    return folder / "markers.yaml"


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    codes = cv2.aruco.getPredefinedDictionary(cv2.aruco.DICT_APRILTAG_36h11)
    paper = np.pad(cv2.aruco.generateImageMarker(codes, 5, 384), 64, constant_values=255)
    side, axes = SIZE * 512 / 384, ROOM_FROM_MARKER.rotation.T
    corner = ROOM_FROM_MARKER.apply(np.array([-side / 2, side / 2, 0]))
    face = Face(corner, side * axes[0], -side * axes[1], np.dstack([paper] * 3))
    footage = film(POSES, Scene([*scene().faces, face]))
    return footage.write_tum(tmp_path_factory.mktemp("recording"))


@pytest.fixture(scope="module")
def mapped(recording, tmp_path_factory):
    out = tmp_path_factory.mktemp("mapped")
    assert simsync("run", recording, "--out", out, "--mount", *MOUNT) == 0
    return out


def test_dropping_the_start_moves_neither_the_files_nor_the_map(mapped, tmp_path):
    before = (mapped / "map.db").read_bytes()
    drops = "--drop", 0, 0.41, "--drop", 0.99, 1.04
    assert simsync("edit", mapped / "map.db", "--out", tmp_path, *drops) == 0
    assert simsync("verify", tmp_path) == 0 and (mapped / "map.db").read_bytes() == before
    rows, kept = positions(tmp_path)
    assert rows.tolist() == [*range(13, 30), *range(32, 45)]
    assert np.abs(kept - positions(mapped)[1][rows]).max() < 0.01
    old, new = in_map(mapped / "map.db"), in_map(tmp_path / "map.db")
    assert 0 in old and 0 not in new and largest_shift(old, new) < 0.005


def test_an_origin_moves_the_files_and_the_map_and_lasts(recording, mapped, tmp_path):
    origin = Sim3.from_quaternion(np.array([0, 0, 0.6, 0.8]), np.array([1.0, -2, 0]))
    words = "--origin", *origin.translation, *origin.quaternion
    assert simsync("edit", mapped / "map.db", "--out", tmp_path / "a", *words) == 0
    assert simsync("export", tmp_path / "a/map.db", "--out", tmp_path / "b") == 0
    expected = origin.inverse().apply(np.array([pose.translation for pose in POSES]))
    for folder in ("a", "b"):
        assert np.abs(positions(tmp_path / folder)[1] - expected).max() < 0.02
    assert np.allclose(in_map(tmp_path / "a/map.db")[0], expected[0], atol=0.01)
    options = "--map", tmp_path / "a/map.db", "--localize-only", "--start", 1
    assert simsync("run", recording, "--out", tmp_path / "c", *options) == 0
    rows, found = positions(tmp_path / "c")
    assert rows[0] >= 30 and np.abs(found - expected[rows]).max() < 0.03
    assert np.allclose(read_trajectory(tmp_path / "c/live.txt").positions, found)


def test_a_second_session_leaves_the_map_in_place_and_can_be_dropped(mapped, tmp_path, capsys):
    state = read_map(mapped / "map.db", WITH_SENSOR).state
    later = map(film([*POSES, *loop(45, laps=0.3)[15:]]).__getitem__, range(45, 75))
    mapper = drive(later, WITH_SENSOR, CAMERA, Mapper(WITH_SENSOR, state), session=1).mapper
    mapper.solve(final=True)
    write_map(both := tmp_path / "both.db", mapper, None)
    assert largest_shift(in_map(mapped / "map.db"), in_map(both)) < 0.005
    assert simsync("info", both) == 0 and "Session 2    30 frames" in capsys.readouterr().out
    assert simsync("edit", both, "--out", tmp_path / "out", "--drop-session", 1) == 0
    rows, kept = positions(tmp_path / "out")
    truth = POSES[0].inverse().apply(np.array([p.translation for p in loop(45, laps=0.3)[15:]]))
    assert rows.tolist() == list(range(45, 75)) and np.abs(kept - truth).max() < 0.03


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ((), "give --drop"),
        (("--drop", 50, 60), "no frame from 50"),
        (("--drop", 1, "nan"), "earlier time first"),
        (("--drop", 0, 9), "no two linked"),
        (("--drop-session", 2), "no session 2"),
        (("--origin", 0, 0, 0, 0, 0, 0, 0), "quaternion"),
    ],
)
def test_a_senseless_edit_is_refused(mapped, tmp_path, capsys, words, cause):
    assert simsync("edit", mapped / "map.db", "--out", tmp_path / "out", *words) == 2
    assert cause in capsys.readouterr().err and not (tmp_path / "out").exists()


def test_a_marker_gives_one_camera_its_metres_and_the_sites_frame(recording, tmp_path, capsys):
    options = "--depth", MONOCULAR.depth.source, "--markers", marker_file(tmp_path)
    assert simsync("run", recording, "--out", tmp_path / "out", *options) == 0
    assert json.loads((tmp_path / "out/quality.json").read_text())["metric"]
    rows, found = positions(tmp_path / "out")
    truth = np.array([pose.translation for pose in POSES])
    assert np.abs(found - truth[rows]).max() < 0.03
    assert np.allclose(in_map(tmp_path / "out/map.db")[0], truth[0], atol=0.03)

    # Both outlast the keyframes that saw the marker.
    assert (
        simsync("edit", tmp_path / "out/map.db", "--out", tmp_path / "cut", "--drop", 0, 1.05) == 0
    )
    assert json.loads((tmp_path / "cut/quality.json").read_text())["metric"]
    rows, found = positions(tmp_path / "cut")
    assert np.abs(found - truth[rows]).max() < 0.03
    assert "NOT anchored" not in capsys.readouterr().out


def test_a_marker_of_another_size_than_stated_is_doubted_beside_a_depth_sensor(mapped, tmp_path):
    options = "--markers", marker_file(tmp_path, SIZE * 1.25)
    assert simsync("edit", mapped / "map.db", "--out", tmp_path / "out", *options) == 0
    (reason,) = json.loads((tmp_path / "out/quality.json").read_text())["reasons"]
    assert "distances are 1.2" in reason and "the markers" in reason


def test_a_merge_keeps_the_origin_of_the_input_that_has_one(recording, mapped, tmp_path):
    origin = "--origin", 3, 0, 0, 0, 0, 0, 1
    assert simsync("edit", mapped / "map.db", "--out", tmp_path / "site", *origin) == 0
    assert simsync("run", recording, "--start", 0.6, "--out", tmp_path / "late") == 0
    maps = tmp_path / "late/map.db", tmp_path / "site/map.db"
    assert simsync("merge", *maps, "--out", tmp_path / "joint") == 0
    found = read_trajectory(tmp_path / "joint/trajectory_0.txt").positions + np.array([3, 0, 0])
    assert np.abs(found - [pose.translation for pose in POSES[18:]]).max() < 0.02
