"""RVL, the lossless depth codec of compressedDepth (Wilson, ISS 2017)."""

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.errors import InputError

_MOST_NIBBLES = 10  # of one number
_DAMAGED = "the RVL depth image is damaged or cut short"


def decode_rvl(data: bytes, pixels: int) -> Array:
    """The (pixels,) uint16 of a stream.

    It alternates a count of zeros with a count of values, each of which follows as its difference
    from the one before.
    """
    numbers = _numbers(data)
    is_difference = np.zeros(len(numbers), bool)
    runs: list[int] = []
    position = covered = 0
    while covered < pixels:
        if position + 2 > len(numbers):
            raise InputError(_DAMAGED)
        zeros, values = numbers[position : position + 2].tolist()
        is_difference[position + 2 : position + 2 + values] = True
        position += 2 + values
        covered += zeros + values
        runs += (zeros, values)
    if covered != pixels or position > len(numbers):
        raise InputError(_DAMAGED)
    zigzag = numbers[is_difference]
    samples = np.zeros(pixels, np.uint16)
    is_known = np.repeat(np.arange(len(runs)) % 2 == 1, runs)
    samples[is_known] = np.cumsum((zigzag >> 1) ^ -(zigzag & 1)).astype(np.uint16)
    return samples


def _numbers(data: bytes) -> Array:
    """Three bits to a nibble, the lowest first; the fourth says that more follow."""
    # Words are little-endian, and their nibbles are read from the top.
    octets = np.frombuffer(data, "<u4", len(data) // 4).byteswap().view(np.uint8)
    nibbles = np.column_stack([octets >> 4, octets & 15]).ravel()
    ends = np.flatnonzero(nibbles < 8)
    lengths = np.diff(ends, prepend=-1)
    if lengths.max(initial=0) > _MOST_NIBBLES:
        raise InputError(_DAMAGED)
    numbers = nibbles[ends].astype(np.int64)
    for back in range(1, lengths.max(initial=0)):
        longer = np.flatnonzero(lengths > back)
        numbers[longer] = numbers[longer] << 3 | nibbles[ends[longer] - back] & 7
    return numbers
