import json
from dataclasses import replace

import numpy as np
import pytest
from recordings import contents, files_limited_to, solved_room

from simsync_ros.cli.main import main
from simsync_ros.errors import InputError
from simsync_ros.mapping.result import Cloud, Doubt
from simsync_ros.mapping.state.frames import by_time
from simsync_ros.report.saved_run import read_run
from simsync_ros.report.summary import summary
from simsync_ros.results.folder import prepare_output, write_report, write_results


@pytest.fixture(scope="module")
def room():
    return solved_room()


def test_the_folder_holds_what_was_certified(tmp_path, room):
    result, cloud = room[:2]
    write_results(tmp_path, *room)
    assert contents(tmp_path).keys() == {
        *("trajectory.txt", "keyframes.txt", "cloud.ply", "problem.npz", "solution.npz"),
        *("certificate.json", "quality.json", "run.json", "report.html"),
    }
    assert main(["verify", str(tmp_path)]) == 0
    run = read_run(tmp_path)
    with np.load(tmp_path / "solution.npz") as solution:
        np.testing.assert_allclose(run.keyframes.positions, solution["translations"], atol=1e-9)
        np.testing.assert_allclose(run.keyframes.rotations, solution["rotations"], atol=1e-8)
    np.testing.assert_array_equal(run.trajectory.stamps_ns, result.frame_stamps_ns)
    np.testing.assert_equal(run.cloud(), (cloud.points, cloud.colors))
    assert run.loops.tolist() == [[0, 7]]


def test_a_full_disk_leaves_the_earlier_results_whole(tmp_path, room):
    write_results(tmp_path, *room)
    before, other = contents(tmp_path), solved_room(fixed_scale=True)
    with pytest.raises(OSError, match=r"cloud\.ply"), files_limited_to(100_000):
        write_results(tmp_path, *other)
    assert contents(tmp_path) == before


def test_no_room_for_the_report_leaves_them_whole_too(tmp_path, room):
    write_results(tmp_path, *room, name="earlier")
    before, limit = contents(tmp_path), (tmp_path / "cloud.ply").stat().st_size
    with pytest.raises(OSError, match=r"report\.html"), files_limited_to(limit):
        write_results(tmp_path, *room, name="later")
    assert contents(tmp_path) == before


def test_a_clock_that_jumps_back_loses_no_pose_and_is_named(tmp_path, room):
    result, cloud, history, _ = room
    whole = result.trajectory
    first, second = whole.take(slice(20)), whole.take(slice(20, None))
    sessions = {
        9: replace(first, stamps_ns=whole.stamps_ns[5:25]),
        3: replace(second, stamps_ns=first.stamps_ns),
    }
    write_results(tmp_path, replace(result, trajectories=sessions), cloud, history)
    run = read_run(tmp_path)
    np.testing.assert_allclose(run.trajectory.positions, whole.positions, atol=1e-8)
    assert "time jumped back once" in summary(run)
    assert len(by_time(sessions.values())[0]) == 40


def test_doubts_are_told_by_cause_with_the_worst_first_and_their_details_kept(tmp_path, room):
    result, cloud, history, _ = room
    start_ns, second = int(result.frame_stamps_ns[0]), 10**9

    def doubt(first, last, cause):
        return Doubt(start_ns + int(first * second), start_ns + int(last * second), cause, "redo")

    doubts = [
        doubt(0.5, 0.5, "a jump"),
        doubt(1, 2, "1.2 times off"),
        doubt(2, 4, "1.35 times off"),
    ]
    doubts += [doubt(k, k + 0.25 + 0.25 * (k in (3, 9, 12)), "<weak>") for k in range(19)]
    quality = replace(result.quality, doubts=tuple(doubts))
    write_results(tmp_path, replace(result, quality=quality), cloud, history)
    assert read_run(tmp_path).verdict.reasons == [
        "<weak> (at 3.0 to 3.5 s, 9.0 to 9.5 s, 12.0 to 12.5 s and 16 more, 5.5 s in all); redo",
        "1.35 times off (at 1.0 to 4.0 s); redo",
        "a jump (at 0.5 s); redo",
    ]
    page = (tmp_path / "report.html").read_text()
    assert page.count("<li>") == 3 and "<weak>" not in page
    details = json.loads((tmp_path / "quality.json").read_text())
    assert len(details["doubts"]) == len(details["reasons"]) == 22
    write_report(tmp_path, start_ns=start_ns - 10 * second)
    assert "a jump (at 10.5 s)" in summary(read_run(tmp_path))


@pytest.mark.parametrize(
    ("out", "cause"),
    [("file", "it is a file"), ("file/out", "Not a directory"), (".", "cloud.ply is a folder")],
)
def test_a_bad_folder_is_refused_beforehand(tmp_path, out, cause):
    (tmp_path / "file").touch()
    (tmp_path / "cloud.ply").mkdir()
    with pytest.raises(InputError, match=cause):
        prepare_output(tmp_path / out)


@pytest.mark.parametrize(("sensor", "alignment"), [(False, "Sim(3)"), (True, "rigid")])
def test_the_summary_aligns_by_the_kind_of_depth(tmp_path, sensor, alignment):
    *run, truth = solved_room(fixed_scale=sensor)
    write_results(tmp_path, *run, timings={"tracking": 1.25, "solve": 3})
    write_report(tmp_path, truth, name="walk", frames=50)
    text = summary(read_run(tmp_path, truth))
    for phrase in ("40 of 50", f"0.0100 m RMSE after {alignment}", "0.0200 m and", "solve 3.0 s"):
        assert phrase in text
    assert ("not metric" in text) != sensor
    doubled = replace(truth, positions=2 * truth.positions)
    assert (read_run(tmp_path, doubled).errors.ate > 0.9) == sensor


def test_live_and_final_errors_stand_side_by_side(tmp_path, room):
    *run, truth = room
    live = truth.take(slice(10, None))
    live = replace(
        live, positions=live.positions + 0.05 * (-1) ** np.arange(30)[:, None] * [0, 1, 0]
    )
    write_results(tmp_path, *run, truth, frames=50, live=live)
    saved = read_run(tmp_path, truth)
    assert saved.live_errors.ate == pytest.approx(0.05, rel=0.02)
    for text in (summary(saved), (tmp_path / "report.html").read_text()):
        for phrase in ("Live ATE", "30 of 30 poses", "40 of 40 poses", "30 of 50 frames (60.0%)"):
            assert phrase in text
    write_results(tmp_path, *run, truth, frames=50, live=live.take(slice(0)))
    assert "0 of 50 frames" in summary(read_run(tmp_path, truth))
    write_results(tmp_path, *run, truth)
    assert "Live" not in summary(read_run(tmp_path, truth)) and "live.txt" not in contents(tmp_path)


def test_a_poor_run_is_written_and_called_what_it_is(tmp_path, room):
    result, _, _, truth = room
    failed = replace(result.certificate, certified=False, suboptimality=np.inf, reason="no time")
    result = replace(result, certificate=failed, segments=3)
    empty = Cloud(np.empty((0, 3), np.float32), np.empty((0, 3), np.uint8))
    elsewhen = replace(truth, stamps_ns=truth.stamps_ns + 10**12)
    write_results(tmp_path, result, empty, [(int(truth.stamps_ns[0]), failed)], elsewhen)
    text = summary(read_run(tmp_path, elsewhen))
    for phrase in ("NOT certified", "no time", "largest of 3 segments", "only 0 poses have"):
        assert phrase in text
    assert json.loads((tmp_path / "run.json").read_text())["solves"][0]["suboptimality"] is None
    page = (tmp_path / "report.html").read_text()
    assert ">Not certified<" in page
    assert "Certified globally optimal" not in page
