import numpy as np
import pytest
from rigs import IMU

from simsync_ros.geometry import Sim3
from simsync_ros.mapping.upright import Basis, Upright
from simsync_ros.sim.room import look
from simsync_ros.vision.sensors import ImuSamples, Readings

MOUNT, Z = look((0, 0, 1), 0, -5), (0, 0, 1)


def up_at(pitch_deg):
    return look((0, 0, 1), 0, pitch_deg).rotation[2]


def at_rest(up, gravity=9.81):
    felt = np.tile(gravity * up @ IMU.camera_from_imu.rotation, (5, 1))
    return Readings(IMU, ImuSamples(5 * 10**6 * np.arange(5), np.zeros((5, 3)), felt))


def test_up_from_a_solve_that_began_before_another_camera_took_over_is_ignored():
    (upright := Upright()).follow(0, None, None, Sim3())
    upright.follow(7, MOUNT, None, Sim3())
    upright.level(up_at(-20), 0)
    assert upright.map_from_reference is MOUNT
    upright.level(up_at(-20), 7)
    assert np.allclose(upright.map_from_reference.rotation @ up_at(-20), Z)


@pytest.mark.parametrize("mount", [MOUNT, None])
def test_a_tilted_start_is_levelled_at_once_and_corrected_later(mount):
    (upright := Upright()).follow(0, mount, at_rest(up_at(-30)), Sim3())
    assert np.allclose(upright.map_from_reference.rotation @ up_at(-30), Z)
    upright.level(up_at(-29), 0)
    assert np.allclose(upright.map_from_reference.rotation @ up_at(-29), Z)


@pytest.mark.parametrize(("pitch_deg", "gravity"), [(-60, 9.81), (-30, -9.81), (-30, 1.0)])
def test_readings_that_cannot_be_gravity_leave_the_mount(pitch_deg, gravity):
    (upright := Upright()).follow(0, MOUNT, at_rest(up_at(pitch_deg), gravity), Sim3())
    assert upright.map_from_reference is MOUNT


def test_a_held_frame_follows_neither_a_new_mount_nor_up():
    (upright := Upright()).set(MOUNT, Basis.GRAVITY, held=True)
    upright.follow(3, look((1, 0, 2), 0, 10), None, Sim3())
    upright.level(up_at(-20), 3)
    assert upright.map_from_reference is MOUNT
