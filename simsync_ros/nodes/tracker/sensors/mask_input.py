"""A segmenter's masks, each for the image with the same stamp."""

import time
from collections import deque
from collections.abc import Callable

from simsync_ros.arrays import Array
from simsync_ros.errors import InputError
from simsync_ros.geometry import Camera
from simsync_ros.io.sensors.rig import SAME_STAMP_NS, fit_mask, not_black
from simsync_ros.nodes.common import sensor_topics
from simsync_ros.nodes.common.conversions import stamp_of
from simsync_ros.nodes.common.health import Health
from simsync_ros.nodes.common.runtime import SimsyncNode
from simsync_ros.nodes.tracker.sensors.decoding import AnyImage, color_from
from simsync_ros.nodes.tracker.sensors.inbox import MOST_HELD, Arrival
from simsync_ros.nodes.tracker.sensors.listener import Listener

_SPARE = 15  # masks that are kept beyond the queue of images


class MaskInput:
    """Images wait for their masks only while somebody publishes some."""

    def __init__(self, node: SimsyncNode, health: Health, wake: Callable[[], None]) -> None:
        self._node, self._settings, self._health = node, node.settings.input, health
        self._wake = wake
        self._masks: deque[AnyImage] = deque(maxlen=self._settings.queue + MOST_HELD + _SPARE)
        self._is_offered = False
        self._unpaired_since: float | None = None
        topic, reliability = sensor_topics.MASK, self._settings.reliability
        self._listener = Listener(node, topic, self._on_mask, reliability)

    def watch(self) -> None:
        """Follow the publishers as they come and go."""
        self._listener.adapt()
        self._is_offered = self._node.count_publishers(self._listener.name) > 0

    def awaits(self, arrival: Arrival) -> bool:
        """Whether an image's mask may still come in time."""
        waited = time.monotonic() - arrival.arrived_at
        if not self._is_offered or waited >= self._settings.mask_wait:
            return False
        return all(lag > SAME_STAMP_NS for lag, _ in self._lags_ns(arrival)[-1:])

    def develop(self, arrival: Arrival, camera: Camera) -> Array | None:
        """An image's mask at its size, or None if it has none that is usable."""
        for lag, message in self._lags_ns(arrival):
            if abs(lag) <= SAME_STAMP_NS:
                self._unpaired_since = None
                try:
                    return fit_mask(not_black(color_from(message)), camera)
                except InputError as error:
                    self._health.error("mask", f"a mask was refused: {error}")
                    return None
        self._unpaired_since = self._unpaired_since or arrival.arrived_at
        if not self._is_offered:
            self._unpaired_since = None
        elif arrival.arrived_at - self._unpaired_since > self._settings.timeout:
            self._health.warn(
                "mask",
                f"the images find no mask on {self._listener.name}; give each mask its image's "
                "stamp, or raise input.mask_wait and input.queue if masks are slow to arrive",
            )
        return None

    def _lags_ns(self, arrival: Arrival) -> list[tuple[int, AnyImage]]:
        stamp_ns = stamp_of(arrival.image.header.stamp)
        return [(stamp_ns - stamp_of(mask.header.stamp), mask) for mask in self._masks.copy()]

    def _on_mask(self, message: AnyImage) -> None:
        self._masks.append(message)
        self._is_offered = True
        self._wake()
