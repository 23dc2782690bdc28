"""What has been worked out from the map, and can be worked out again.

Each entry names what it follows from by fingerprints of content. So copies of a map can share a
shelf, a map file can keep it, and nobody has to report a change.
"""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.mapping.state.paging import Page

Arrays = tuple[Array, ...]


@dataclass(frozen=True, eq=False, slots=True)
class Entry:
    """One result. Whoever takes it from the shelf checks that `facts` and `layout` still hold."""

    facts: Array  # int64 fingerprints
    layout: Array  # float32 relative poses, which may change a little
    summary: Array  # the part that stays in memory
    page: Page[Arrays]


class Shelf:
    """Entries by keyframe id and topic. Safe for several threads."""

    def __init__(self) -> None:
        self.entries: dict[int, dict[str, Entry]] = {}
        self.unsaved: dict[tuple[int, str], None] = {}
        self.stored: Callable[[int, str], Entry | None] | None = None  # asks the map file

    def get(self, key: int, topic: str) -> Entry | None:
        """The latest entry, if there is one."""
        entry = self.entries.get(key, {}).get(topic)
        if entry is None and self.stored and (entry := self.stored(key, topic)):
            return self.entries.setdefault(key, {}).setdefault(topic, entry)
        return entry

    def put(self, key: int, topic: str, entry: Entry) -> Entry:
        """Replace it."""
        self.entries.setdefault(key, {})[topic], self.unsaved[key, topic] = entry, None
        return entry

    def forget(self, key: int) -> None:
        """Drop a keyframe's entries."""
        for topic in list(self.entries.pop(key, ())):
            self.unsaved.pop((key, topic), None)


def fingerprint(*parts: object) -> int:
    """A signed 64-bit digest of bytes, arrays and other values' text, the same in any process."""
    digest = hashlib.sha1(usedforsecurity=False)
    for part in parts:
        data = part.tobytes() if isinstance(part, np.ndarray) else part
        digest.update(data if isinstance(data, bytes) else repr(data).encode())
    return int.from_bytes(digest.digest()[:8], "little", signed=True)
