"""A recording's times on the host's clock, so that each message leaves when its sensor's would."""

import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import chain, pairwise

from simsync_ros.io.text.tables import NANOSECONDS
from simsync_ros.vision.records import Frame
from simsync_ros.vision.sensors import ImuSamples

_POLL_SECONDS = 0.1


class Pace:
    """Plays at `rate` times the recorded speed. Once `is_over`, nothing waits."""

    def __init__(self, rate: float, is_over: Callable[[], object]) -> None:
        self._rate, self._is_over = rate, is_over
        self._zero: tuple[int, float] | None = None

    def wait_for(self, stamp_ns: int) -> None:
        """Sleep until a stamp is due. The first that is asked for is due at once."""
        zero_ns, start = self._zero = self._zero or (stamp_ns, time.monotonic())
        due = start + (stamp_ns - zero_ns) / NANOSECONDS / self._rate
        while (early := due - time.monotonic()) > 0 and not self._is_over():
            time.sleep(min(early, _POLL_SECONDS))

    def frames(
        self, frames: Iterable[Frame], queue_imu: Callable[[ImuSamples], None]
    ) -> Iterator[Frame]:
        """Each frame when it is due, without its IMU readings.

        Those are queued a frame early, so that decoding an image does not hold them up.
        """
        for frame, following in pairwise(chain([None], frames, [None])):
            if following and (imu := following.imu):
                if frame is None:
                    self.wait_for(min(following.stamp_ns, int(imu.stamps_ns[0])))
                queue_imu(imu)
            if frame:
                self.wait_for(frame.stamp_ns)
                yield replace(frame, imu=None)
