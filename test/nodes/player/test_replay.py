"""`simsync replay`, heard by an outside client."""

import fcntl
import json
import os
import re
import signal
import sys
from pathlib import Path

import numpy as np
import pytest

from simsync_ros.cli.main import main
from simsync_ros.evaluation import evaluate
from simsync_ros.io.formats.trajectory import read_trajectory
from simsync_ros.nodes.common.input_settings import replay_values

RESULTS = {
    *("trajectory.txt", "keyframes.txt", "cloud.ply", "problem.npz", "solution.npz"),
    *("certificate.json", "report.html", "run.json", "map.db", "replay.json"),
    *("map.pgm", "map.yaml", "quality.json", "live.txt"),
}


def replay(rig, recording, *options):
    rig.out = rig.folder / "2024"
    command = ["replay", recording, "--out", rig.out, *options]
    return rig.run([sys.executable, "-m", "simsync_ros.cli", *map(str, command)])


def nodes_of(rig):
    """Process ids by module, of the nodes whose parameters are in this rig's folder."""
    found = {}
    for file in Path("/proc").glob("[0-9]*/cmdline"):
        try:
            words = os.fsdecode(file.read_bytes()).split("\0")
        except OSError:
            continue
        if any(word.startswith(f"{rig.out}/") for word in words):
            found[words[words.index("-m") + 1].rpartition(".")[2]] = int(file.parent.name)
    return found


def error_of(rig, recording, with_scale):
    truth = read_trajectory(recording / "groundtruth.txt")
    return evaluate(read_trajectory(rig.out / "trajectory.txt"), truth, with_scale).ate


def test_fr1_xyz_is_mapped_and_certified_in_plain_hearing(ros, rig, fr1_xyz, depth_model):
    process = replay(rig, fr1_xyz, "--max-frames", 200, "--depth", depth_model)
    assert process.wait(5 * ros.PATIENCE) == 0, process.log
    assert len(read_trajectory(rig.out / "trajectory.txt")) >= 190
    assert error_of(rig, fr1_xyz, with_scale=True) <= 0.0638
    assert main(["verify", str(rig.out)]) == 0

    cost = json.loads((rig.out / "certificate.json").read_text())["cost"]
    rig.until(lambda: rig.last("/simsync/certificate").cost == cost)
    certificate = rig.last("/simsync/certificate")
    assert certificate.certified and certificate.suboptimality <= 1e-6 and not certificate.metric
    rig.until(lambda: rig.last("/simsync/path").header == certificate.header)
    lengths = [len(path.poses) for path in rig.heard["/simsync/path"]]
    assert lengths[0] < lengths[-1] == len(read_trajectory(rig.out / "keyframes.txt"))
    assert len(rig.heard["/simsync/odometry"]) >= 190
    points, colors = ros.points_of(rig.last("/simsync/cloud"))
    assert len(points) > 10_000 and np.ptp(colors, axis=1).mean() > 5
    assert float(rig.statuses("mapper")[-1][2]["suboptimality"]) <= 1e-6


def test_a_paced_replay_drops_nothing_though_the_tracker_stalls(ros, rig, recording, footage):
    process = replay(rig, recording, "--depth", "sensor")
    rig.until(lambda: len(rig.heard["/simsync/odometry"]) > 5)
    nodes = nodes_of(rig)
    assert len(set(nodes.values())) == 3 and set(nodes) == {"tracker", "mapper", "player"}
    os.kill(nodes["tracker"], signal.SIGSTOP)
    for _ in range(3):  # the time in which a camera would have sent all the rest
        rig.values("mapper")
    os.kill(nodes["tracker"], signal.SIGCONT)
    assert process.wait() == 0, process.log

    assert {path.name for path in rig.out.iterdir()} == RESULTS and not nodes_of(rig)
    assert len(read_trajectory(rig.out / "trajectory.txt")) == len(footage)
    assert error_of(rig, recording, with_scale=False) < 0.01
    live, final = (read_trajectory(rig.out / name) for name in ("live.txt", "trajectory.txt"))
    final = final.take(np.isin(final.stamps_ns, live.stamps_ns))
    assert f"{len(live)} of {len(footage)} frames" in process.log and len(live) > len(footage) / 2
    assert 0 < np.abs(live.positions - final.positions).max() < 0.03
    assert np.abs(live.rotations - final.rotations).max() < 0.02
    assert "Live ATE" in process.log and "certified" in process.log and "WARN" not in process.log


def test_real_time_reports_share_and_latency_and_a_tiny_input_still_maps(rig, recording):
    from simsync_ros.sim.room import DEMO_MODEL

    process = replay(rig, recording, "--depth", DEMO_MODEL, "--rate", 0.1, "--max-frames", 4)
    assert process.wait() == 0, process.log
    playback = json.loads((rig.out / "replay.json").read_text())
    assert playback["played"] == playback["tracked"] == 4 and playback["seconds"] >= 0.99
    assert 0 < playback["latency_median_seconds"] <= playback["latency_95th_percentile_seconds"]
    assert "tracked 4 of 4 frames (100.0%)" in process.log and "latency" in process.log
    assert rig.last("/simsync/odometry").pose.covariance[0] >= 1e6 and not rig.status().metric
    assert "scale=arbitrary" in rig.last("/simsync/graph").markers[-1].text


def test_ctrl_c_ends_the_recording_and_saves_what_there_is(rig, recording, footage):
    process = replay(rig, recording, "--depth", "sensor", "--rate", 0.02)
    rig.until(lambda: len(rig.heard["/simsync/odometry"]) >= 3)
    assert process.end(signal.SIGINT) == 130, process.log
    assert {path.name for path in rig.out.iterdir()} == RESULTS and not nodes_of(rig)
    assert 3 <= len(read_trajectory(rig.out / "trajectory.txt")) < len(footage)
    assert "Traceback" not in process.log and main(["verify", str(rig.out)]) == 0


@pytest.mark.parametrize("victim", ["mapper", "replay"])
def test_a_kill_leaves_no_process_behind(rig, recording, victim):
    process = replay(rig, recording, "--depth", "sensor", "--rate", 0.02)
    rig.until(lambda: rig.heard["/simsync/odometry"])
    rig.kill(nodes_of(rig).get(victim, process.child.pid))
    rig.until(lambda: not nodes_of(rig))
    if victim == "mapper":
        assert process.wait() == 1 and "the mapper ended early" in process.log


def test_a_bad_model_is_one_line_and_spares_earlier_results(rig, recording):
    (rig.folder / "model.onnx").write_text("not a network")
    (rig.folder / "2024").mkdir()
    (rig.folder / "2024" / "map.db").write_text("earlier")
    process = replay(rig, recording, "--depth", rig.folder / "model.onnx")
    assert process.wait() == 2
    assert len(process.log.splitlines()) == 1 and "model.onnx" in process.log
    assert [path.read_text() for path in rig.out.iterdir()] == ["earlier"] and not nodes_of(rig)


def test_another_run_in_the_same_domain_is_named(ros, rig, recording):
    rig.publisher("/simsync/mapper_status", ros.msg.MapperStatus, heard=False)
    process = replay(rig, recording, "--depth", "sensor")
    assert process.wait() == 2 and "ROS_DOMAIN_ID" in process.log


def test_a_mapper_that_is_killed_and_restarted_is_no_other_run(ros, rig, recording):
    values = replay_values(0.0) | {"player.input": str(recording), "player.max_frames": 24}
    # A lock on the folder holds the export up, so that the second kill falls into it.
    (out := rig.folder / "maps/out").mkdir(parents=True)
    fcntl.flock(lock := os.open(out, os.O_RDONLY), fcntl.LOCK_EX)
    mapper, _ = rig.start("mapper", values), rig.start("tracker", values)
    # The player waits for the nodes but not for us, and discovery can outlast the recording.
    rig.until(lambda: rig.status() and rig.node.count_publishers("/simsync/odometry"))
    player = rig.start("player", values | {"player.export": "out"})
    rig.until(lambda: len(rig.heard["/simsync/odometry"]) > 3)
    rig.crash(mapper)
    mapper = rig.start("mapper", values)
    waiting = re.compile(rf"-> FLOCK +\w+ +\w+ +{mapper.child.pid} ")
    rig.until(lambda: waiting.search(Path("/proc/locks").read_text()) or player.child.poll())
    rig.crash(mapper)
    os.close(lock)
    rig.start("mapper", values)
    assert player.wait() == 0, player.log
    assert len(read_trajectory(rig.folder / "maps/out/trajectory.txt")) > 16


@pytest.mark.parametrize("rate", ["0", "-1", "nan", "inf"])
def test_a_senseless_rate_is_refused(ros, recording, tmp_path, capsys, rate):
    command = ["replay", str(recording), "--out", str(tmp_path), "--depth", "sensor"]
    assert main([*command, f"--rate={rate}"]) == 2
    assert "rate" in capsys.readouterr().err
