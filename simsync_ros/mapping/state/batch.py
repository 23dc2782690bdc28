"""A few successive frames of one session that hang on one keyframe."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.mapping.state.graph import NO_LOOP, UNSEEN
from simsync_ros.mapping.state.paging import Page
from simsync_ros.vision.tracking.views import Sightings

NEVER_FITTED = -1


@dataclass(frozen=True, eq=False)
class Seen:
    """The sightings of several frames, end to end."""

    offsets: Array  # (k + 1,)
    sightings: Sightings

    @classmethod
    def of(cls, parts: Sequence[Sightings]) -> Seen:
        """One part for each frame."""
        return cls(np.cumsum([0, *map(len, parts)], dtype=np.int64), _joined(parts))

    def __getitem__(self, frame: int) -> Sightings:
        return self.sightings.subset(np.arange(self.offsets[frame], self.offsets[frame + 1]))

    def extended(self, part: Sightings) -> Seen:
        """With one more frame."""
        offsets = np.append(self.offsets, self.offsets[-1] + len(part))
        return Seen(offsets, _joined([self.sightings, part]))


@dataclass(frozen=True, eq=False)
class Batch:
    """Never changed, so that copies of a map can share it."""

    session: int
    stamps_ns: Array  # (k,) int64
    poses: Array  # (k, 3, 4) [R | t], keyframe from camera, in the keyframe's median depths
    fitted: Array  # (k,) the vertex's revision at the last fit
    seen: Page[Seen] | None  # None once the frames can no longer be fitted
    loop: int = NO_LOOP  # that their place rests on

    def extended(self, stamp_ns: int, pose: Array, sightings: Sightings) -> Batch:
        """With one more frame."""
        return replace(
            self,
            stamps_ns=np.append(self.stamps_ns, stamp_ns),
            poses=np.concatenate([self.poses, pose[None]]),
            fitted=np.append(self.fitted, NEVER_FITTED),
            seen=self.seen and Page(self.seen.get().extended(sightings)),
        )


def empty_batch(session: int, observed: bool, loop: int) -> Batch:
    """A batch to extend."""
    none, seen = np.zeros(0, np.int64), Page(Seen.of([])) if observed else None
    return Batch(session, none, np.zeros((0, 3, 4)), none, seen, loop)


def _joined(parts: Sequence[Sightings]) -> Sightings:
    parts = [UNSEEN, *parts]
    return Sightings(
        np.concatenate([part.indices for part in parts]).astype(np.uint16, copy=False),
        np.concatenate([part.pixels for part in parts]).astype(np.float32, copy=False),
        np.concatenate([part.whitening for part in parts]).astype(np.float16, copy=False),
    )
