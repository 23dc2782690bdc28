"""Place recognition without a trained vocabulary.

Random hyperplanes turn each descriptor into 128 bits. Eight hash tables, one for each 16 bits,
offer candidates; each descriptor of a query votes for the keyframes that hold a close one.
"""

from functools import cache

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.installation.kernels import njit
from simsync_ros.vision.features.descriptors import unit_vectors
from simsync_ros.vision.records import Features

_TABLES = 8
_BITS = 16 * _TABLES
_DESCRIPTORS = 500  # the strongest of each keyframe
_FARTHEST_BITS = 30
_LONGEST_WALK = 400  # a fuller bucket holds a common texture, which says nothing of the place
_LEAST_VOTES = 2.0
_ONES = np.array([value.bit_count() for value in range(1 << 16)], np.uint8)


def signature(features: Features) -> Array:
    """What the index needs of a keyframe: a small table of uint8, from its features alone."""
    vectors = unit_vectors(features)[:_DESCRIPTORS]
    if not len(vectors):
        return np.empty((0, _BITS // 8), np.uint8)
    return np.packbits((vectors - vectors.mean(axis=0)) @ _normals(vectors.shape[1]) > 0, axis=1)


@cache
def _normals(width: int) -> Array:
    size = max(_BITS, width)
    noise = np.random.RandomState(0).normal(size=(size, size))  # a stream that NumPy has frozen
    return np.linalg.qr(noise)[0][:width, :_BITS].astype(np.float32)


class PlaceIndex:
    """Finds the keyframes that look like a new one."""

    def __init__(self) -> None:
        self._ids: list[int] = []
        self._count = 0
        self._heads = np.full((_TABLES, 1 << 16), -1, np.int32)
        self._codes = np.empty((0, _TABLES), np.uint16)
        self._chains = np.empty((0, _TABLES + 1), np.int32)  # next in each bucket, then the owner

    def add(self, keyframe: int, signature: Array) -> None:
        """Remember a keyframe."""
        codes = np.array(signature).view(np.uint16)
        start, self._count = self._count, self._count + len(codes)
        if self._count > len(self._codes):
            more = ((0, self._count + len(self._codes) // 2 - len(self._codes)), (0, 0))
            self._codes, self._chains = np.pad(self._codes, more), np.pad(self._chains, more)
        self._codes[start : self._count] = codes
        self._chains[start : self._count, _TABLES] = len(self._ids)
        self._ids.append(keyframe)
        _insert(self._heads, self._chains, self._codes, start, self._count)

    def candidates(self, signature: Array) -> list[int]:
        """The ids of similar keyframes, the most similar first."""
        codes = np.array(signature).view(np.uint16)
        votes = _vote(self._heads, self._chains, self._codes, codes, _ONES, len(self._ids))
        order = np.argsort(-votes, kind="stable")[: np.count_nonzero(votes >= _LEAST_VOTES)]
        return [self._ids[row] for row in order]


@njit(cache=True, nogil=True)
def _insert(heads: Array, chains: Array, codes: Array, start: int, end: int) -> None:
    for entry in range(start, end):
        for table in range(_TABLES):
            chains[entry, table] = heads[table, codes[entry, table]]
            heads[table, codes[entry, table]] = entry


@njit(cache=True, nogil=True)
def _vote(
    heads: Array, chains: Array, codes: Array, queries: Array, ones: Array, keyframes: int
) -> Array:
    votes, best = np.zeros(keyframes), np.zeros(keyframes)
    touched = np.empty(_TABLES * _LONGEST_WALK, np.int32)
    for query in queries:
        count, total = 0, 0.0
        for table in range(_TABLES):
            entry = heads[table, query[table]]
            for _ in range(_LONGEST_WALK):
                if entry < 0:
                    break
                distance = 0
                for part in range(_TABLES):
                    distance += ones[codes[entry, part] ^ query[part]]
                owner = chains[entry, _TABLES]
                likeness = min(1.0, 2 * (1 - distance / _FARTHEST_BITS))
                if likeness > best[owner]:
                    if best[owner] == 0:
                        touched[count] = owner
                        count += 1
                    total += likeness - best[owner]
                    best[owner] = likeness
                entry = chains[entry, table]
        # A descriptor that is at home in many keyframes counts for little in each.
        for k in range(count):
            votes[touched[k]] += best[touched[k]] / np.sqrt(max(total, 1.0))
            best[touched[k]] = 0
    return votes
