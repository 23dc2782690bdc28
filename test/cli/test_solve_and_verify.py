import json
from dataclasses import replace

import numpy as np
import pytest

from simsync_ros.cli.main import main
from simsync_ros.io.formats.bal import read_bal, write_bal
from simsync_ros.io.formats.g2o import read_g2o
from simsync_ros.io.formats.ply import read_points
from simsync_ros.io.formats.problem_files import load_solution, save_problem, save_solution
from simsync_ros.io.formats.trajectory import read_trajectory
from simsync_ros.offline.bal_refinement import reprojection_rms
from simsync_ros.sim.bundles import simulate_bundle
from simsync_ros.sim.graphs import simulate

# Steps of 1 and 1 against a loop of 2.3: each of the three edges is left 0.1 out.
TRIANGLE = "".join(f"EDGE_SE2 {edge} 0 0 1 0 0 1 0 1\n" for edge in ("0 1 1", "1 2 1", "0 2 2.3"))


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_problem("input.npz", simulate("circle", 6, points=30).problem)
    (tmp_path / "graph.txt").write_text(TRIANGLE)


def solve(*arguments):
    assert main(["solve", *arguments, "--out", "out"]) == 0
    with open("out/certificate.json") as file:
        return json.load(file)


def test_both_solvers_certify_the_same_optimum_and_verify_agrees(capsys):
    sparse, dense = solve("input.npz"), solve("input.npz", "--solver", "sdp")
    for certificate in sparse, dense:
        assert certificate["certified"] is True
        assert certificate["suboptimality"] <= 1e-6
        assert certificate["solve_seconds"] > 0
        assert certificate["lower_bound"] == pytest.approx(dense["sdp_value"])
    assert main(["verify", "out"]) == 0
    assert capsys.readouterr().out.endswith("\ncertified\n")


def test_verify_judges_the_poses_and_not_the_certificate_file(capsys):
    solve("input.npz")
    solution = load_solution("out/solution.npz")
    solution.translations[2] += 0.01
    save_solution("out/solution.npz", solution)
    assert main(["verify", "out"]) == 1
    assert "not certified: the cost exceeds the lower bound" in capsys.readouterr().out


def test_a_loose_relaxation_still_gives_a_result():
    save_problem("loose.npz", simulate("grid", 6, 3.0, points=20, fixed_scale=True).problem)
    certificate = solve("loose.npz")
    assert certificate["certified"] is False
    assert 0 < certificate["lower_bound"] < certificate["cost"]
    assert main(["verify", "out"]) == 1


def test_solving_a_folder_in_place_leaves_its_problem_untouched(tmp_path):
    solve("input.npz")
    with np.load("out/problem.npz") as stored:
        np.savez("out/problem.npz", **dict(stored), mine=np.arange(3))
    before = (tmp_path / "out/problem.npz").read_bytes()
    assert solve("out/problem.npz")["certified"]
    assert (tmp_path / "out/problem.npz").read_bytes() == before


@pytest.mark.parametrize("solver", ["sparse", "sdp"])
def test_a_pose_graph_is_optimised_written_and_verifiable(solver):
    assert solve("graph.txt", "--solver", solver)["cost"] == pytest.approx(0.03)
    vertices = list(read_g2o("out/optimized.g2o").vertices.values())
    np.testing.assert_allclose(vertices, [[0, 0, 0], [1.1, 0, 0], [2.2, 0, 0]], atol=1e-6)
    assert load_solution("out/solution.npz").rotations.shape == (3, 3, 3)
    assert main(["verify", "out"]) == 0


@pytest.mark.parametrize("options", [[], ["--refine"]])
def test_a_bal_file_gives_the_usual_files(options):
    bundle = simulate_bundle(5, 60, pixel_noise=0.1)
    write_bal(
        "scene.txt", replace(bundle, points=bundle.points + 0.003 * np.sin(np.arange(60))[:, None])
    )
    assert solve("scene.txt", *options)["certified"]
    assert main(["verify", "out"]) == 0
    positions = load_solution("out/solution.npz").translations
    assert read_trajectory("out/keyframes.txt").positions == pytest.approx(positions, abs=1e-5)
    expected = bundle.points @ bundle.rotations[0].T + bundle.translations[0]
    assert read_points("out/cloud.ply") == pytest.approx(expected, abs=0.2)
    if options:
        assert reprojection_rms(read_bal("out/refined.bal")) < 0.15


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("solve missing.g2o --out out", "No such file"),
        ("solve . --out out", "directory"),
        ("solve input.npz --out graph.txt", "must be a folder"),
        ("solve input.npz --out out --refine", "needs a BAL file"),
        ("solve input.npz --out out --time-budget -1", "time budget"),
        ("verify out", "cannot read out/problem.npz"),
    ],
)
def test_bad_input_is_one_line_and_leaves_nothing(command, cause, capsys, tmp_path):
    assert main(command.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert not (tmp_path / "out").exists()
