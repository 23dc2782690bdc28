from dataclasses import replace

import numpy as np
import pytest
from driving import CAMERA, MONOCULAR, WITH_SENSOR, blinded, drive, errors, film, scene

from simsync_ros.errors import InputError
from simsync_ros.geometry import Sim3
from simsync_ros.geometry.rotations import rotation_angle
from simsync_ros.offline.pipeline import map_frames
from simsync_ros.parameters import override
from simsync_ros.sim.room import look, loop, outdoors, pinhole, spin, still
from simsync_ros.vision.records import Frame

FISHEYE = replace(pinhole(320, 240, 90), model="equidistant", distortion=(0.03, -0.01, 0, 0))
HARD_CASES = {
    "standing still": lambda: film(still(12)),
    "pure rotation": lambda: film(spin(40, laps=0.4, radius=0)),
    "wide baselines": lambda: film(loop(12, laps=0.5)),
    "blur and noise": lambda: film(loop(25, laps=0.3), blur=0.7, noise=4),
    "low texture": lambda: film(loop(30, laps=0.3), scene(2, contrast=0.1)),
    "outdoors": lambda: film(loop(30, laps=0.2, radius=2.5, heading_deg=60), outdoors()),
    "fisheye": lambda: film(loop(30, laps=0.3), camera=FISHEYE),
}


@pytest.mark.parametrize("case", HARD_CASES)
def test_monocular_mapping_survives(case):
    footage = HARD_CASES[case]()
    result, truth = map_frames(footage, footage.camera, MONOCULAR).result, footage.ground_truth
    assert result.certificate.certified
    assert len(result.frame_stamps_ns) == len(footage)
    turned = truth.rotations[0].T @ truth.rotations
    assert np.degrees(rotation_angle(turned.transpose(0, 2, 1) @ result.frame_rotations)).max() < 1
    if case in ("standing still", "pure rotation"):
        assert np.abs(result.frame_positions).max() < 0.01 * result.median_depth
    else:
        assert errors(result, truth).ate < 0.015


def test_a_short_recording_is_mapped_though_its_last_frame_has_no_depth():
    *frames, last = film(still(4))
    result = map_frames([*frames, replace(last, depth=None)], CAMERA, WITH_SENSOR).result
    assert len(result.frame_stamps_ns) == 4
    assert result.keyframe_stamps_ns.tolist() == [frames[0].stamp_ns, frames[2].stamp_ns]


def test_two_runs_agree_to_the_last_bit():
    frames = list(film(loop(30, laps=0.3)))
    first, second = (map_frames(frames, CAMERA, MONOCULAR) for _ in range(2))
    assert np.array_equal(first.result.frame_positions, second.result.frame_positions)
    assert np.array_equal(first.cloud.points, second.cloud.points)


def test_a_rolling_shutters_readout_time_is_measured_and_its_shear_undone():
    readout_s, bands = 0.025, 8

    def pose(t):
        position = 0.5 * np.sin(3 * t), 0.5 * np.cos(5 * t), 1.4 + 0.1 * np.sin(7 * t)
        return look(position, 20 * np.sin(8 * t), -15 + 8 * np.sin(11 * t))

    def exposed(t):
        rows, parts = CAMERA.height // bands, []
        for k in range(bands):
            strip = replace(CAMERA, height=rows, cy=CAMERA.cy - k * rows)
            parts.append(scene().render(strip, pose(t + readout_s * ((k + 0.5) / bands - 0.5))))
        return map(np.concatenate, zip(*parts, strict=True))

    truth = film([pose(k / 30) for k in range(45)]).ground_truth
    frames = [Frame(int(stamp), *exposed(k / 30)) for k, stamp in enumerate(truth.stamps_ns)]
    aware = drive(frames).mapper
    unaware = drive(frames, override(WITH_SENSOR, {"mapping.rolling_shutter": False})).mapper
    better, worse = (errors(mapper.solve(final=True), truth).ate for mapper in (aware, unaware))
    assert aware.state.graph.vertices[0].calibration[0] == pytest.approx(readout_s, rel=0.35)
    assert better < 0.6 * worse


@pytest.mark.parametrize(
    ("frames", "cause"),
    [
        (lambda: film([Sim3()]), "at least two frames, got 1"),
        (lambda: blinded(film(still(3)), range(3)), "none of the 3 frames has enough texture"),
        (lambda: (replace(f, depth=0 * f.depth) for f in film(still(3))), "valid depth"),
    ],
)
def test_input_that_gives_no_map_says_why(frames, cause):
    with pytest.raises(InputError, match=cause):
        map_frames(frames(), CAMERA, WITH_SENSOR)
