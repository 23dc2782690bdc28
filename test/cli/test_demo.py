"""`simsync demo`, through the real nodes, on fewer and smaller frames than a user's."""

import importlib.util
import sys

import cv2

from simsync_ros.cli import demo
from simsync_ros.cli.main import main
from simsync_ros.io.formats.trajectory import read_trajectory
from simsync_ros.report.saved_run import read_run
from simsync_ros.sim.room import pinhole


def test_the_demo_maps_the_loop_from_colour_alone(unavailable, tmp_path, monkeypatch, capsys):
    if importlib.util.find_spec("rclpy") is None:
        unavailable("rclpy is not installed; install the extra `ros`")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(demo, "_FRAMES", 100)
    monkeypatch.setattr(demo, "_CAMERA", pinhole(320, 240))
    assert main(["demo"]) == 0

    out = tmp_path / "demo_output"
    run = read_run(out, read_trajectory(out / "room/groundtruth.txt"))
    assert not (out / "room/depth").exists()
    assert len(run.trajectory) >= 95
    assert run.errors.ate < 0.02
    printed = capsys.readouterr().out
    assert f"{run.errors.ate:.4f} m" in printed
    assert "certified, suboptimality" in printed
    assert cv2.imread(str(out / "map.png")).std() > 20
    assert main(["verify", str(out)]) == 0


def test_without_ros_the_demo_names_the_cure_before_it_renders(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "rclpy", None)
    assert main(["demo", "--out", str(tmp_path)]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert "[ros] extra" in line
    assert not (tmp_path / "room").exists()


def test_two_robots_map_the_room_together(unavailable, tmp_path, monkeypatch, capsys):
    if importlib.util.find_spec("rclpy") is None:
        unavailable("rclpy is not installed; install the extra `ros`")
    monkeypatch.setattr(demo, "_FRAMES", 80)
    monkeypatch.setattr(demo, "_CAMERA", pinhole(320, 240))
    assert main(["demo", "--robots", "2", "--out", str(tmp_path)]) == 0

    names = ("robot1", "robot2")
    run = read_run(tmp_path, {n: read_trajectory(tmp_path / n / "groundtruth.txt") for n in names})
    assert all(len(read_trajectory(tmp_path / f"trajectory_{n}.txt")) >= 48 for n in names)
    assert run.errors.ate < 0.02 and f"{run.errors.ate:.4f} m" in capsys.readouterr().out
    assert (tmp_path / "map.db").exists()
