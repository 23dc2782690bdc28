"""Each sensor lies in turn. The map is then right, or the reason names that sensor."""

from dataclasses import replace

import numpy as np
import pytest
from rigs import IMU
from synthetic_maps import driven, felt, settled, sideways, size_of, synthetic_map

from simsync_ros.geometry import Sim3
from simsync_ros.geometry.rotations import exp_rotation
from simsync_ros.mapping.fusion import aligner
from simsync_ros.mapping.fusion.fusion import Fusion
from simsync_ros.mapping.fusion.screening import screen
from simsync_ros.sim.room import look

STEADY, SWAYING = sideways(), sideways(sway=0.1)
RATES, FORCES = slice(0, 3), slice(3, 6)


def said(gauge):
    return " ".join(str(doubt) for doubt in gauge.doubts)


def assert_outlived(state, truth):
    gauge = settled(state)
    assert gauge.observable and not gauge.doubts, gauge.why_not_metric + said(gauge)
    assert size_of(state, truth) == pytest.approx(1, abs=0.02)
    return gauge


def clipped(columns, limit, first_s=-1, last_s=99, blur=0.0):
    def damage(seconds, values):
        rows = (seconds > first_s) & (seconds < last_s)
        values[rows, columns] = np.clip(values[rows, columns], -limit, limit)
        values[:, FORCES] += np.random.default_rng(0).normal(0, blur, (len(values), 3))

    return damage


def struck(column, size, samples=1):
    def damage(_, values):
        values[700 : 700 + samples, column] += size

    return damage


def stuck(_, values):
    values[700:1000] = values[700]


def turned(matrix):
    """An accelerometer whose readings are multiplied by a matrix, in the camera's axes."""

    def damage(_, values):
        mount = IMU.camera_from_imu.rotation
        values[:, FORCES] = values[:, FORCES] @ (mount.T @ matrix @ mount).T

    return damage


DAMAGES = {
    "saturated": clipped(FORCES, 7.0),
    "saturated for a while": clipped(FORCES, 5.0, 3, 6),
    "saturated behind a filter": clipped(FORCES, 7.0, blur=0.01),
    "kerb": struck(3, 150),
    "wild value": struck(4, 1e6),
    "long blow": struck(5, 10, samples=30),
    "struck gyroscope": struck(1, 20),
    "stuck": stuck,
}


@pytest.mark.parametrize("damage", DAMAGES.values(), ids=DAMAGES)
def test_damaged_readings_cost_neither_the_scale_nor_the_trust(damage):
    gauge = assert_outlived(synthetic_map(SWAYING, felt(SWAYING, damage)), SWAYING)
    assert np.degrees(np.arccos(gauge.up @ SWAYING.rotations[0][2])) < 1


def test_a_saturated_gyroscope_is_outlived():
    turns = exp_rotation(np.outer(0.3 * np.sin(np.arange(101) / 5) ** 5, [0, 1, 0]))
    truth = replace(SWAYING, rotations=SWAYING.rotations @ turns)
    samples = felt(truth, clipped(RATES, 0.3))
    assert "gyroscope saturates at 0.3" in screen(samples).damage
    assert_outlived(synthetic_map(truth, samples), truth)


def test_saturation_that_leaves_no_scale_is_named():
    gauge = settled(synthetic_map(SWAYING, felt(SWAYING, clipped(FORCES, 4.0))))
    assert not gauge.observable and "accelerometer saturates at 4 m/s^2" in gauge.why_not_metric


@pytest.mark.parametrize("step", [1e-9, 0.01, 0.05, 0.1, None], ids=str)
def test_sound_readings_pass_however_coarse_or_free_of_noise(step):
    samples = felt(STEADY)
    forces = samples.accelerations
    forces = np.round(forces / step) * step if step else 0 * forces + forces[0]
    assert not screen(replace(samples, accelerations=forces)).deviations.any()


def test_an_axis_that_rests_upright_and_then_tilts_is_not_saturated():
    samples = felt(STEADY)
    forces = np.random.default_rng(0).normal(0, 0.015, samples.accelerations.shape)
    tilts = np.clip(np.arange(len(forces)) / 500 - 3, 0, 1)
    forces += 9.81 * np.column_stack([0 * tilts, np.sin(tilts), np.cos(tilts)])
    assert not screen(replace(samples, accelerations=forces)).deviations.any()


def test_a_jerk_of_the_images_is_not_laid_on_the_imu():
    drift = np.clip(np.arange(101) - 50, 0, 12)[:, None] * np.array([0.04, 0, 0])
    seen = replace(SWAYING, positions=SWAYING.positions + drift)
    assert "another motion than the images" in said(settled(synthetic_map(seen, felt(SWAYING))))


def test_an_accelerometer_that_overstates_gravity_gives_no_metres():
    gauge = settled(synthetic_map(SWAYING, felt(SWAYING, turned(1.07 * np.eye(3)))))
    assert not gauge.observable and "reads gravity as 1.0" in gauge.why_not_metric


def test_a_wrong_sign_is_named_in_motion():
    gauge = settled(synthetic_map(SWAYING, felt(SWAYING, turned(-np.eye(3)))))
    assert not gauge.observable and gauge.up is None and "wrong sign" in said(gauge)
    assert "input.imu_negated" in said(gauge)


@pytest.mark.parametrize(
    ("matrix", "reference", "words"),
    [
        (-np.eye(3), None, "upside down"),
        (exp_rotation(np.array([0, 0, 1.1])), None, "from that of an upright image"),
        (
            exp_rotation(np.array([1.1, 0, 0])),
            "mount",
            "63 degrees from that of the camera's mount",
        ),
        (-np.eye(3), "odometry", "degrees from that of the odometry"),
    ],
)
def test_a_wrong_up_at_constant_velocity_is_withheld(matrix, reference, words):
    odometry = driven(STEADY) if reference == "odometry" else None
    for damage, is_wrong in ((turned(matrix), True), (turned(np.eye(3)), False)):
        state = synthetic_map(STEADY, felt(STEADY, damage), odometry)
        state.readings.mounts = {0: look((0, 0, 1), 0, -10)} if reference == "mount" else {}
        gauge = settled(state)
        assert (gauge.up is None, words in said(gauge), bool(gauge.doubts)) == (is_wrong,) * 3


@pytest.mark.parametrize("sway", [0, 0.1])
def test_a_camera_may_be_upside_down_if_its_mount_or_its_motion_shows_that(sway):
    truth = sideways(sway=sway, roll_deg=180)
    state = synthetic_map(truth, felt(truth))
    state.readings.mounts = {} if sway else {0: look((0, 0, 1), 0, -10, 180)}
    gauge = settled(state)
    assert not gauge.doubts and gauge.up @ truth.rotations[0][2] > 0.999


@pytest.mark.parametrize(
    "slips",
    [
        [(30, 45, 1.5)],
        [(30, 45, 0.5)],
        [(0, 20, 2)],
        [(30, 70, 1.15)],
        [(15, 85, 1.5)],
        [(10, 20, 3), (50, 70, 1.3)],
    ],
    ids=str,
)
def test_a_slip_is_outlived_where_it_is_clear_which_part_grips(slips):
    assert_outlived(synthetic_map(STEADY, odometry=driven(STEADY, *slips)), STEADY)


LONG_SLIPS = [[(0, 70, 1.5)], [(0, 70, 0.67)], [(20, 100, 1.12)], [(0, 30, 1.5), (65, 100, 1.5)]]


@pytest.mark.parametrize("slips", [*LONG_SLIPS, [(0, 88, 2)]], ids=str)
def test_a_majority_does_not_decide_between_two_scales(slips):
    gauge = settled(synthetic_map(STEADY, odometry=driven(STEADY, *slips)))
    assert not gauge.observable and "wheels slipped" in gauge.why_not_metric
    assert "wheels slipped" in said(gauge)


@pytest.mark.parametrize("slips", LONG_SLIPS, ids=str)
def test_another_sensor_does(slips):
    odometry = driven(SWAYING, *slips)
    assert_outlived(synthetic_map(SWAYING, felt(SWAYING), odometry), SWAYING)
    assert_outlived(synthetic_map(SWAYING, None, odometry, stereo=True, size=1), SWAYING)


@pytest.mark.parametrize("unit", [100, 39.37, 0.03])
def test_a_baseline_in_another_unit_is_doubted(unit):
    gauge = settled(synthetic_map(STEADY, stereo=True, size=unit))
    assert "by stereo" in said(gauge) and "baseline, which must be in metres" in said(gauge)


@pytest.mark.parametrize(
    ("truth", "unit", "words"),
    [
        (STEADY, 100, "nearer than"),
        (STEADY, 39.37, "nearer than"),
        (sideways(sway=0.3), 8, "accel"),
    ],
)
def test_odometry_in_another_unit_gives_no_metres(truth, unit, words):
    gauge = settled(synthetic_map(truth, odometry=driven(truth, size=unit)))
    assert not gauge.observable and words in gauge.why_not_metric
    assert "odometry is in metres" in said(gauge)


def test_a_guessed_unit_is_a_doubt_until_another_sensor_confirms_it():
    assert "a guess" in said(settled(synthetic_map(SWAYING, stereo=True, size=1, guessed=True)))
    state = synthetic_map(SWAYING, felt(SWAYING), stereo=True, size=1, guessed=True)
    assert not settled(state).doubts


def test_a_vast_scene_is_trusted_if_two_sensors_agree():
    state = synthetic_map(STEADY, odometry=driven(STEADY, size=20), stereo=True, size=20)
    assert not settled(state).doubts


@pytest.mark.parametrize(
    ("baseline", "imu", "wheels", "cures"),
    [
        (1.25, True, None, ["baseline"]),
        (0.93, True, None, ["baseline"]),
        (39.37, True, None, ["baseline"]),
        (1.25, True, 1, ["baseline"]),
        (1, True, 1.25, ["wheels"]),
        (None, True, 1.25, ["wheels"]),
        (1.25, False, 1, ["baseline", "wheels"]),
        (1, True, 1, []),
    ],
)
def test_the_sensor_with_the_wrong_metre_is_blamed(baseline, imu, wheels, cures):
    samples, odometry = felt(SWAYING) if imu else None, wheels and driven(SWAYING, size=wheels)
    state = synthetic_map(SWAYING, samples, odometry, bool(baseline), baseline or 0.4)
    advice = " ".join(doubt.cure for doubt in settled(state).doubts)
    assert [word for word in ("baseline", "wheels", "IMU", "without") if word in advice] == cures
    assert size_of(state, SWAYING) == pytest.approx(baseline or 1, rel=0.02)


@pytest.mark.parametrize(
    ("truth", "late_s"),
    [
        (STEADY, 0.05 * (np.arange(101) > 0)),
        (sideways(start_s=1), -0.05),
        (sideways(start_s=5), 0.02),
    ],
    ids=["from the second pair on", "early", "slightly, on a gentle start"],
)
def test_a_late_right_image_is_named(truth, late_s):
    gauge = settled(synthetic_map(truth, felt(truth), stereo=True, size=1, late_s=late_s))
    (doubt,) = gauge.doubts
    assert "images are late" in doubt.cause and "trigger" in doubt.cure


@pytest.mark.parametrize(
    "late_s", [0, 0.001, 0.05 * (np.arange(101) == 50)], ids=["0", "1", "once"]
)
def test_a_harmless_lag_is_no_doubt(late_s):
    truth = sideways(start_s=3)
    assert not settled(synthetic_map(truth, stereo=True, size=1, late_s=late_s)).doubts


def test_only_the_piece_that_has_changed_is_aligned_again(monkeypatch):
    truth, spans, align = sideways(701, speed=0.2, sway=0.1), [], aligner.align
    monkeypatch.setattr(aligner, "align", lambda s, m: spans.append(s.stamps_ns) or align(s, m))
    fusion = Fusion(state := synthetic_map(truth, felt(truth)))
    first = settled(state, fusion)
    assert len(spans) >= 4 and first.observable

    spans.clear()
    vertices = list(state.graph.vertices.values())
    for vertex in vertices:
        vertex.place(Sim3(1.3, exp_rotation(np.ones(3)), np.ones(3)) @ vertex.map_from_camera)
    second = settled(state, fusion)
    assert not spans and second.scale == pytest.approx(1 / 1.3) and np.allclose(second.up, first.up)

    vertices[50].place(Sim3(translation=np.array([0.2, 0, 0])) @ vertices[50].map_from_camera)
    third = settled(state, fusion)
    (stamps,) = spans
    assert stamps[0] < vertices[50].keyframe.stamp_ns < stamps[-1] and "another motion" in said(
        third
    )
