from dataclasses import replace

import pytest
from driving import CAMERA, WITH_SENSOR, film
from saved_maps import save_map

from simsync_ros.cli.main import main
from simsync_ros.io.formats.calibration import open_calibration
from simsync_ros.offline.pipeline import map_frames
from simsync_ros.parameters import override
from simsync_ros.sim.room import loop

UNKNOWN = override(WITH_SENSOR, {"mapping.lens_error": 0.3, "tracking.image_size": 280})
POSES = loop(28, laps=0.24)


def written(path):
    return open_calibration(path).left().raw


def test_export_and_merge_write_each_estimated_camera_as_it_was_recorded(tmp_path, capsys):
    for name, poses, factor in (("a", POSES[:20], 1.06), ("b", POSES[8:], 0.95)):
        guess = replace(CAMERA, fx=factor * CAMERA.fx, fy=factor * CAMERA.fy)
        map_frames(film(poses), guess, UNKNOWN).save(tmp_path / name)
    maps, joint = [str(tmp_path / name / "map.db") for name in "ab"], tmp_path / "joint"
    assert main(["export", maps[0], "--out", str(tmp_path / "one")]) == 0
    assert main(["merge", *maps, "--out", str(joint)]) == 0
    assert "camera_2.yaml has the camera of map 1" in capsys.readouterr().out
    assert main(["export", str(joint / "map.db"), "--out", str(tmp_path / "two")]) == 0
    for file in ("one/camera", "joint/camera", "joint/camera_2", "two/camera", "two/camera_2"):
        camera = written(tmp_path / f"{file}.yaml")
        assert (camera.width, camera.height) == (CAMERA.width, CAMERA.height)
        assert camera.fx == pytest.approx(CAMERA.fx, rel=0.02)


def test_a_map_that_lacks_its_guess_says_why_there_is_no_calibration(tmp_path, capsys):
    path = save_map(tmp_path / "old.db", film(POSES[:6]), UNKNOWN)
    assert main(["export", str(path), "--out", str(tmp_path)]) == 0
    assert "no camera.yaml" in capsys.readouterr().out and not (tmp_path / "camera.yaml").exists()
