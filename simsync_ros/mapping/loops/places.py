"""Place recognition without a trained vocabulary. benchmarks/places.py measures it.

Each descriptor gets a word, by cross-polytope hashing, and a code of 64 bits. Faiss keeps the codes
in an inverted file. Each descriptor of a query votes for the keyframes of its nearest codes.
"""

from functools import cache
from typing import Any

import faiss
import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.mapping.state.paged_keyframe import PagedKeyframe
from simsync_ros.vision.features.descriptors import unit_vectors
from simsync_ros.vision.records import Features

# Map files hold signatures, so these and `_projections` are part of their format.
_DESCRIPTORS = 500  # the strongest of each keyframe
_BITS = 64
_LETTERS, _CHOICES = 256, 6  # a word has two letters, and the likeliest few are kept for each
_SMOOTH_WAVES = 32, 64  # of a SIFT descriptor, for its word and for its code
_WHITENING = 1.2

# Which choices of letters a query tries, the likeliest word first.
_PROBES: Array = np.array(
    sorted(np.ndindex(_CHOICES, _CHOICES), key=lambda k: (k[0] + 1) * (k[1] + 1))[:16]
)
_MOST_COMPARED = 1000  # codes for each descriptor, after which it tries no further word
_NEIGHBOURS = 48
_NEAR_BITS, _FAR_BITS = 10, 22
_LEAST_VOTES = 30  # bits
_MOST_REMOVED = 16  # keyframes that wait to be swept out together


def signature(features: Features) -> Array:
    """What the index needs of a keyframe, from its features alone.

    A uint8 row for each descriptor: its code, then the choices for each letter of its word.
    """
    vectors = unit_vectors(features)[:_DESCRIPTORS]
    if not len(vectors):
        return np.empty((0, _BITS // 8 + 2 * _CHOICES), np.uint8)
    vectors = vectors - vectors.mean(axis=0)
    planes, *alphabets = _projections(features.kind, vectors.shape[1])
    columns = [np.packbits(vectors @ planes > 0, axis=1)]
    for alphabet in alphabets:
        likeness = vectors @ alphabet
        for _ in range(_CHOICES):
            columns.append(likeness.argmax(axis=1))
            likeness[np.arange(len(vectors)), columns[-1]] = -np.inf
    return np.column_stack(columns).astype(np.uint8)


def signature_of(keyframe: PagedKeyframe) -> Array:
    """The one that the map file has, or else a new one."""
    return signature(keyframe.features) if keyframe.signature is None else keyframe.signature.get()


class PlaceIndex:
    """Finds the keyframes that look like a new one."""

    def __init__(self) -> None:
        # The words come with the signatures, so Faiss's own quantiser stays empty. Its type stubs
        # lack the call that adds codes under given words.
        self._file: Any = faiss.IndexBinaryIVF(faiss.IndexBinaryFlat(_BITS), _BITS, _LETTERS**2)
        self._file.is_trained = True
        self._file.nprobe, self._file.max_codes = len(_PROBES), _MOST_COMPARED
        self._held, self._removed = set[int](), set[int]()

    def add(self, keyframe: int, signature: Array) -> None:
        """Remember a keyframe."""
        if keyframe in self._removed:
            self._sweep()
        self._held.add(keyframe)
        codes, words = _split(signature, _PROBES[:1])
        owners = np.full(len(codes), keyframe, np.int64)
        self._file.add_core(len(codes), *map(faiss.swig_ptr, (codes, owners, words)))

    def remove(self, keyframe: int) -> None:
        """Forget a keyframe, if it is known."""
        if keyframe in self._held:
            self._held.remove(keyframe)
            self._removed.add(keyframe)
        if len(self._removed) >= _MOST_REMOVED:
            self._sweep()

    def candidates(self, signature: Array) -> list[int]:
        """The ids of similar keyframes, the most similar first."""
        if not len(signature):
            return []
        codes, words = _split(signature, _PROBES)
        faiss.omp_set_num_threads(1)  # holds for the calling thread only
        to_words = np.zeros(words.shape, np.int32)  # unused, but older releases insist
        distances, owners = self._file.search_preassigned(codes, _NEIGHBOURS, words, to_words)
        # A match counts by how far it stands out, so a texture that is everywhere says little.
        usual = distances[:, -1:].clip(_NEAR_BITS, _FAR_BITS)
        rows, ranks = np.nonzero(distances < usual)
        weights = usual[rows, 0] - distances[rows, ranks]
        keyframes, columns = np.unique(owners[rows, ranks], return_inverse=True)
        best = np.unique(rows * len(keyframes) + columns, return_index=True)[1]
        votes = np.bincount(columns[best], weights[best])
        votes[np.isin(keyframes, list(self._removed))] = 0
        order = np.argsort(-votes, kind="stable")[: np.count_nonzero(votes >= _LEAST_VOTES)]
        return keyframes[order].tolist()

    def _sweep(self) -> None:
        faiss.omp_set_num_threads(1)
        self._file.remove_ids(np.fromiter(self._removed, np.int64))
        self._removed.clear()


def _split(signature: Array, probes: Array) -> tuple[Array, Array]:
    """The codes (n, 8) and the words (n, probes)."""
    codes, first, second = np.split(signature, [_BITS // 8, _BITS // 8 + _CHOICES], axis=1)
    words = first[:, probes[:, 0]].astype(np.int64) * _LETTERS + second[:, probes[:, 1]]
    return np.ascontiguousarray(codes), np.ascontiguousarray(words)


@cache
def _projections(kind: str, width: int) -> list[Array]:
    """The normals (width, 64) of the code, and the directions (width, 256) of each letter."""
    random = np.random.RandomState(0)  # a stream that NumPy has frozen

    def spread(basis: Array, count: int) -> Array:
        size = basis.shape[1]
        turns = [np.linalg.qr(random.normal(size=(size, size)))[0] for _ in range(0, count, size)]
        return basis @ np.hstack(turns)[:, :count]

    for_word, for_code = (
        _sift_waves(n) if kind == "sift" else np.eye(width) for n in _SMOOTH_WAVES
    )
    halves = np.split(spread(for_word, for_word.shape[1]), 2, axis=1)
    alphabets = [np.kron([1, -1], spread(half, _LETTERS // 2)) for half in halves]
    return [matrix.astype(np.float32) for matrix in (spread(for_code, _BITS), *alphabets)]


def _sift_waves(count: int) -> Array:
    """The smoothest waves (128, count) over SIFT's 4 x 4 cells and 8 orientations.

    They are close to its principal components, and are scaled towards equal variance.
    """
    cells, turns = np.arange(4), np.array([0, 1, 1, 2, 2, 3, 3, 4])
    across = np.cos(np.outer(cells + 0.5, cells) * np.pi / 4)
    angles = np.outer(np.arange(8), turns) * np.pi / 4
    around = np.where(np.diff(turns, prepend=-1), np.cos(angles), np.sin(angles))
    waves = np.kron(np.kron(across, across), around)
    roughness = np.add.outer(np.add.outer(cells, cells), np.abs(turns - 1)).ravel()
    waves *= _WHITENING**roughness / np.linalg.norm(waves, axis=0)
    return waves[:, np.argsort(roughness, kind="stable")[:count]]
