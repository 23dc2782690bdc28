"""One quick run of each experiment on the non-minimal solvers."""

import csv

import pytest

from simsync_ros.cli.main import main


@pytest.fixture
def reproduce(tmp_path):
    """Run an experiment; give its table and the rows of GNC-TLS with restarts and of RANSAC."""

    def run(name, *options):
        arguments = [name, "--quick", "--runs", "1", "--out", tmp_path, *options]
        assert main(["reproduce", *map(str, arguments)]) == 0
        with open(tmp_path / f"{name}.csv") as file:
            rows = list(csv.DictReader(file))
        ours, ransac = (
            [row for row in rows if row["method"] == method]
            for method in ("GNC-TLS, restarts", "OpenCV RANSAC")
        )
        assert [(row["success"], row["certified"]) for row in ours] == [("True", "True")] * 2
        return (tmp_path / f"{name}.md").read_text(), ransac

    return run


def test_shape_alignment_says_that_its_car_is_generated(reproduce):
    assert "A generated car" in reproduce("shape-alignment")[0]


def test_mesh_registration_takes_a_mesh_file(reproduce, shared):
    table, _ = reproduce("mesh-registration", "--data", shared("data/meshes/bun_zipper_res3.ply"))
    assert "The mesh is bun_zipper_res3.ply" in table


def test_opencv_is_judged_in_our_frame(reproduce):
    _, ransac = reproduce("two-view")
    assert [row["success"] for row in ransac] == ["True", "True"]


def test_a_real_pair_agrees_with_motion_capture(reproduce, fr1_xyz):
    _, (as_found, _) = reproduce("two-view-tum", "--data", fr1_xyz)
    assert as_found["success"] == "True"


@pytest.mark.parametrize("name", ["mesh-registration", "two-view-tum"])
def test_a_missing_data_path_is_named(name, tmp_path, capsys):
    assert main(["reproduce", name, "--out", str(tmp_path), "--data", "nowhere.ply"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert "nowhere.ply" in line
