"""The topic that says whether the pose may be used, which goes on when the images stop."""

import threading
import time

from simsync_ros import msg
from simsync_ros.frontend.integrity import Integrity
from simsync_ros.nodes.common import topics
from simsync_ros.nodes.common.conversions import header
from simsync_ros.nodes.common.runtime import SimsyncNode

_WATCH_SECONDS = 0.09  # two of these are the longest silence
_STALE_SECONDS, _STALE_INTERVALS = 0.3, 2.0  # a pose is too old after the longer of these
_LONGEST_INTERVAL_SECONDS = 0.5
_SMOOTHING = 0.2


class IntegrityOutput:
    """Safe from any thread. A timer speaks for a tracking thread that has nothing to say."""

    def __init__(self, node: SimsyncNode) -> None:
        self._frame, self._lock = node.settings.frames.map, threading.Lock()
        self._integrity = Integrity(False, reason="no image has come")
        self._stamp_ns, self._metric = 0, False
        self._image_at = self._sent_at = self._interval = 0.0
        self._publisher = topics.INTEGRITY.publisher(node)
        node.every(_WATCH_SECONDS, self._watch)

    @property
    def latest(self) -> Integrity:
        """What was last said."""
        return self._integrity

    def publish(self, stamp_ns: int, integrity: Integrity, metric: bool) -> None:
        """Give the verdict on an image."""
        with self._lock:
            now = time.monotonic()
            interval = min(now - self._image_at, _LONGEST_INTERVAL_SECONDS)
            self._interval += _SMOOTHING * (interval - self._interval)
            self._stamp_ns, self._metric, self._image_at = stamp_ns, metric, now
            self._send(integrity)

    def withdraw(self, reason: str) -> None:
        """Say that the last pose no longer holds."""
        with self._lock:
            self._send(Integrity(False, reason=reason))

    def _watch(self) -> None:
        with self._lock:
            now, integrity = time.monotonic(), self._integrity
            is_stale = now - self._image_at > max(_STALE_SECONDS, _STALE_INTERVALS * self._interval)
            if integrity.usable and is_stale:
                self._send(Integrity(False, reason="the images have stopped"))
            elif now - self._sent_at > _WATCH_SECONDS:
                self._send(integrity)

    def _send(self, integrity: Integrity) -> None:
        self._integrity, self._sent_at = integrity, time.monotonic()
        if self._publisher.get_subscription_count():
            of = header(self._stamp_ns, self._frame)
            self._publisher.publish(
                msg.Integrity(header=of, metric=self._metric, **vars(integrity))
            )
