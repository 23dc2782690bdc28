import json
import shutil
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from driving import CAMERA, MONOCULAR, WITH_SENSOR, drive, film, scene
from rigs import WHEELED_RIG, filmed
from saved_maps import VERSION_1, save_map

from simsync_ros.cli.main import main
from simsync_ros.evaluation import evaluate
from simsync_ros.io.formats.trajectory import Trajectory, read_trajectory
from simsync_ros.mapping.mapper import Mapper
from simsync_ros.offline.saved_map import read_map
from simsync_ros.parameters import override
from simsync_ros.sim.room import loop, pinhole
from simsync_ros.sim.room.sensors import Wheels

ROUND = loop(120, laps=1, heading_deg=0)
INNER = loop(120, laps=1, radius=1.1, heading_deg=5)
LONG_LENS = replace(CAMERA, fx=1.08 * CAMERA.fx, fy=1.08 * CAMERA.fy)
WITH_ORB = override(MONOCULAR, {"features.source": "orb"})
# Every walk starts at the same stamp and counts its keyframes from the same id.
WALKS = {
    "first": lambda: (film(ROUND[:45]), WITH_SENSOR),
    "second": lambda: (film(INNER[30:85]), WITH_SENSOR),
    "third": lambda: (film(ROUND[70:] + ROUND[:12]), WITH_SENSOR),
    "mono": lambda: (film(INNER[25:60], camera=pinhole(352, 240, 72)), WITH_ORB),
    # The same large picture hangs at frames 0 and 60.
    "east": lambda: (film(ROUND[-22:] + ROUND[1:22], scene(4, twin_pictures=True)), WITH_SENSOR),
    "west": lambda: (film(ROUND[39:82], scene(4, twin_pictures=True)), WITH_SENSOR),
    "across": lambda: (film(ROUND[10:72], scene(4, twin_pictures=True)), WITH_SENSOR),
    "picture": lambda: (film(ROUND[56:65], scene(4, twin_pictures=True)), WITH_SENSOR),
    "miscalibrated": lambda: (film(INNER[20:50]), WITH_SENSOR, LONG_LENS),
    "arc": lambda: (film(loop(26, laps=0.15)[4:], camera=pinhole(200, 150)), WITH_SENSOR),
}


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("maps")
    return cache(lambda name: save_map(folder / f"{name}.db", *WALKS[name]()))


def merge(paths, out, *options):
    return main(["merge", *map(str, paths), "--out", str(out), *options])


def joint_error(out, truths):
    """The ATE of all the inputs' trajectories under one rigid alignment, and so in metres."""
    parts = [read_trajectory(out / f"trajectory_{k}.txt") for k in range(len(truths))]
    for part, truth in zip(parts, truths, strict=True):
        assert part.stamps_ns.tolist() == truth.stamps_ns.tolist()

    def chained(pieces):
        rotations = np.concatenate([piece.rotations for piece in pieces])
        positions = np.concatenate([piece.positions for piece in pieces])
        return Trajectory(10**9 * np.arange(len(positions)), rotations, positions)

    return evaluate(chained(parts), chained(truths), with_scale=False).ate


def truths(*names):
    return [WALKS[name]()[0].ground_truth for name in names]


def test_three_maps_with_the_same_stamps_and_ids_close_a_ring(saved, tmp_path, capsys):
    names = "first", "second", "third"
    before = [saved(name).read_bytes() for name in names]
    assert merge(map(saved, names), tmp_path, "--require-trusted") == 0
    assert "APART" not in capsys.readouterr().out
    assert [saved(name).read_bytes() for name in names] == before
    assert joint_error(tmp_path, truths(*names)) < 0.005
    assert main(["verify", str(tmp_path)]) == 0
    assert len(read_trajectory(tmp_path / "trajectory.txt")) == 45 + 55 + 62

    graph = read_map(tmp_path / "map.db", WITH_SENSOR).state.graph
    sessions = {(e.old >> 32, e.new >> 32) for e in graph.edges(graph.vertices.values())}
    assert {(0, 1), (1, 2), (0, 2)} <= {tuple(sorted(pair)) for pair in sessions}


def test_a_monocular_map_of_another_camera_and_descriptor_becomes_metric(saved, tmp_path):
    assert merge([saved("mono"), saved("first")], tmp_path, "--require-trusted") == 0
    assert json.loads((tmp_path / "run.json").read_text())["metric"]
    assert joint_error(tmp_path, truths("mono", "first")) < 0.01
    assert main(["verify", str(tmp_path)]) == 0


def test_odometry_follows_its_delayed_map_and_gives_a_monocular_one_metres(saved, tmp_path):
    frames = filmed(ROUND[18:48], WHEELED_RIG, wheels=Wheels())
    wheeled = save_map(tmp_path / "wheeled.db", frames, MONOCULAR, WHEELED_RIG)
    assert merge([saved("mono"), wheeled], tmp_path) == 0
    assert json.loads((tmp_path / "run.json").read_text())["metric"]
    assert joint_error(tmp_path, [*truths("mono"), frames.footage.ground_truth]) < 0.02


def test_a_wrong_lens_is_still_named_beside_another_camera(saved, tmp_path, capsys):
    assert merge([saved("first"), saved("miscalibrated")], tmp_path, "--require-trusted") == 3
    printed = capsys.readouterr().out
    assert "APART" not in printed
    assert "fit a focal length 0.9" in printed


def test_a_format_1_map_is_joined_and_mapping_goes_on_in_the_result(saved, tmp_path):
    arc = loop(26, laps=0.15)
    assert merge([VERSION_1, saved("arc")], tmp_path) == 0
    assert joint_error(tmp_path, [film(arc[:16]).ground_truth, *truths("arc")]) < 0.01

    mapper = Mapper(WITH_SENSOR, read_map(tmp_path / "map.db", WITH_SENSOR).state)
    later = film(arc * 20)
    drive((later[k] for k in range(500, 515)), mapper=mapper, session=9)
    result = mapper.solve(final=True)
    assert (result.segments, len(result.frame_stamps_ns)) == (1, 16 + 22 + 15)


def test_a_map_of_another_room_stays_apart_and_is_named(saved, tmp_path, capsys):
    for name in ("trajectory_0.txt", "trajectory_7.txt", "trajectory_mine.txt"):
        (tmp_path / name).write_text("earlier")
    assert merge([saved("picture"), VERSION_1, saved("arc")], tmp_path) == 0
    lines = capsys.readouterr().out.splitlines()
    assert "picture.db: stays APART" in lines[0]
    assert f"joined to {saved('arc')}," in lines[1]
    names = {file.stem.removeprefix("trajectory_") for file in tmp_path.glob("trajectory_*")}
    assert names == {"1", "2", "mine"}
    assert len(read_map(tmp_path / "map.db", WITH_SENSOR).state.graph.segments()) == 2


def test_a_picture_that_hangs_in_both_maps_does_not_join_them(saved, tmp_path, capsys):
    assert merge([saved("east"), saved("west")], tmp_path) == 0
    printed = capsys.readouterr().out
    assert "NOT joined" in printed
    assert "stays APART, since some views look alike" in printed
    assert len(list(tmp_path.glob("trajectory_*"))) == 1


def test_a_true_overlap_beats_the_twin_and_a_map_that_fits_twice_stays_apart(
    saved, tmp_path, capsys
):
    assert merge(map(saved, ("east", "across", "picture")), tmp_path) == 0
    assert "picture.db: stays APART, since it fits in more than one" in capsys.readouterr().out
    assert joint_error(tmp_path, truths("east", "across")) < 0.01


def test_no_input_and_no_foreign_file_is_replaced(saved, tmp_path, capsys):
    own = shutil.copy(VERSION_1, tmp_path / "map.db")
    (tmp_path / "other").mkdir()
    (tmp_path / "other/map.db").write_text("mine")
    for paths, out, cause in (
        ([own], tmp_path / "out", "at least two"),
        ([own, own], tmp_path / "out", "the same map"),
        ([own, tmp_path / "gone.db"], tmp_path / "out", "gone.db"),
        ([own, VERSION_1], tmp_path, "would replace the input"),
        ([own, VERSION_1], tmp_path / "other", "not a simsync map"),
    ):
        assert merge(paths, out) == 2
        assert cause in capsys.readouterr().err
    assert own.read_bytes() == VERSION_1.read_bytes()
    assert (tmp_path / "other/map.db").read_text() == "mine"
    assert not (tmp_path / "out").exists()
