import json

import numpy as np
import pytest

from simsync_ros.cli.main import main
from simsync_ros.io.formats.ply import write_cloud
from simsync_ros.robust.registration.methods import METHODS
from simsync_ros.sim.matches import lumpy_shape, noisy_matches


@pytest.fixture
def truth():
    return noisy_matches(np.random.default_rng(0), lumpy_shape(), 50, 0.4, fixed_scale=False)


@pytest.fixture
def command(tmp_path, capsys):
    def run(source, target, *options):
        write_cloud(tmp_path / "src.ply", source, np.zeros(source.shape, np.uint8))
        np.savetxt(tmp_path / "dst.txt", target)
        status = main(["register", str(tmp_path / "src.ply"), str(tmp_path / "dst.txt"), *options])
        return status, *capsys.readouterr()

    return run


@pytest.mark.parametrize("method", METHODS)
def test_the_transform_and_inliers_are_printed_as_json(command, truth, method):
    status, out, err = command(truth.source, truth.target, "--method", method, "--noise-bound=.05")
    printed, pose = json.loads(out), truth.target_from_source
    assert (status, err, printed["status"]) == (0, "", "ok")
    assert printed["scale"] == pytest.approx(pose.scale, abs=0.02)
    assert np.array(printed["rotation"]) == pytest.approx(pose.rotation, abs=0.02)
    assert printed["translation"] == pytest.approx(pose.translation, abs=0.02)
    assert printed["inliers"] == truth.inliers.tolist()


def test_no_consensus_prints_no_transform_and_says_why(command, truth):
    status, out, err = command(truth.source, truth.target, "--noise-bound=.02", "--fixed-scale")
    printed = json.loads(out)
    assert status == 1
    assert (printed["status"], printed["rotation"], printed["inliers"]) == (
        "no-consensus",
        None,
        [],
    )
    assert "no consensus" in err


@pytest.mark.parametrize(
    ("rows", "target", "bound", "cause"),
    [
        (50, np.eye(3), "1", "source has 50 points and the target 3"),
        (3, np.eye(3), "0", "positive"),
        (3, np.eye(3), "nan", "positive"),
        (2, np.eye(3)[:2], "1", "3 or more"),
        (3, np.ones((3, 3)), "1", "one line"),
    ],
)
def test_bad_input_is_one_line_and_exit_2(command, truth, rows, target, bound, cause):
    status, out, err = command(truth.source[:rows], target, "--noise-bound", bound)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert cause in err
