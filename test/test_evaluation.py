import numpy as np
import pytest
from evo.core import metrics, sync
from evo.tools.file_interface import read_tum_trajectory_file
from scipy.spatial.transform import Rotation

from simsync_ros.errors import InputError
from simsync_ros.evaluation import evaluate, evaluate_median_scale
from simsync_ros.geometry import Sim3
from simsync_ros.io.formats.trajectory import Trajectory, read_trajectory, write_trajectory

ELSEWHERE = Sim3(0.4, Rotation.from_rotvec([0.3, -1, 2]).as_matrix(), np.array([5.0, 6, 7]))


def moved(trajectory, transform=ELSEWHERE):
    rotations = transform.rotation @ trajectory.rotations
    return Trajectory(trajectory.stamps_ns, rotations, transform.apply(trajectory.positions))


def walk(period, noise, seed):
    rng = np.random.default_rng(seed)
    seconds = np.arange(0, 6, period)
    seconds += rng.uniform(0, period / 2, len(seconds))
    curve = np.sin(np.outer(seconds, (1, 0.7, 1.9)))
    turns, positions = curve + rng.normal(0, noise, (2, *curve.shape))
    stamps = np.rint(1e6 * (1000 + seconds)).astype(np.int64) * 1000
    return Trajectory(stamps, Rotation.from_rotvec(turns).as_matrix(), positions)


def level(positions):
    count = len(positions)
    rotations = np.tile(np.eye(3), (count, 1, 1))
    return Trajectory(10**9 * np.arange(count), rotations, np.array(positions, dtype=float))


def check_against_evo(estimate_file, truth_file, with_scale):
    files = (read_tum_trajectory_file(path) for path in (truth_file, estimate_file))
    truth, estimate = sync.associate_trajectories(*files)
    estimate.align(truth, correct_scale=with_scale)
    relation, expected = metrics.PoseRelation, []
    for metric in (
        metrics.APE(relation.translation_part),
        metrics.RPE(relation.translation_part),
        metrics.RPE(relation.rotation_angle_deg),
    ):
        metric.process_data((truth, estimate))
        expected.append(metric.get_statistic(metrics.StatisticsType.rmse))
    errors = evaluate(read_trajectory(estimate_file), read_trajectory(truth_file), with_scale)
    assert len(errors.distances) == truth.num_poses
    found = [errors.ate, errors.rpe_translation, errors.rpe_rotation_deg]
    assert found == pytest.approx(expected, rel=1e-6)
    return errors


@pytest.mark.parametrize("with_scale", [False, True])
@pytest.mark.parametrize("truth_every", [1, 6])
def test_errors_are_evos_where_the_stamps_coincide(tmp_path, with_scale, truth_every):
    write_trajectory(tmp_path / "estimate", moved(walk(0.033, 0.02, 1)))
    write_trajectory(tmp_path / "truth", walk(0.033, 0, 1).take(slice(0, None, truth_every)))
    check_against_evo(tmp_path / "estimate", tmp_path / "truth", with_scale)


def test_orb_slam_has_its_known_error_on_fr1_xyz(shared, fr1_xyz):
    estimate = read_trajectory(shared("data/trajectories/fr1_xyz_orbslam_mono_keyframes.txt"))
    errors = evaluate(estimate, read_trajectory(fr1_xyz / "groundtruth.txt"), with_scale=True)
    assert errors.scored == len(estimate)
    assert errors.ate == pytest.approx(0.0092, abs=3e-4)  # evo's, which takes the nearest pose


def circling(seconds):
    """At 1 m/s on a circle of 1 m, looking ahead."""
    positions = np.stack([np.cos(seconds), np.sin(seconds), 0 * seconds], axis=1)
    turns = Rotation.from_rotvec(np.outer(seconds, (0, 0, 1))).as_matrix()
    return Trajectory(np.rint(1e9 * (1000 + seconds)).astype(np.int64), turns, positions)


@pytest.mark.parametrize("rate", [10, 29, 30, 200])
def test_ground_truth_is_interpolated_at_every_pose(rate):
    estimate, truth = circling(np.arange(1, 181) / 30), circling(np.arange(-0.016, 7, 1 / rate))
    errors = evaluate(moved(estimate), truth, with_scale=True)
    assert errors.scored == errors.poses == 180
    assert errors.ate < 1 / rate**2 / 8  # the sagitta of one step
    assert errors.rpe_rotation_deg < 1e-4


def test_a_missing_sample_is_bridged_and_a_hole_is_not():
    seconds = np.delete(np.arange(-0.5, 181) / 30, [20, *range(100, 106)])
    errors = evaluate(circling(np.arange(180) / 30), circling(seconds), with_scale=False)
    assert (errors.scored, errors.poses) == (173, 180) and errors.ate < 1e-3


def test_sparse_ground_truth_is_not_interpolated():
    errors = evaluate(circling(np.arange(300) / 30), circling(np.arange(10) + 0.016), False)
    assert (errors.scored, errors.poses) == (10, 300)
    assert errors.ate < 1e-3  # a chord of one second is 12 cm from the circle


def test_the_papers_protocol_anchors_the_first_pose_and_takes_the_median_scale():
    truth = level([(0, 0, 0), (2, 0, 0), (0, 6, 0)])
    estimate = moved(level([(0, 0, 0), (1, 0, 0), (0, 3, 1.5)]))
    errors = evaluate_median_scale(estimate, truth)
    np.testing.assert_allclose(errors.distances, [0, 0, 3], atol=1e-12)
    assert errors.ate == pytest.approx(np.sqrt(3))


def test_a_straight_line_can_be_compared():
    truth = level([(x, 0, 0) for x in range(4)])
    estimate = level([(0, 1, 0), (1, -1, 0), (2, -1, 0), (3, 1, 0)])
    rigid = evaluate(moved(estimate, ELSEWHERE.rigid()), truth, with_scale=False)
    assert rigid.ate == pytest.approx(1)
    exact = evaluate(moved(truth), truth, with_scale=True)
    assert exact.ate == pytest.approx(0, abs=1e-8)
    np.testing.assert_allclose(exact.truth_from_estimate.rotation, ELSEWHERE.rotation.T, atol=1e-5)


def test_standing_still_does_not_score_zero_by_shrinking():
    with pytest.raises(InputError, match="does not move"):
        evaluate(level(np.eye(3)), level([(0.1, 0.2, 0.3)] * 3), with_scale=True)


def test_another_clock_is_named():
    with pytest.raises(InputError, match=r"estimate spans 1000\..*ground truth 0\.0"):
        evaluate(walk(0.1, 0, 0), level(np.eye(3)), with_scale=True)


def test_kittis_drift_is_the_error_for_each_metre_of_long_segments():
    count = 301  # a metre apart
    stamps, level = np.arange(count) * 10**8, np.tile(np.eye(3), (count, 1, 1))
    ahead = np.outer(np.arange(count), (0, 0, 1.0))
    rolling = Rotation.from_rotvec(0.01 * ahead, degrees=True).as_matrix()
    truth, estimate = Trajectory(stamps, level, ahead), Trajectory(stamps, rolling, 1.02 * ahead)
    drift = evaluate(estimate, truth, with_scale=False).drift
    # As in KITTI's kit, a segment ends at the first pose past its length: 20 of 101 m, 10 of 201.
    overshoot = (20 * 1.01 + 10 * 1.005) / 30
    assert drift.translation_percent == pytest.approx(2 * overshoot)
    assert drift.rotation_deg_per_m == pytest.approx(0.01 * overshoot)
    assert evaluate(estimate, truth, with_scale=True).drift.translation_percent < 1e-6
    assert evaluate(estimate.take(np.arange(101)), truth, with_scale=False).drift is None
