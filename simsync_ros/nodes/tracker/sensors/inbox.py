"""The bounded queue between the camera's callbacks and the tracking thread."""

import threading
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace

from simsync_ros.nodes.common.conversions import NANOSECONDS, stamp_of
from simsync_ros.nodes.tracker.sensors.decoding import AnyImage

_SPARE_PARTNERS = 15  # for those that come faster or sooner than the images


@dataclass(frozen=True)
class Pairing:
    """How an image finds its partner, which is a depth image or the right camera's. In seconds."""

    offset: float  # added to the partners' stamps
    tolerance: float
    wait: float


@dataclass(frozen=True)
class Arrival:
    """An image, and the partner nearest to it in time."""

    image: AnyImage
    arrived_at: float
    partner: AnyImage | None = None
    lag: float = 0.0  # the image's stamp less the partner's, in seconds


class Inbox:
    """Holds messages undecoded, so that a dropped one costs nothing. Safe from any thread."""

    def __init__(
        self, size: int, pairing: Pairing | None, awaits_sensors: Callable[[Arrival], bool]
    ) -> None:
        self.received = 0
        self.dropped = 0
        self._size, self._pairing, self._awaits_sensors = size, pairing, awaits_sensors
        self._lock = threading.Lock()
        self._images: deque[Arrival] = deque(maxlen=size)
        self._partners: deque[AnyImage] = deque(maxlen=size + _SPARE_PARTNERS)

    def __len__(self) -> int:
        return len(self._images)

    def add_image(self, image: AnyImage) -> None:
        """Queue an image, in place of the oldest if need be."""
        with self._lock:
            self.received += 1
            self.dropped += len(self._images) == self._size
            self._images.append(Arrival(image, time.monotonic()))

    def add_partner(self, partner: AnyImage) -> None:
        """Keep a depth or right image for the images around it."""
        with self._lock:
            self._partners.append(partner)

    def take(self) -> Arrival | None:
        """The oldest image, unless what goes with it may still come."""
        with self._lock:
            if not self._images:
                return None
            arrival = self._paired(self._images[0])
            has_room = len(self._images) < self._size or self._size == 1
            if has_room and (self._awaits_partner(arrival) or self._awaits_sensors(arrival)):
                return None
            self._images.popleft()
            return arrival

    def _paired(self, arrival: Arrival) -> Arrival:
        if not self._partners:
            return arrival
        partner = min(self._partners, key=lambda partner: abs(self._lag(arrival, partner)))
        return replace(arrival, partner=partner, lag=self._lag(arrival, partner))

    def _awaits_partner(self, arrival: Arrival) -> bool:
        if not self._pairing or time.monotonic() - arrival.arrived_at >= self._pairing.wait:
            return False
        near_enough = self._pairing.tolerance / 2
        return not self._partners or self._lag(arrival, self._partners[-1]) > near_enough

    def _lag(self, arrival: Arrival, partner: AnyImage) -> float:
        lag_ns = stamp_of(arrival.image.header.stamp) - stamp_of(partner.header.stamp)
        return lag_ns / NANOSECONDS - (self._pairing.offset if self._pairing else 0.0)
