from dataclasses import replace

import numpy as np
import pytest

from simsync_ros.errors import InputError
from simsync_ros.io.formats.bal import read_bal
from simsync_ros.offline import bal
from simsync_ros.offline.bal_refinement import refine, reprojection_rms
from simsync_ros.sim.bundles import simulate_bundle
from simsync_ros.sim.graphs import pose_errors
from simsync_ros.sync import synchronize


def test_lifting_undoes_the_lens_and_skips_points_behind_the_camera():
    bundle = simulate_bundle(pixel_noise=0)
    assert bal.lift(bundle)[0] == pytest.approx(bundle.in_cameras())
    bundle.points[3] = [0, 0, -100]
    behind = bundle.in_cameras()[:, 2] <= 0
    assert behind.any()
    assert np.isinf(bal.lift(bundle)[1]).tolist() == behind.tolist()


def test_teaser_recovers_the_cameras_that_outliers_would_spoil():
    bundle = simulate_bundle(6, 100, outlier_rate=0.3)
    matches, truth = bal.lifted_problem(bundle), bal.file_poses(bundle)
    result = synchronize(bal.filter_by_teaser(matches))
    assert result.certificate.certified
    assert pose_errors(result.solution, truth).rotation_deg < 0.2
    assert pose_errors(synchronize(matches).solution, truth).rotation_deg > 2


def test_a_camera_without_shared_points_is_named():
    bundle = simulate_bundle(4, 30)
    with pytest.raises(InputError, match="camera 3 shares too few points"):
        bal.lifted_problem(replace(bundle, camera_of=np.minimum(bundle.camera_of, 2)))


def test_refinement_recovers_exact_data_from_wrong_points_and_lenses():
    truth = simulate_bundle(6, 60, pixel_noise=0)
    noise = 0.05 * np.random.default_rng(0).normal(size=truth.points.shape)
    start = replace(truth, points=truth.points + noise, intrinsics=truth.intrinsics * [1.02, 0, 0])
    refined = refine(start, 25)
    assert reprojection_rms(refined) < 1e-6
    assert refined.intrinsics == pytest.approx(truth.intrinsics, abs=1e-3)


def test_all_49_ladybug_cameras_are_certified_near_the_files_own(shared):
    bundle = read_bal(shared("data/bal/problem-49-7776-pre.txt.bz2"))
    result = synchronize(bal.filter_by_teaser(bal.lifted_problem(bundle)))
    assert result.certificate.certified
    assert len(result.solution.scales) == 49
    errors = pose_errors(result.solution, bal.file_poses(bundle))
    assert errors.rotation_deg < 0.5
    assert errors.translation < 0.05
    assert reprojection_rms(refine(bal.reconstruct(bundle, result.solution), 6)) < 1
