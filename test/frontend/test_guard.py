"""Holding the pose back after an alignment that may be chance."""

from types import SimpleNamespace

import numpy as np
import pytest

from simsync_ros.frontend.guard import PlaceGuard
from simsync_ros.frontend.tracker import Tracking
from simsync_ros.vision.records import Correction, TrackingState


def holds(guard, inliers, keyframe=None, has_imu=False):
    candidate = keyframe and SimpleNamespace(id=keyframe, stamp_ns=0)
    pixels = np.zeros((inliers, 2))
    tracking = Tracking(TrackingState.TRACKING, candidate=candidate, inlier_pixels=pixels)
    return bool(guard.check(tracking, 0, has_imu))


def test_a_keyframe_of_collapsed_inliers_needs_the_mappers_answer():
    guard = PlaceGuard()
    assert [holds(guard, 300), holds(guard, 20, keyframe=5), holds(guard, 300)] == [0, 1, 1]
    guard.hear(Correction(4, (), True))
    assert holds(guard, 300)
    guard.hear(Correction(5, (), True))
    assert not holds(guard, 20)


@pytest.mark.parametrize(
    ("counts", "has_imu", "expected"),
    [([300, 20, 280], False, [0, 1, 0]), ([300, 20], True, [0, 0]), ([90, 40, 15], False, [0] * 3)],
    ids=["one poor image", "an IMU", "a wall that comes nearer"],
)
def test_what_does_not_wait_for_the_mapper(counts, has_imu, expected):
    guard = PlaceGuard()
    assert [holds(guard, count, has_imu=has_imu) for count in counts] == expected
