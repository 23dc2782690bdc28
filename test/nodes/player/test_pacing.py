"""The order and the times in which the player sends readings and images, on a clock of its own."""

from types import SimpleNamespace

import numpy as np
import pytest

from simsync_ros.nodes.player import pacing
from simsync_ros.vision.records import Frame
from simsync_ros.vision.sensors import ImuSamples

MS = 1_000_000


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=100.0, monotonic=lambda: clock.now)
    clock.sleep = lambda seconds: setattr(clock, "now", clock.now + max(seconds, 1e-9))
    monkeypatch.setattr(pacing, "time", clock)
    return clock


def frame(stamp_ms, first_reading_ms):
    stamps = MS * np.arange(first_reading_ms, stamp_ms + 1, 10)
    return Frame(stamp_ms * MS, None, imu=ImuSamples(stamps, None, None))


def test_readings_are_queued_before_they_are_due_and_images_leave_without_them(clock):
    queued, sent = {}, {}
    frames = [frame(1000, 800), frame(1050, 1010), frame(1100, 1060)]
    pace = pacing.Pace(0.5, lambda: False)
    for one in pace.frames(frames, lambda imu: queued.update({imu.stamps_ns[0] // MS: clock.now})):
        assert one.imu is None
        sent[one.stamp_ns // MS] = clock.now
    assert sent == pytest.approx({1000: 100.4, 1050: 100.5, 1100: 100.6})
    assert queued == pytest.approx({800: 100.0, 1010: 100.0, 1060: 100.4})


def test_an_interrupt_ends_a_long_wait(clock):
    pace = pacing.Pace(1.0, lambda: clock.now > 101)
    pace.wait_for(0)
    pace.wait_for(60_000 * MS)
    assert clock.now < 102
