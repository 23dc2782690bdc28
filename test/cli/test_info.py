import shutil

from saved_maps import VERSION_1

from simsync_ros.cli.main import main
from simsync_ros.mapping.storage.store import MapStore
from simsync_ros.sim.room import Footage, loop, pinhole, room


def info(path, capsys):
    assert main(["info", str(path)]) == 0
    return {line[:12].strip(): line[13:] for line in capsys.readouterr().out.splitlines()}


def test_a_map_is_known_by_its_content_and_described(tmp_path, capsys):
    rows = info(shutil.copy(VERSION_1, tmp_path / "kitchen"), capsys)
    assert rows["Frames"].startswith("16 at 30.0 Hz, 0.5 s from 1000.0")
    assert rows["Camera"].startswith("160x120 pinhole, fx 125.6")
    assert (rows["Depth"], rows["Features"], rows["Mount"]) == ("sensor", "sift", "unknown")
    assert (tmp_path / "kitchen").read_bytes() == VERSION_1.read_bytes()


def test_an_empty_map_has_no_keyframes(tmp_path, capsys):
    MapStore(tmp_path / "map.db").close()
    assert info(tmp_path / "map.db", capsys)["Keyframes"] == "0"


def test_a_recording_is_described_with_or_without_its_calibration(tmp_path, capsys):
    folder = Footage(room(), loop(3), pinhole(160, 120), fps=10).write_tum(tmp_path / "walk")
    rows = info(folder, capsys)
    assert rows["Frames"].startswith("3 at 10.0 Hz, 0.2 s")
    assert "fx 125.6" in rows["Calibration"]
    assert [rows[key] for key in ("Depth", "Stereo", "Ground truth")] == ["yes", "no", "yes"]
    (folder / "camera.yaml").unlink()
    rows = info(folder, capsys)
    assert rows["Images"] == "160x120"
    assert "no calibration" in rows["Calibration"]


def test_ground_truth_beside_a_recording_is_found_and_read(tmp_path, capsys):
    folder = Footage(room(), loop(3), pinhole(160, 120)).write_tum(tmp_path / "room")
    beside = (folder / "groundtruth.txt").rename(tmp_path / "room-groundtruth.txt")
    assert info(folder, capsys)["Ground truth"] == "yes"
    beside.write_text("# nothing")
    assert "holds no poses" in info(folder, capsys)["Ground truth"]
    beside.unlink()
    assert info(folder, capsys)["Ground truth"] == "no"


def test_anything_else_is_refused_with_the_cause(tmp_path, capsys):
    (tmp_path / "notes.db").write_text("hello")
    for name, cause in {"notes.db": "not a simsync map", "gone": "does not exist"}.items():
        assert main(["info", str(tmp_path / name)]) == 2
        assert cause in capsys.readouterr().err
