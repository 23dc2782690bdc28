"""Images that are stamped too late, after which all the sound ones would seem out of order."""

from collections import deque
from collections.abc import Iterator
from itertools import takewhile

from simsync_ros.errors import InputError
from simsync_ros.io.datasets.recording import Shot

_LOOKAHEAD = 16
_LEAP = 2  # times the step before


def with_leaps(shots: Iterator[Shot]) -> Iterator[tuple[Shot, bool]]:
    """Each shot, and whether it is stamped ahead of more of the next ones than agree with it."""
    waiting: deque[Shot] = deque()
    damage: InputError | None = None

    def read(count: int) -> bool:
        nonlocal damage
        try:
            while len(waiting) < count and not damage:
                waiting.append(next(shots))
        except StopIteration:
            pass
        except InputError as error:  # the shots before it come first
            damage = error
        return bool(waiting)

    previous_ns, step_ns = -1, 0
    while read(1):
        shot, is_ahead = waiting.popleft(), False
        if shot.stamp_ns - previous_ns > _LEAP * step_ns and read(_LOOKAHEAD):
            overtaken = [previous_ns < later.stamp_ns < shot.stamp_ns for later in waiting]
            agreeing = takewhile(lambda is_overtaken: not is_overtaken, overtaken)
            is_ahead = sum(overtaken) > len(list(agreeing))
        if not is_ahead and shot.stamp_ns > previous_ns:
            step_ns = shot.stamp_ns - previous_ns if previous_ns >= 0 else 0
            previous_ns = shot.stamp_ns
        yield shot, is_ahead
    if damage:
        raise damage
