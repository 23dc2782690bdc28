"""The doubts that a joint map takes over from its inputs."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from simsync_ros.config import Config
from simsync_ros.mapping.mapper import Mapper
from simsync_ros.mapping.result import Doubt, MapResult
from simsync_ros.mapping.state.map_state import MapState
from simsync_ros.mapping.storage.notes import allowing_for
from simsync_ros.offline.merging.gathering import Period
from simsync_ros.offline.saved_map import SavedMap


def with_inherited_doubts(
    result: MapResult,
    joint: MapState,
    inputs: Sequence[SavedMap],
    periods: Sequence[Period],
    config: Config,
) -> MapResult:
    """The result, with what speaks against any of its inputs alone if they are not of one kind.

    The checks of the lens and of a network's depths need one camera and one kind of depth, so a
    map would otherwise lose its doubts by being merged.
    """
    if len({(vertex.camera, vertex.noise.fixed_scale) for vertex in joint.main_segment()}) < 2:
        return result
    quality, doubts = result.quality, list[Doubt]()
    causes = {doubt.cause for doubt in quality.doubts}
    for saved, period in zip(inputs, periods, strict=True):
        if period.holds(result.keyframe_stamps_ns).any():
            alone, delay_ns = (
                Mapper(allowing_for([saved.lens_error], config), saved.state).solve(),
                period.delay_ns,
            )
            doubts += [
                replace(doubt, first_ns=doubt.first_ns + delay_ns, last_ns=doubt.last_ns + delay_ns)
                for doubt in (alone.quality.doubts if alone else ())
                if doubt.cause not in causes
            ]
    first, last = np.sort(result.keyframe_stamps_ns[result.problem.edges], axis=1).T
    doubtful = quality.doubtful_edges.copy()
    for doubt in doubts:
        doubtful |= (doubt.first_ns <= first) & (last <= doubt.last_ns)
    quality = replace(quality, doubts=(*quality.doubts, *doubts), doubtful_edges=doubtful)
    return replace(result, quality=quality)
