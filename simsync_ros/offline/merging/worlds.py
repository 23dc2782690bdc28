"""What a joint map takes over of its inputs' places in the world."""

from collections.abc import Sequence
from dataclasses import replace

from simsync_ros.mapping.state.map_state import MapState
from simsync_ros.offline.merging.gathering import Period


class Worlds:
    """Made before the inputs are gathered, which renames their keyframes."""

    def __init__(self, states: Sequence[MapState]) -> None:
        self._worlds = [state.world for state in states]
        self._saved = [
            {
                v.keyframe.stamp_ns: state.world.saved[k]
                for k, v in state.graph.vertices.items()
                if k in state.world.saved
            }
            for state in states
        ]

    def pass_on(self, joint: MapState, periods: Sequence[Period]) -> None:
        """All markers and fixes, and the `map` of one input: one with a site's frame if it can."""
        main, world = joint.main_segment(), joint.world
        for own, period in zip(self._worlds, periods, strict=True):
            named = {(marker.family, marker.id) for marker in world.markers}
            world.markers += tuple(m for m in own.markers if (m.family, m.id) not in named)
            world.add_fixes(replace(f, stamp_ns=f.stamp_ns + period.delay_ns) for f in own.fixes)
        sites = [k for k, own in enumerate(self._worlds) if own.upright.basis.is_site]
        first = next(k for k, one in enumerate(periods) if one.holds(main[0].keyframe.stamp_ns))
        chosen = next((k for k in sites if periods[k].among(main)), first)
        saved, delay_ns = self._saved[chosen], periods[chosen].delay_ns
        stamps = {v.id: v.keyframe.stamp_ns - delay_ns for v in periods[chosen].among(main)}
        world.saved = {key: saved[stamp] for key, stamp in stamps.items() if stamp in saved}
        if world.saved:
            world.upright = self._worlds[chosen].upright
