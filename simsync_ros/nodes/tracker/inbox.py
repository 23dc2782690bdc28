"""The bounded queue between the camera's callbacks and the tracking thread."""

import threading
import time
from collections import deque
from dataclasses import dataclass

from simsync_ros.nodes.common.conversions import NANOSECONDS, stamp_of
from simsync_ros.nodes.common.input_settings import InputSettings
from simsync_ros.nodes.tracker.decoding import AnyImage

_SPARE_DEPTHS = 15  # for depth that comes faster or sooner than colour


@dataclass(frozen=True)
class Arrival:
    """An image, and the depth image nearest to it in time."""

    image: AnyImage
    arrived_at: float
    depth: AnyImage | None = None
    depth_lag: float = 0.0  # the image's stamp less the depth's, in seconds


class Inbox:
    """Holds messages undecoded, so that a dropped one costs nothing. Safe from any thread."""

    def __init__(self, settings: InputSettings, with_depth: bool) -> None:
        self.received = 0
        self.dropped = 0
        self._settings = settings
        self._with_depth = with_depth
        self._lock = threading.Lock()
        self._images: deque[Arrival] = deque(maxlen=settings.queue)
        self._depths: deque[AnyImage] = deque(maxlen=settings.queue + _SPARE_DEPTHS)

    def __len__(self) -> int:
        return len(self._images)

    def add_image(self, image: AnyImage) -> None:
        """Queue an image, in place of the oldest if need be."""
        with self._lock:
            self.received += 1
            self.dropped += self._is_full()
            self._images.append(Arrival(image, time.monotonic()))

    def add_depth(self, depth: AnyImage) -> None:
        """Keep a depth image for the images around it."""
        with self._lock:
            self._depths.append(depth)

    def take(self) -> Arrival | None:
        """The oldest image, unless its depth may still come."""
        with self._lock:
            if not self._images or self._awaits_depth(self._images[0]):
                return None
            arrival = self._images.popleft()
            if not self._depths:
                return arrival
            depth = min(self._depths, key=lambda depth: abs(self._lag(arrival, depth)))
            return Arrival(arrival.image, arrival.arrived_at, depth, self._lag(arrival, depth))

    def _awaits_depth(self, arrival: Arrival) -> bool:
        if not self._with_depth or (self._is_full() and self._settings.queue > 1):
            return False
        if time.monotonic() - arrival.arrived_at >= self._settings.depth_wait:
            return False
        near_enough = self._settings.depth_tolerance / 2
        return not self._depths or self._lag(arrival, self._depths[-1]) > near_enough

    def _is_full(self) -> bool:
        return len(self._images) == self._images.maxlen

    def _lag(self, arrival: Arrival, depth: AnyImage) -> float:
        lag_ns = stamp_of(arrival.image.header.stamp) - stamp_of(depth.header.stamp)
        return lag_ns / NANOSECONDS - self._settings.depth_offset
