"""What ties a map to the world. None of it enters the SIM-Sync problem."""

from bisect import bisect_left
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from simsync_ros.arrays import Array
from simsync_ros.geometry import Sim3
from simsync_ros.io.formats.markers import Marker
from simsync_ros.mapping.upright import Upright
from simsync_ros.vision.sensors import Fix

_FIX_SPACING_NS = 9 * 10**8  # a receiver's error hardly changes in less


class Metres(NamedTuple):
    """How well markers or GNSS have shown a unit of length to be the metre."""

    deviation: float
    sources: tuple[str, ...]


@dataclass(eq=False)
class World:
    """Shared by a map and its working copy, so its parts are replaced and never changed.

    The reference frame is the solver's until the map is saved. From then on it is the frame in
    which the saved keyframes have moved least.
    """

    saved: Mapping[int, Array] = field(default_factory=dict)  # by keyframe; see `control_points`
    upright: Upright = field(default_factory=Upright)  # from the reference frame
    stray: Upright = field(default_factory=Upright)  # for a segment apart from all saved keyframes
    last_fit: Sim3 = field(default_factory=Sim3)  # of `reference_from_solver`
    metres: Metres | None = None  # by the last solve
    saved_metres: Metres | None = None  # of the saved keyframes
    markers: tuple[Marker, ...] = ()
    resurveyed: bool = False  # whether their poses are new, and have yet to move the frame
    sightings: dict[int, list[tuple[str, int, Array]]] = field(default_factory=dict)  # a cache
    fixes: tuple[Fix, ...] = ()  # in the order of time

    def set_markers(self, markers: tuple[Marker, ...]) -> None:
        """In place of those that the map was saved with."""
        if markers != self.markers:
            self.resurveyed = {m for m in markers if m.pose} != {m for m in self.markers if m.pose}
            self.markers, self.sightings, self.saved_metres = markers, {}, None

    def add_fixes(self, fixes: Iterable[Fix]) -> bool:
        """Keep about one a second. Returns whether any was kept."""
        kept, before = list(self.fixes), len(self.fixes)
        for fix in fixes:
            row = bisect_left(kept, fix.stamp_ns, key=lambda one: one.stamp_ns)
            beside = kept[max(row - 1, 0) : row + 1]
            if all(abs(one.stamp_ns - fix.stamp_ns) > _FIX_SPACING_NS for one in beside):
                kept.insert(row, fix)
        self.fixes = tuple(kept)
        return len(kept) > before
