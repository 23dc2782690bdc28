"""The estimator on simulated steps and readings, with no images."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from rigs import IMU, INERTIAL_RIG, MOUNT, WHEELED_RIG

from simsync_ros.frontend.estimator import state as layout
from simsync_ros.frontend.estimator.estimator import Estimator
from simsync_ros.frontend.estimator.extrapolation import Extrapolator
from simsync_ros.frontend.estimator.measurements import ImageStep
from simsync_ros.frontend.estimator.propagation import Inertial
from simsync_ros.frontend.estimator.state import State, exp, log
from simsync_ros.frontend.odometry import OdometryFrame
from simsync_ros.geometry import Sim3
from simsync_ros.io.formats.trajectory import Trajectory
from simsync_ros.sim.room import look
from simsync_ros.sim.room.sensors import Wheels, imu_samples
from simsync_ros.vision.records import Frame
from simsync_ros.vision.sensors import ImuSamples, Rig

RATE, PERIOD_NS = 20, 50_000_000
DEPTH, JITTER = 3.0, np.repeat([5e-4, 2e-4], 3)
PLAIN = Rig(INERTIAL_RIG.camera)


def flight(t):
    position = np.array([0.8 * t, 0, 1.5]) + 0.25 * np.sin(t * np.array([1.3, 2.1, 1.7]))
    return look(position, 25 * np.sin(0.9 * t), -15 + 6 * np.sin(1.4 * t))


def take_off(t):
    return flight(max(t - 1.5, 0) ** 3 / (1 + max(t - 1.5, 0) ** 2))


def cruise(t):
    return look((0.8 * t, 0, 1.5), 0, -15)


def size(vectors):
    return np.linalg.norm(vectors, axis=-1)


@dataclass
class Trial:
    estimator: Estimator
    poses: list
    motions: list
    samples: ImuSamples

    @property
    def first(self):
        return next(k for k, motion in enumerate(self.motions) if motion)

    def step_errors(self, start, end):
        """Of the way from one frame to another, in the first one's axes."""
        ours = self.motions[start].pose.inverse() @ self.motions[end].pose
        return size(ours.translation - (self.poses[start].inverse() @ self.poses[end]).translation)

    def tilt_deg(self, k):
        return np.degrees(np.arccos(self.motions[k].pose.rotation[2] @ self.poses[k].rotation[2]))

    def speed_error(self, k):
        true = (self.poses[k + 1].translation - self.poses[k - 1].translation) * RATE / 2
        return size(self.motions[k].twist[:3] - true @ self.poses[k].rotation)


def fly(
    path, seconds, rig, unit=None, dark=(), wheels=None, damage=None, watch=None, seed=0, leap=0
):
    """`unit` is the map's in metres, if the estimator is not to know it. Twice a second the
    images' pose shifts by about `leap` metres, as at a change of keyframe."""
    poses, rng = [path(k / RATE) for k in range(seconds * RATE)], np.random.default_rng(seed)
    stamps = 10**9 + PERIOD_NS * np.arange(len(poses))
    columns = (np.array([getattr(p, name) for p in poses]) for name in ("rotation", "translation"))
    samples = imu_samples(Trajectory(stamps, *columns), IMU, seed=seed)
    samples = damage(samples) if damage else samples
    odometry = wheels.odometry([p @ MOUNT.inverse() for p in poses]) if wheels else None
    trial = Trial(Estimator(rig, metric_map=unit is None), poses, [], samples)
    estimator, taken, last, unit = trial.estimator, 0, None, unit or 1.0
    for k, (stamp_ns, pose) in enumerate(zip(stamps.tolist(), poses, strict=True)):
        end = np.searchsorted(samples.stamps_ns, stamp_ns) + 1
        imu, taken = ImuSamples(*(column[taken:end] for column in vars(samples).values())), end
        estimator.propagate(Frame(stamp_ns, None, imu=imu, odom_from_base=odometry and odometry[k]))
        noise = JITTER * rng.standard_normal(6)
        seen = pose @ Sim3(1.0, exp(noise[3:]), noise[:3])
        if k in dark:
            estimator.coast()
        elif last is None:
            estimator.start_segment(DEPTH / unit)
        else:
            step, spread = last.inverse() @ seen, JITTER / np.repeat([unit, 1], 3)
            shift = leap * rng.standard_normal(3) if leap and k % 10 == 0 else 0
            step = replace(step, translation=(step.translation + shift) / unit)
            estimator.update(ImageStep(step, np.diag(spread**2), DEPTH / unit))
        last = last if k in dark else seen
        if watch:
            watch(k, estimator)
        trial.motions.append(estimator.motion)
    return trial


def test_at_rest_it_is_level_within_a_second_and_takes_off_in_metres():
    trial = fly(take_off, 7, INERTIAL_RIG, unit=7.0)
    assert trial.first < RATE and all(trial.motions[trial.first :])
    assert all(motion.metric for motion in trial.motions[trial.first :])
    assert max(map(trial.tilt_deg, range(trial.first, 140))) < 1
    assert trial.step_errors(trial.first, 139) < 0.1
    assert trial.estimator.scale == pytest.approx(7.0, rel=0.03)


@pytest.mark.parametrize("unit", [None, 0.2, 30.0], ids=["metric", "small", "large"])
def test_in_motion_it_starts_within_three_seconds(unit):
    trial = fly(flight, 6, INERTIAL_RIG, unit)
    assert trial.first < 3 * RATE and max(map(trial.tilt_deg, range(3 * RATE, 120))) < 1
    assert np.mean([trial.speed_error(k) for k in range(3 * RATE, 119)]) < 0.03


@pytest.mark.parametrize("seed", range(4))
def test_a_gentle_flight_gets_its_scale_though_the_errors_of_the_images_add_up(seed):
    def gentle(t):
        return look(
            np.array([0.4 * t, 0, 1.5]) + 0.04 * np.sin(t * np.array([1.3, 2.1, 1.7])), 0, -15
        )

    scales = []
    fly(
        gentle,
        6,
        INERTIAL_RIG,
        7.0,
        watch=lambda _, e: scales.append(e.scale),
        seed=seed,
        leap=0.003,
    )
    known = [scale for scale in scales if scale]
    assert len(known) > RATE and all(scale == pytest.approx(7.0, rel=0.2) for scale in known)


def test_at_constant_velocity_it_makes_up_no_length_until_the_map_gives_one():
    trial = fly(cruise, 9, INERTIAL_RIG, unit=4.0)
    assert not any(trial.motions) and "speed changes" in trial.estimator.why_silent
    trial = fly(cruise, 4, INERTIAL_RIG, 1.0, watch=lambda k, e: k == 30 and e.trust_unit())
    assert trial.first > 30 and trial.speed_error(78) < 0.08


def test_a_known_scale_does_not_shrink_while_nothing_accelerates():
    def path(t):
        return look((0.8 * t + 0.4 * np.sin(2 * t) * np.exp(-((t / 3) ** 4)), 0, 1.5), 0, -15)

    assert fly(path, 20, INERTIAL_RIG, unit=2.0).estimator.scale == pytest.approx(2.0, rel=0.08)


def test_it_coasts_through_darkness_with_a_growing_covariance_and_comes_back_without_a_jump():
    trial = fly(flight, 8, INERTIAL_RIG, unit=2.0, dark=range(100, 130))
    spreads = [np.trace(motion.twist_covariance[:3, :3]) for motion in trial.motions[100:130]]
    assert spreads[-1] > 2 * spreads[0] and trial.step_errors(99, 129) < 0.2
    assert max(trial.step_errors(k, k + 1) for k in range(99, 150)) < 0.01


def test_it_gives_up_after_a_long_darkness_says_so_and_starts_again():
    reasons = []
    trial = fly(
        flight,
        14,
        INERTIAL_RIG,
        dark=range(60, 220),
        watch=lambda k, e: reasons.append(e.why_silent),
    )
    assert trial.motions[80] and not trial.motions[219] and "too long" in reasons[219]
    assert trial.motions[-1] and trial.tilt_deg(279) < 1


def test_a_blow_to_the_accelerometer_does_not_pull_the_pose_from_the_images():
    def bump(samples):
        samples.accelerations[820, 2] += 150
        return samples

    trial = fly(flight, 7, INERTIAL_RIG, damage=bump)
    assert trial.step_errors(70, 139) < 0.12 and trial.speed_error(100) < 0.05


def negated(samples):
    return replace(samples, accelerations=-samples.accelerations)


def turned_aside(samples):
    turn = exp(np.array([0, 0, np.pi / 2]))
    return ImuSamples(samples.stamps_ns, samples.rates @ turn, samples.accelerations @ turn)


@pytest.mark.parametrize(("damage", "words"), [(negated, "its sign"), (turned_aside, "its mount")])
def test_one_camera_takes_no_metres_from_an_imu_that_contradicts_it(damage, words):
    trial = fly(take_off, 4, INERTIAL_RIG, unit=3.0, damage=damage)
    assert not any(trial.motions[50:]) and words in trial.estimator.why_silent


def test_a_rig_with_metres_of_its_own_goes_on_without_such_an_imu():
    trial = fly(flight, 4, INERTIAL_RIG, damage=turned_aside)
    assert "its mount" in trial.estimator.imu_fault and trial.step_errors(40, 79) < 0.02


def test_a_late_imu_is_no_fault_and_its_delay_is_estimated():
    def swung(t):
        return flight(t) @ Sim3(1.0, exp(0.2 * np.sin(t * np.array([5.0, 7, 4]))))

    trial = fly(
        swung, 6, INERTIAL_RIG, damage=lambda s: replace(s, stamps_ns=s.stamps_ns + 15 * 10**6)
    )
    assert not trial.estimator.imu_fault and trial.estimator.state.delay == pytest.approx(
        0.015, abs=0.004
    )


def test_odometry_stays_continuous_when_the_map_changes_its_unit():
    trial = fly(flight, 6, INERTIAL_RIG, unit=2.0)
    before = trial.estimator.motion
    trial.estimator.rescale(5.0, 0.0)
    after = trial.estimator.motion
    assert np.array_equal(after.pose.translation, before.pose.translation)
    assert trial.estimator.scale == pytest.approx(2.0 / 5, rel=0.03)


@pytest.mark.parametrize("unit", [None, 5.0], ids=["metric", "one camera"])
def test_wheels_that_slip_are_left_out_and_carry_the_pose_in_the_dark(unit):
    def drive(t):
        return (
            look((0.5 * t, 0.3 * np.sin(t), 0), 15 * np.sin(t))
            @ look((0, 0, 0), 0).inverse()
            @ MOUNT
        )

    trial = fly(drive, 8, WHEELED_RIG, unit, range(100, 130), Wheels(slip=range(60, 75)))
    assert all(motion.metric for motion in trial.motions)
    assert trial.step_errors(55, 80) < 0.04 and trial.step_errors(0, 159) < 0.15
    assert max(trial.step_errors(k, k + 1) for k in range(99, 150)) < 0.01


def test_a_driver_that_doubts_its_wheels_widens_the_covariance_in_the_dark():
    def spread(noise):
        estimator = Estimator(WHEELED_RIG, metric_map=True)
        for k in range(21):
            pose = Sim3(translation=np.array([0.02 * k, 0, 0]))
            estimator.propagate(
                Frame(k * PERIOD_NS, None, odom_from_base=pose, odometry_noise=noise)
            )
            estimator.coast() if k else estimator.start_segment(DEPTH)
        return np.sqrt(estimator.motion.covariance[2, 2])

    # Twenty steps of 0.05 s, each off by 0.5 m/s, add up to 11 cm.
    assert 0.1 < spread((0.5, 0.01)) < 0.15 and spread(None) < 0.04


def test_the_pose_covariance_holds_the_drift_that_builds_up():
    trial = fly(flight, 5, PLAIN)
    spreads = [np.trace(motion.covariance[:3, :3]) for motion in trial.motions[20::20]]
    assert spreads == sorted(spreads) and spreads[-1] > 3 * spreads[0]
    assert trial.step_errors(0, 99) < 3 * np.sqrt(spreads[-1]) < 0.3


def test_readings_carry_the_estimate_on_to_the_next_frame():
    kept = {}

    def keep(k, estimator):
        kept[k] = k == 90 and Extrapolator(estimator.state, estimator.motion)

    trial = fly(flight, 5, INERTIAL_RIG, watch=keep)
    fast, target = kept[90], trial.motions[94]
    for stamp_ns, *reading in zip(*vars(trial.samples).values(), strict=True):
        if stamp_ns <= target.stamp_ns:
            fast.add(int(stamp_ns), np.concatenate(reading))
    assert fast.motion.stamp_ns == target.stamp_ns
    assert size(fast.motion.pose.translation - target.pose.translation) < 0.005
    assert np.allclose(fast.motion.twist, target.twist, atol=0.03)
    assert np.trace(fast.motion.covariance) > np.trace(trial.motions[90].covariance)


def test_odom_is_level_and_starts_at_the_origin_though_the_base_is_tilted():
    trial, odom = fly(take_off, 2, INERTIAL_RIG), OdometryFrame()
    base = odom.follow(trial.motions[trial.first], trial.estimator.run, level=True)
    assert np.allclose(base.pose.translation, 0) and abs(base.pose.rotation[1, 0]) < 0.01
    assert np.degrees(np.arcsin(base.pose.rotation[2, 0])) == pytest.approx(-15, abs=1)
    again = odom.follow(
        trial.motions[-1].seen_from(look((5, 1, 2), 0) @ look((0, 0, 0), 70).inverse()),
        object(),
        True,
    )
    assert np.allclose(again.pose.translation, base.pose.translation)
    assert np.allclose(again.pose.rotation[:, 0], base.pose.rotation[:, 0], atol=0.03)


def test_the_inertial_jacobian_is_that_of_the_propagation():
    samples = fly(flight, 1, PLAIN).samples
    motion = Inertial(samples, 10**9 + np.array([0, PERIOD_NS]), IMU.noise)

    def propagated(error):
        state = State(
            Sim3(), True, flight(0) @ IMU.camera_from_imu, velocity=np.array([1.0, 0.5, 0])
        )
        state._correct(error)
        state.covariance[:] = np.outer(error, error)
        Inertial(samples, motion.stamps_ns, replace(IMU.noise, gyroscope_walk=0)).propagate(state)
        return state

    plain = propagated(np.zeros(layout.SIZE))
    for column in range(layout.ACCELEROMETER_BIAS.stop):
        moved = propagated(1e-5 * np.eye(layout.SIZE)[column])
        turn = log(moved.body.rotation @ plain.body.rotation.T)
        shift = moved.body.translation - plain.body.translation
        change = np.concatenate([shift, turn, moved.velocity - plain.velocity]) / 1e-5
        assert np.allclose(moved.covariance[:9, :9] / 1e-10, np.outer(change, change), atol=2e-3)
