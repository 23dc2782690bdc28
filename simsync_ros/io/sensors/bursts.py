"""The times at which an IMU measured, where its driver stamps readings as they arrive."""

from collections import deque

from simsync_ros.io.text.tables import NANOSECONDS

Reading = tuple[int, list[float]]  # a stamp and its values

_INTERVALS_KEPT = 1000
_LONGEST_STALL_NS = NANOSECONDS // 4  # a longer silence says nothing about the rate
_WIDEST_IN_BURST_NS = NANOSECONDS // 1000
_IN_BURST, _LATE = 1 / 3, 1.3  # in periods since the reading before
_BURSTS_AS_EVIDENCE = 3
_MOST_DELAY = 2.0  # periods behind the steady rate; with more, readings were lost
_DRIFT_GAIN = 0.1


class Bursts:
    """Spreads each burst back over the time in which it was measured.

    A serial or USB link delays readings and never hastens them, so the steady clock follows the
    earliest arrivals (Olson, 2010). Evenly stamped readings pass at once and unchanged.
    """

    def __init__(self) -> None:
        self._intervals_ns: deque[int] = deque()
        self._total_ns = 0
        self._count = 0
        self._last: Reading | None = None
        self._was_late = False
        self._held: list[Reading] = []
        self._given_ns = 0

    @property
    def found(self) -> bool:
        """Whether the readings have shown that they come in bursts."""
        return self._count >= _BURSTS_AS_EVIDENCE

    def add(self, stamp_ns: int, values: list[float]) -> list[Reading]:
        """The readings whose time is known now. A burst is over once the next begins."""
        reading, last = (stamp_ns, values), self._last
        self._last = reading
        if reading == last:
            return [] if self._held else [reading]
        if last is None or stamp_ns < last[0]:
            return self._after_burst(reading)
        interval_ns = stamp_ns - last[0]
        period_ns = self._period_with(interval_ns)
        is_close = interval_ns <= min(_IN_BURST * period_ns, _WIDEST_IN_BURST_NS)
        self._count += is_close and self._was_late
        self._was_late = interval_ns > _LATE * period_ns
        if not self.found:
            # A stamp that the first bursts repeat is no fault, and those few readings can go.
            is_first_burst = not interval_ns and len(self._intervals_ns) < _INTERVALS_KEPT // 10
            return [] if is_first_burst else self._after_burst(reading)
        if not (is_close or self._was_late):
            return self._after_burst(reading)
        known = [] if is_close else self._spread()
        self._held.append(reading)
        return known

    def _period_with(self, interval_ns: int) -> float:
        if interval_ns <= _LONGEST_STALL_NS:
            self._intervals_ns.append(interval_ns)
            self._total_ns += interval_ns
            if len(self._intervals_ns) > _INTERVALS_KEPT:
                self._total_ns -= self._intervals_ns.popleft()
        return self._period_ns

    @property
    def _period_ns(self) -> float:
        return self._total_ns / max(len(self._intervals_ns), 1)

    def _after_burst(self, reading: Reading) -> list[Reading]:
        known = [*self._spread(), reading]
        self._given_ns = reading[0]
        return known

    def _spread(self) -> list[Reading]:
        burst, self._held = self._held, []
        if not burst or burst[-1][0] == self._given_ns:
            return []
        # Times count from the last reading that was given out.
        start_ns, count, step = self._given_ns, len(burst), self._period_ns
        end = float(burst[-1][0] - start_ns)
        if (delay := end - count * step) <= _MOST_DELAY * step:
            end -= (1 - _DRIFT_GAIN) * max(delay, 0)
            step = end / count
        spread = [
            (start_ns + round(end - (count - 1 - k) * step), values)
            for k, (_, values) in enumerate(burst)
        ]
        self._given_ns = spread[-1][0]
        return spread
