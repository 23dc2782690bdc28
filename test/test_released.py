"""What was released keeps working. The files in `released/` gain lines and never lose one."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import surface

from simsync_ros.cli.main import main
from simsync_ros.io.formats.problem_files import load_problem

RELEASED = Path(__file__).with_name("released")
FACTS = set((RELEASED / "surface.txt").read_text().splitlines())
TOPICS = {fact for fact in FACTS if fact.startswith("topic ")}


@pytest.fixture
def with_ros(unavailable):
    try:
        import rclpy  # noqa: F401
    except ImportError:
        unavailable("ROS 2 is not installed")


def test_names_commands_parameters_launch_arguments_and_messages_are_all_still_offered():
    offered = {fact for part in surface.WITHOUT_ROS for fact in part()}
    assert sorted(FACTS - TOPICS - offered) == []


def test_topics_keep_their_names_types_and_durability(with_ros):
    assert TOPICS and sorted(TOPICS - set(surface.topics())) == []


@pytest.mark.parametrize("node", ["tracker", "mapper", "player"])
def test_each_node_starts_as_a_module_and_reads_its_parameters(with_ros, monkeypatch, node):
    monkeypatch.setenv("ROS_AUTOMATIC_DISCOVERY_RANGE", "LOCALHOST")
    ros = ["--ros-args", "--disable-external-lib-logs", "-p", "tracking.points:=1"]
    command = [sys.executable, "-m", f"simsync_ros.nodes.{node}", *ros]
    ended = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert ended.returncode == 2
    assert "tracking.points must be from" in ended.stdout + ended.stderr


def test_the_parameter_reference_prints_as_a_module():
    command = [sys.executable, "-m", "simsync_ros.nodes.reference"]
    assert "`depth.source`" in subprocess.check_output(command, text=True)


def test_the_first_problem_file_opens_whole_and_its_proof_holds(tmp_path):
    folder = RELEASED / "first_result"
    problem = load_problem(folder / "problem.npz")
    with np.load(folder / "problem.npz") as stored:
        assert len(stored.files) == 7
        for name in stored.files:
            assert np.array_equal(getattr(problem, name), stored[name])
    assert main(["verify", str(folder)]) == 0
    assert main(["solve", str(folder / "problem.npz"), "--out", str(tmp_path)]) == 0
    with np.load(folder / "solution.npz") as old, np.load(tmp_path / "solution.npz") as new:
        assert np.allclose(new["translations"], old["translations"], atol=1e-5)
