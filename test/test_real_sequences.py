"""The accuracy that the README promises, through the command that users run."""

import csv
import json

import pytest
from cases import Case, changed

from simsync_ros.cli.main import main
from simsync_ros.config import Config
from simsync_ros.evaluation import evaluate
from simsync_ros.io.datasets.sequences import open_sequence
from simsync_ros.io.formats.trajectory import read_trajectory
from simsync_ros.offline.pipeline import map_frames
from simsync_ros.parameters import override

LIVE_SHARE = 0.95  # of the frames, so that withholding poses cannot pass for accuracy


@pytest.mark.parametrize(
    ("name", "monocular", "frames", "placed", "limit_m", "live_limit_m"),
    [
        ("rgbd_dataset_freiburg1_xyz", True, 798, 0.99, 0.004, 0.009),
        ("rgbd_dataset_freiburg1_xyz", False, 798, 0.99, 0.004, 0.008),
        ("hololens_room", True, 373, 0.95, 0.03, 0.07),
        ("hololens_room", False, 373, 0.95, 0.025, 0.05),
        ("kitti_odometry/sequences/00", True, 200, 0.95, 0.4, 0.5),
        ("kitti_raw/2011_09_26/2011_09_26_drive_0005_sync", True, 154, 0.95, 0.4, 0.5),
        ("euroc_mh01", True, 320, 0.95, 0.006, 0.008),
        ("euroc_mh05", True, 300, 0.95, 0.03, 0.06),
    ],
)
def test_a_run_is_accurate_certified_and_trusted(
    shared, depth_model, tmp_path, name, monocular, frames, placed, limit_m, live_limit_m
):
    folder, depth = shared(f"data/{name}"), str(depth_model) if monocular else "sensor"
    options = ["--depth", depth, "--max-frames", str(frames), "--out", str(tmp_path)]
    assert main(["run", str(folder), *options]) == 0
    final, live = (read_trajectory(tmp_path / file) for file in ("trajectory.txt", "live.txt"))
    truth = open_sequence(folder).ground_truth
    final_m, live_m = (evaluate(poses, truth, monocular).ate for poses in (final, live))
    print(f"ATE: final {final_m:.4f} m of {len(final)} poses, live {live_m:.4f} m of {len(live)}")
    assert len(final) >= placed * frames
    assert len(live) >= LIVE_SHARE * frames
    assert final_m <= limit_m
    assert live_m <= live_limit_m
    assert json.loads((tmp_path / "certificate.json").read_text())["suboptimality"] <= 1e-6
    assert main(["verify", str(tmp_path), "--require-trusted"]) == 0


def test_a_drive_that_a_drifting_picture_takes_over_is_not_trusted(shared, depth_model):
    """The car turns as the picture enters, so that for a moment both move alike."""
    drive = open_sequence(shared("data/kitti_raw/2011_09_26/2011_09_26_drive_0005_sync"))
    case = Case(drive, len(drive), drive.camera, drive.ground_truth, {})
    case = changed(changed(case, "object=0.9"), "frames=75")
    config = override(Config(), {"depth.source": str(depth_model)})
    result = map_frames(case.frames, case.camera, config).result
    assert not result.quality.trusted or evaluate(result.trajectory, case.truth, True).ate < 0.5


@pytest.mark.parametrize("start", [0, 4])
def test_a_narrow_view_that_starts_behind_traffic_keeps_its_scale(shared, depth_model, start):
    """A van and a cyclist turn with the car, and fit best if it slides sideways."""
    drive = open_sequence(shared("data/kitti_raw/2011_09_26/2011_09_26_drive_0005_sync"))
    case = Case(drive, len(drive), drive.camera, drive.ground_truth, {})
    for change in ("cropped", f"start={start}", "frames=45"):
        case = changed(case, change)
    config = override(Config(), {"depth.source": str(depth_model)})
    result = map_frames(case.frames, case.camera, config).result
    assert evaluate(result.trajectory, case.truth, True).ate < 0.25


def test_a_start_in_a_quick_turn_does_not_put_the_scene_inside_out(fr1_xyz, depth_model):
    desk = open_sequence(fr1_xyz, with_depth=False)
    case = Case(desk, len(desk), desk.camera, desk.ground_truth, {})
    case = changed(changed(case, "start=200"), "frames=90")
    config = override(Config(), {"depth.source": str(depth_model)})
    run = map_frames(case.frames, case.camera, config)
    assert evaluate(run.result.trajectory, case.truth, True).ate < 0.01
    assert evaluate(run.live, case.truth, True).ate < 0.025


def test_the_tum_table_has_a_certified_row_for_each_graph(fr1_xyz, tmp_path):
    assert (
        main(["reproduce", "tum", "--quick", "--data", str(fr1_xyz), "--out", str(tmp_path)]) == 0
    )
    with (tmp_path / "tum.csv").open() as table:
        rows = list(csv.DictReader(table))
    assert len(rows) == 3
    assert all(float(row["standard"]) < 0.02 and float(row["eta"]) <= 1e-6 for row in rows)
