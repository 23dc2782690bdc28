import os
import signal
import tempfile

import pytest
from recordings import contents, files_limited_to, write_tum_folder

from simsync_ros.cli.main import main
from simsync_ros.io.datasets.sequences import Sequence
from simsync_ros.report.saved_run import read_run
from simsync_ros.sim.room import Footage, loop, pinhole, room


@pytest.fixture(scope="module")
def walk(tmp_path_factory):
    footage = Footage(room(), loop(frames=16, laps=0.08), pinhole(320, 240))
    return footage.write_tum(tmp_path_factory.mktemp("input") / "walk")


def run(source, out, *more):
    return main(["run", str(source), "--out", str(out), "--depth", "sensor", *map(str, more)])


def test_a_run_prints_its_errors_and_is_the_same_without_ground_truth(walk, tmp_path, capsys):
    assert run(walk, tmp_path / "new/out", "--max-frames", 14) == 0
    printed = capsys.readouterr().out
    for phrase in (
        "14 of 14 placed",
        "after rigid alignment",
        "Live ATE",
        " certified,",
        "tracking",
    ):
        assert phrase in printed
    assert main(["verify", str(tmp_path / "new/out")]) == 0

    (tmp_path / "walk").mkdir()
    for name in set(os.listdir(walk)) - {"groundtruth.txt"}:
        (tmp_path / "walk" / name).symlink_to(walk / name)
    assert run(tmp_path / "walk", tmp_path / "again", "--max-frames", 14) == 0
    assert "ATE" not in capsys.readouterr().out
    first, second = contents(tmp_path / "new/out"), contents(tmp_path / "again")
    for name in ("trajectory.txt", "live.txt", "keyframes.txt", "cloud.ply"):
        assert first[name] == second[name]


def test_results_that_cannot_go_to_their_folder_are_kept_elsewhere(
    walk, tmp_path, monkeypatch, capsys
):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    # In place of the early check, which this folder would not pass.
    monkeypatch.setattr("simsync_ros.cli.run.prepare_output", lambda out: out.touch())
    assert run(walk, tmp_path / "out") == 2
    (refuge,) = tmp_path.glob("simsync-*")
    assert f"they are in {refuge}" in capsys.readouterr().err
    assert len(read_run(refuge).trajectory) == 16


def test_no_room_for_the_map_changes_nothing(walk, tmp_path, capsys):
    assert run(walk, tmp_path, "--max-frames", 8) == 0
    before = contents(tmp_path)
    with files_limited_to(len(before["map.db"]) // 2):
        assert run(walk, tmp_path, "--max-frames", 10) == 2
    assert contents(tmp_path) == before and "nothing in it" in capsys.readouterr().err


def test_ctrl_c_keeps_what_was_mapped_and_replaces_no_result(walk, tmp_path, monkeypatch, capsys):
    frames = Sequence.__iter__

    def interrupted(sequence):
        for number, frame in enumerate(frames(sequence)):
            if number == 9:
                signal.raise_signal(signal.SIGINT)
            yield frame

    monkeypatch.setattr(Sequence, "__iter__", interrupted)
    assert run(walk, tmp_path) == 130
    before, saved = contents(tmp_path), read_run(tmp_path)
    assert len(saved.trajectory) == 9 and saved.interrupted
    assert run(walk, tmp_path) == 130
    assert contents(tmp_path) == before | {"interrupted-1": False}
    assert f"What was mapped is in {tmp_path / 'interrupted-1'}" in capsys.readouterr().out
    assert main(["verify", str(tmp_path / "interrupted-1")]) == 0


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ((), "too small to track"),
        (("--out", __file__), "it is a file"),
        (("--depth", __file__), "test_run_command.py"),
        (("--calibration", "missing.yaml"), "cannot read missing.yaml"),
        (("--max-frames", "-3"), "must be positive"),
    ],
)
def test_bad_input_is_one_line_and_spares_earlier_results(tmp_path, capfd, options, cause):
    blank = write_tum_folder(tmp_path / "blank")
    (tmp_path / "out").mkdir()
    (tmp_path / "out/trajectory.txt").write_text("earlier")
    assert run(blank, tmp_path / "out", *options) == 2
    (line,) = capfd.readouterr().err.splitlines()
    assert cause in line
    assert contents(tmp_path / "out") == {"trajectory.txt": b"earlier"}
