"""The bounded queue between the camera's callbacks and the tracking thread."""

import threading
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace

from simsync_ros.nodes.common.conversions import NANOSECONDS, stamp_of
from simsync_ros.nodes.tracker.sensors.decoding import AnyImage

_SPARE_PARTNERS = 15  # for those that come faster or sooner than the images
MOST_HELD = 45  # images beyond the queue's size
_CATCH_UP = 0.5  # by so many the backlog must shrink with each new image, or the oldest is dropped
# A stamp leaps if it is this many times further on than the last step and the time since.
_LEAP = 3
_LEAP_WAIT, _LEAP_WITNESSES = 0.5, 3  # seconds, and images after it, that may contradict it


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
    leapt_from_ns: int | None = None  # the stamp before, if this one is suspiciously far from it
    is_ahead: bool = False  # a later image is stamped between the two


class Inbox:
    """Holds messages undecoded, so that a dropped one costs nothing. Safe from any thread."""

    def __init__(
        self, size: int, pairing: Pairing | None, awaits_sensors: Callable[[Arrival], bool]
    ) -> None:
        self.received = 0
        self.dropped = 0
        self.pairing = pairing
        self._size, self._awaits_sensors = size, awaits_sensors
        self._last: tuple[int, float] | None = None  # the stamp and arrival of the last image
        self._step_ns = 0
        self._lock = threading.Lock()
        self._images: deque[Arrival] = deque()
        self._holding, self._backlog = False, 0.0
        self._partners: deque[AnyImage] = deque(maxlen=size + _SPARE_PARTNERS)

    def __len__(self) -> int:
        return len(self._images)

    @property
    def is_behind(self) -> bool:
        """Whether images that were held back are still waiting."""
        return len(self._images) > self._size

    def hold(self) -> None:
        """Give out no image and drop none, until `release` or until too many wait."""
        with self._lock:
            self._holding, self._backlog = True, MOST_HELD

    def release(self) -> None:
        """Let the tracker catch up."""
        self._holding = False

    def add_image(self, image: AnyImage) -> None:
        """Queue an image, in place of the oldest if need be."""
        with self._lock:
            self.received += 1
            stamp_ns, now = stamp_of(image.header.stamp), time.monotonic()
            leapt_from_ns = self._leapt_from(stamp_ns, now)
            self._images.append(Arrival(image, now, leapt_from_ns=leapt_from_ns))
            self._last = stamp_ns, now
            if self._holding:
                self._holding = len(self._images) < MOST_HELD
            else:
                self._backlog = max(self._backlog - _CATCH_UP, 0)
            while len(self._images) > self._size + self._backlog:
                self._images.popleft()
                self.dropped += 1

    def add_partner(self, partner: AnyImage) -> None:
        """Keep a depth or right image for the images around it."""
        with self._lock:
            stamp_ns = stamp_of(partner.header.stamp)
            while self._partners and stamp_of(self._partners[-1].header.stamp) >= stamp_ns:
                self._partners.pop()  # of the time before the clock jumped back
            self._partners.append(partner)

    def take(self) -> Arrival | None:
        """The oldest image, unless what goes with it may still come."""
        with self._lock:
            if not self._images or self._holding:
                return None
            arrival = self._paired(self._images[0])
            has_room = len(self._images) < self._size or self._size == 1
            may_wait = has_room and not arrival.is_ahead
            if may_wait and (self._awaits_partner(arrival) or self._awaits_sensors(arrival)):
                return None
            if self._awaits_witnesses(arrival):
                return None
            self._images.popleft()
            return arrival

    def _leapt_from(self, stamp_ns: int, now: float) -> int | None:
        """Judge the waiting images by a new stamp, and say whether that one leaps itself."""
        floor_ns = None
        for k, waiting in enumerate(list(self._images)):
            floor_ns = waiting.leapt_from_ns if floor_ns is None else floor_ns
            if floor_ns is not None and floor_ns < stamp_ns < stamp_of(waiting.image.header.stamp):
                self._images[k] = replace(waiting, is_ahead=True)
        if self._last is None or (step_ns := stamp_ns - self._last[0]) <= 0:
            return None
        usual_ns = max(self._step_ns, (now - self._last[1]) * NANOSECONDS)
        is_leap = self._step_ns and step_ns > _LEAP * usual_ns
        self._step_ns = round(_LEAP * usual_ns) if is_leap else step_ns
        return self._last[0] if is_leap else None

    def _awaits_witnesses(self, arrival: Arrival) -> bool:
        return (
            arrival.leapt_from_ns is not None
            and not arrival.is_ahead
            and len(self._images) < min(self._size, 1 + _LEAP_WITNESSES)
            and time.monotonic() - arrival.arrived_at < _LEAP_WAIT
        )

    def _paired(self, arrival: Arrival) -> Arrival:
        if not self._partners:
            return arrival
        partner = min(self._partners, key=lambda partner: abs(self._lag(arrival, partner)))
        return replace(arrival, partner=partner, lag=self._lag(arrival, partner))

    def _awaits_partner(self, arrival: Arrival) -> bool:
        if not self.pairing or time.monotonic() - arrival.arrived_at >= self.pairing.wait:
            return False
        near_enough = self.pairing.tolerance / 2
        return not self._partners or self._lag(arrival, self._partners[-1]) > near_enough

    def _lag(self, arrival: Arrival, partner: AnyImage) -> float:
        lag_ns = stamp_of(arrival.image.header.stamp) - stamp_of(partner.header.stamp)
        return lag_ns / NANOSECONDS - (self.pairing.offset if self.pairing else 0.0)
