"""Stereo, an IMU and odometry from a recording through the player, the tracker and the mapper."""

import json
import sys
from dataclasses import replace

import numpy as np
import pytest
from rigs import IMU, STEREO_RIG, filmed, walk, write_euroc

from simsync_ros.io.formats.trajectory import read_trajectory
from simsync_ros.report.saved_run import read_run
from simsync_ros.report.summary import summary
from simsync_ros.sim.room import DEMO_MODEL, look
from simsync_ros.sim.room.sensors import Wheels


@pytest.fixture(scope="module")
def carried(tmp_path_factory):
    rig = replace(STEREO_RIG, imu=IMU, base_from_camera=look((0, 0, 0), 0))
    footage = filmed(walk(40, 0.3), rig, wheels=Wheels())
    return write_euroc(tmp_path_factory.mktemp("carried"), footage)


@pytest.mark.parametrize(
    ("depth", "named"),
    [("stereo", "stereo"), (DEMO_MODEL, "the IMU and the odometry")],
    ids=["stereo", "mono"],
)
def test_a_replay_gives_a_level_map_in_metres(ros, rig, carried, depth, named):
    out, truth = rig.folder / "out", read_trajectory(carried / "truth.txt")
    options = "--out", out, "--depth", depth, "--imu", "--odometry", carried / "wheels.txt"
    process = rig.run(
        [sys.executable, "-m", "simsync_ros.cli", "replay", *map(str, (carried, *options))]
    )
    assert process.wait(5 * ros.PATIENCE) == 0, process.log
    run = read_run(out, truth)
    assert run.errors.ate < 0.02 and run.verdict.trusted, summary(run)
    assert "after rigid alignment" in summary(run) and f"metric, from {named}" in summary(run)
    up = json.loads((out / "quality.json").read_text())["up"]
    assert np.degrees(np.arccos(truth.rotations[0, 2] @ up)) < 1.5

    # The walk starts with the camera 14 degrees down, and the mount says that it is level.
    rig.until(lambda: len(rig.last("/simsync/path").poses) == len(run.keyframes))
    heights = [pose.pose.position.z for pose in rig.last("/simsync/path").poses]
    expected = truth.positions[np.isin(truth.stamps_ns, run.keyframes.stamps_ns), 2]
    assert np.allclose(heights, expected - expected[0], atol=0.05)
    variances = [message.twist.covariance[0] for message in rig.heard["/simsync/odometry"]]
    assert len(variances) > 30 and max(variances) < 1  # in metres from the first message on
