"""Covariances against the spread of simulated steps."""

import numpy as np
from scipy.spatial.transform import Rotation

from simsync_ros.geometry import Sim3
from simsync_ros.geometry.rotations import exp_rotation
from simsync_ros.nodes.tracker.uncertainty import about_fixed_axes, for_message, in_frame
from simsync_ros.sim.room import look
from simsync_ros.sim.room.floors import on_floor


def test_a_cameras_steps_add_up_to_the_spread_of_the_bases_pose():
    rng, mount, step = (
        np.random.default_rng(0),
        look((0.4, 0.1, 0.9), 20, -15),
        on_floor(0.5, 0, 0.3),
    )
    deviations = np.array([1, 2, 4, 3, 1, 2]) * 1e-3
    truth, covariance, samples = Sim3(), np.zeros((6, 6)), [Sim3()] * 1500
    for _ in range(4):
        truth = truth @ step
        covariance = in_frame(step.inverse(), covariance) + in_frame(mount, np.diag(deviations**2))
        noises = rng.normal(size=(len(samples), 6)) * deviations
        samples = [
            pose @ step @ mount @ Sim3(1.0, exp_rotation(noise[3:]), noise[:3]) @ mount.inverse()
            for pose, noise in zip(samples, noises, strict=True)
        ]
    turns = Rotation.from_matrix([pose.rotation @ truth.rotation.T for pose in samples])
    errors = np.c_[[pose.translation - truth.translation for pose in samples], turns.as_rotvec()]
    whitened = np.linalg.solve(np.linalg.cholesky(about_fixed_axes(truth, covariance)), errors.T)
    assert np.abs(np.cov(whitened) - np.eye(6)).max() < 0.12


def test_lengths_of_unknown_scale_are_to_be_ignored():
    covariance = for_message(np.full((6, 6), 0.5), metric=False).reshape(6, 6)
    assert (covariance.diagonal()[:3] >= 1e6).all() and not covariance[:3, 3:].any()
    assert (covariance[3:, 3:] == 0.5).all()
