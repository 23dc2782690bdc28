"""Building keyframes on a thread of their own, which gives way to tracking."""

import time
from collections.abc import Callable

from simsync_ros.config import Config
from simsync_ros.nodes.common.worker import Worker
from simsync_ros.vision.builder import KeyframeBuilder
from simsync_ros.vision.records import NO_KEYFRAME, Keyframe, KeyframeCandidate

_NICENESS = 5
_TOLERATED_WAIT_SECONDS, _REST_FACTOR = 1.0, 2  # of a keyframe for a core, and of the network


class Building:
    """`dropped` counts the images that tracking has had no time for."""

    def __init__(self, config: Config, dropped: Callable[[], int]) -> None:
        self.worker = Worker("building", niceness=_NICENESS)
        self._builder, self._dropped = KeyframeBuilder(config), dropped
        self._newest = NO_KEYFRAME
        self._network_rests_until = 0.0

    def submit(self, candidate: KeyframeCandidate, then: Callable[[Keyframe], None]) -> None:
        """Queue a candidate. `then` runs on the building thread."""
        self._newest = candidate.id
        self.worker.submit(lambda: then(self._build(candidate)))

    def _build(self, candidate: KeyframeCandidate) -> Keyframe:
        """The network gives way to newer keyframes, and rests when images and it lacked a core."""
        start, cpu, dropped = time.monotonic(), time.thread_time(), self._dropped()
        hurried = candidate.id != self._newest or start < self._network_rests_until
        # A segment's first keyframe sets its unit of length, so that one gets the network.
        hurried &= candidate.parent != NO_KEYFRAME
        keyframe = self._builder.build(candidate, hurried)
        if not hurried and self._dropped() > dropped:
            end = time.monotonic()
            waited = end - start - (time.thread_time() - cpu)
            self._network_rests_until = end + _REST_FACTOR * (waited - _TOLERATED_WAIT_SECONDS)
        return keyframe
