import json
from dataclasses import replace

import numpy as np
import pytest
from driving import film
from PIL import ExifTags, Image

from simsync_ros.cli.main import main
from simsync_ros.errors import InputError
from simsync_ros.io.datasets.sequences import open_sequence
from simsync_ros.sim.room import DEMO_MODEL, look, loop, pinhole


def uncalibrated_run(tmp_path, footage):
    folder = footage.write_tum(tmp_path / "walk", with_depth=False)
    (folder / "camera.yaml").unlink()
    out = tmp_path / "out"
    assert main(["run", str(folder), "--depth", str(DEMO_MODEL), "--out", str(out)]) == 0
    camera = open_sequence(folder, calibration=out / "camera.yaml").camera
    return camera, json.loads((out / "quality.json").read_text())


def test_a_recording_without_calibration_gets_its_focal_length_and_distortion(tmp_path, capsys):
    lens = replace(pinhole(320, 240, 78), cx=166, cy=112, distortion=(-0.12, 0.0, 0.0, 0.0, 0.0))
    camera, quality = uncalibrated_run(tmp_path, film(loop(50, laps=0.45), camera=lens))
    assert camera.fx == pytest.approx(lens.fx, rel=0.02)
    assert (camera.cx, camera.cy) == pytest.approx((lens.cx, lens.cy), abs=3)
    radius = 0.7
    bend = camera.distortion[0] * radius**2 + camera.distortion[1] * radius**4
    assert bend == pytest.approx(-0.12 * radius**2, abs=0.01)
    assert quality["trusted"]
    printed = capsys.readouterr()
    assert "estimated from the images" in printed.err and "estimated focal length" in printed.out


def test_a_camera_that_never_turns_cannot_show_its_focal_length(tmp_path):
    slide = [look((0, y, 1.4), 0, -10) for y in np.linspace(-0.6, 0.6, 25)]
    _, quality = uncalibrated_run(tmp_path, film(slide))
    assert not quality["trusted"]
    assert "shows the focal length only to" in " ".join(quality["reasons"])


def test_the_first_guess_comes_from_exif_and_only_for_those_who_will_refine_it(tmp_path):
    exif = Image.Exif()
    exif.get_ifd(ExifTags.IFD.Exif)[ExifTags.Base.FocalLengthIn35mmFilm] = 50
    Image.new("RGB", (360, 240)).save(tmp_path / "0.jpg", exif=exif)
    assert open_sequence(tmp_path, may_guess=True).camera.fx == pytest.approx(500, rel=0.001)
    with pytest.raises(InputError, match="no calibration for"):
        open_sequence(tmp_path)
