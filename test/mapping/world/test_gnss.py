from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from simsync_ros.geometry import Sim3
from simsync_ros.geometry.axes import BODY_FROM_OPTICAL
from simsync_ros.geometry.earth import ecef_from_enu, to_ecef, to_geodetic
from simsync_ros.io.formats.trajectory import Trajectory
from simsync_ros.mapping.world.drift import bend
from simsync_ros.mapping.world.gnss import fit_earth, track_of
from simsync_ros.vision.sensors import Fix

DATUM, ANTENNA = np.array([-33.9, 151.2, 40.0]), (0.3, -1.0, -1.5)
SOLVER_FROM_ENU = Sim3(0.07, Rotation.from_rotvec([1.0, -0.4, 2.0]).as_matrix(), np.ones(3))
UP = SOLVER_FROM_ENU.rotation[:, 2]


def drive(seconds, speed=10.0, turning=0.02, drift=0.0):
    """At 2 Hz. With `drift`, the heading and the scale creep by so much in each step."""
    steps = np.arange(2 * seconds)
    yaws = 1.5 * np.sin(turning * steps / 2) + drift * steps
    turns = Rotation.from_euler("z", yaws[:, None]).as_matrix()
    positions = np.cumsum(speed / 2 * np.exp(drift * steps)[:, None] * turns[:, :, 0], axis=0)
    return Trajectory(10**12 + steps * 5 * 10**8, turns @ BODY_FROM_OPTICAL.rotation, positions)


def fitted(truth, seen=None, noise=2.0, stated=2.0, jump=slice(0)):
    """The track and its fit, and the true positions in the track's frame."""
    at = truth.take(slice(None, None, 2))
    places = at.positions + at.rotations @ ANTENNA
    places += np.random.default_rng(3).normal(0, noise, places.shape)
    places[jump] += (20, 10, 0)
    places = to_geodetic(ecef_from_enu(DATUM).apply(places))
    pairs = zip(at.stamps_ns.tolist(), places, strict=True)
    fixes = [Fix(stamp, tuple(place), stated, stated, ANTENNA) for stamp, place in pairs]
    seen = seen or truth
    rotations = SOLVER_FROM_ENU.rotation @ seen.rotations
    poses = Trajectory(seen.stamps_ns, rotations, SOLVER_FROM_ENU.apply(seen.positions))
    track = track_of(fixes, [poses])
    true = (ecef_from_enu(track.datum).inverse() @ ecef_from_enu(DATUM)).apply(truth.positions)
    return poses, track, fit_earth(track, UP, 0.05), true


def rms(errors):
    return np.sqrt((errors**2).sum(axis=1).mean())


def test_the_ellipsoid_has_the_published_axes_and_converts_back():
    places = np.array([[0, 90, 0], [90, 0, 0], [49.01, 8.43, 116.0], [-70, -179.9, 3000]])
    assert np.allclose(to_ecef(places)[:2], [[0, 6378137, 0], [0, 0, 6356752.314]], 0, 1e-3)
    assert np.allclose(to_geodetic(to_ecef(places)), places, 0, 1e-7)
    north = ecef_from_enu(DATUM).inverse().apply(to_ecef(DATUM + np.array([1e-4, 0, 2])))
    assert np.allclose(north, (0, 11.09, 2), atol=0.01)


@pytest.mark.parametrize("stated", [2.0, 0.05])
@pytest.mark.parametrize("jump", [slice(0, 1), slice(22, 30)])
def test_fixes_place_a_map_despite_multipath_and_a_boastful_receiver(stated, jump):
    poses, track, fit, true = fitted(drive(40), stated=stated, jump=jump)
    assert abs(np.log(fit.enu_from_solver.scale * SOLVER_FROM_ENU.scale)) < 0.01
    assert rms(bend(track, fit.enu_from_solver, False).trajectory(poses).positions - true) < 1.8


def test_a_straight_road_takes_its_roll_from_up():
    *_, fit, _ = fitted(drive(30, turning=0))
    assert (fit.enu_from_solver.rotation @ UP)[2] > np.cos(np.radians(1.5))


def test_a_way_no_longer_than_the_noise_claims_no_scale():
    assert fitted(drive(600, speed=0.005))[2].scale_deviation > 0.12


def test_fixes_hold_the_drift_of_a_long_drive():
    poses, track, fit, true = fitted(drive(400), drive(400, drift=4e-4), jump=slice(200, 206))
    assert rms(fit.enu_from_solver.apply(poses.positions) - true) > 50
    held = bend(track, fit.enu_from_solver, False)
    assert rms(held.trajectory(poses).positions - true) < 1.5
    next_day = replace(poses, stamps_ns=poses.stamps_ns + 86400 * 10**9)
    assert rms(held.trajectory(next_day).positions - true) < 1.5
    assert rms(held.points(poses.positions) - true) < 1.5
