"""One run of three robots on four hosts, which ros_fleet.py plays out."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from simsync_ros.cli.main import main
from simsync_ros.io.formats.trajectory import read_trajectory
from simsync_ros.report.saved_run import read_run


@pytest.fixture(scope="module")
def folder(ros, unavailable, tmp_path_factory):
    as_root = ["--map-root-user"] if os.geteuid() else []
    unshare = ["unshare", *as_root, "--net", "--mount", "--ipc"]
    if not all(map(shutil.which, ("unshare", "nsenter", "ip"))):
        unavailable("network namespaces need util-linux and iproute2")
    network = "ip link add switch type bridge && ip link add port type veth peer name cable"
    trial = subprocess.run([*unshare, "sh", "-c", network], capture_output=True, text=True)
    if trial.returncode:
        unavailable(f"the kernel refuses network namespaces: {trial.stderr.strip()}")
    folder, script = tmp_path_factory.mktemp("fleet"), Path(ros.__file__).with_name("ros_fleet.py")
    hosts = ros.Process([*unshare, sys.executable, script, folder], {}, folder / "hosts.log")
    try:
        assert hosts.wait(4 * ros.PATIENCE) == 0, hosts.log
    finally:
        hosts.child.kill()
    return folder


def test_three_robots_join_leave_restart_and_lose_their_link_in_one_map(folder):
    report, out = json.loads((folder / "report.json").read_text()), folder / "maps" / "out"
    # map -> odom comes when a robot has met the map, through its own mount and frames.
    assert not report["placed_early"] and report["apart"]["in_map"] == "false"
    assert len(report["errors"]) == 3 and max(report["errors"].values()) < 0.03
    assert report["statuses"] == [0, 0] and report["left"]["in_map"] == "true"

    # Nothing is lost, though all three have the same stamps.
    run = read_run(out)
    assert report["waited"] >= 3 and report["own_paths"][0] == report["ant_sent"]
    assert sum(map(len, report["own_paths"])) == report["path"] == len(run.keyframes)
    assert [robot.name for robot in run.robots] == list(report["frames"])
    for name, count in report["frames"].items():
        assert len(read_trajectory(out / f"trajectory_{name.replace('/', '.')}.txt")) == count
    assert run.segments == 1 and run.verdict.trusted and main(["verify", str(out)]) == 0

    for robot in run.robots:
        color = bytes(round(255 * value) for value in report["colors"][f"robots/{robot.name}"])
        assert f"#{color.hex()}" == robot.color
    assert len({robot.color for robot in run.robots}) == 3
