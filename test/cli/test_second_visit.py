"""`--map` and `--localize-only`."""

import importlib.util

import numpy as np
import pytest
from driving import film

from simsync_ros.cli.main import main
from simsync_ros.io.formats.trajectory import read_trajectory
from simsync_ros.sim.room import look, loop

WAY = loop(24, laps=0.14)


def run(source, out, *more, command="run"):
    return main([command, str(source), "--out", str(out), "--depth", "sensor", *map(str, more)])


@pytest.fixture(scope="module")
def days(tmp_path_factory):
    folder = tmp_path_factory.mktemp("days")
    assert run(film(WAY[:12]).write_tum(folder / "monday"), folder / "map") == 0
    return folder / "map/map.db", film(WAY[6:]).write_tum(folder / "tuesday")


def check(days, out, only, command):
    saved, tuesday = days
    before = saved.read_bytes()
    assert run(tuesday, out, "--map", saved, *["--localize-only"] * only, command=command) == 0
    placed, truth = (
        read_trajectory(p) for p in (out / "trajectory.txt", tuesday / "groundtruth.txt")
    )
    expected = WAY[0].inverse().apply(truth.positions[-len(placed) :])
    assert len(placed) >= 17 and np.abs(placed.positions - expected).max() < 0.02
    old, new = (len(read_trajectory(p / "keyframes.txt")) for p in (saved.parent, out))
    assert (new == old) == only and saved.read_bytes() == before


@pytest.mark.parametrize("only", [False, True], ids=["extending", "localising"])
def test_a_recording_is_placed_in_the_frame_of_a_saved_map(days, tmp_path, only):
    check(days, tmp_path, only, "run")


def test_a_replay_localises_in_a_saved_map(days, tmp_path, unavailable):
    if not importlib.util.find_spec("rclpy"):
        unavailable("rclpy is not installed; install the extra `ros`")
    check(days, tmp_path, True, "replay")


def test_what_cannot_work_is_named(days, tmp_path, capsys):
    saved, tuesday = days
    elsewhere = film([look((0, 0, 1.4), 0, 80)] * 3).write_tum(tmp_path / "ceiling")
    for cause, (source, out, *more) in {
        "needs a map": (tuesday, tmp_path, "--localize-only"),
        "is not a file": (tuesday, tmp_path, "--map", saved.parent),
        "would replace the map": (tuesday, saved.parent, "--map", saved),
        "no frame could be placed": (
            elsewhere,
            tmp_path / "out",
            "--map",
            saved,
            "--localize-only",
        ),
    }.items():
        assert run(source, out, *more) == 2 and cause in capsys.readouterr().err
