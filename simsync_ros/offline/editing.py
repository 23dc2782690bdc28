"""Taking a stretch of time, or a session, out of a map."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.mapping.state.batch import Batch
from simsync_ros.mapping.state.map_state import MapState
from simsync_ros.mapping.state.readings import ReadingLog, session_of

Choice = Callable[[int, Array], Array]  # of a session's stamps (k,), those to drop (k,)


def session_stamps(state: MapState) -> dict[int, Array]:
    """The stamps of each session's frames, in the order in which the sessions came."""
    frames = state.frames.trajectories(list(state.graph.vertices.values()))
    return {session: one.stamps_ns for session, one in frames.items()}


def drop(state: MapState, chosen: Choice) -> None:
    """Remove keyframes and frames. A frame that stays moves to a keyframe that stays, if it can."""
    graph, frames = state.graph, state.frames

    def is_dropped(keyframe: int, stamp_ns: int) -> bool:
        return bool(chosen(session_of(keyframe), np.array([stamp_ns]))[0])

    gone = {key for key, v in graph.vertices.items() if is_dropped(key, v.keyframe.stamp_ns)}
    for key, batches in list(frames.batches.items()):
        masks = [chosen(batch.session, batch.stamps_ns) for batch in batches]
        if any(mask.any() for mask in masks):
            frames.refit([graph.vertices[key]] if key in graph.vertices else [])
            pairs = zip(frames.batches[key], masks, strict=True)
            frames.batches[key] = tuple(_without(b, mask) for b, mask in pairs if not mask.all())
    for key in sorted(gone):
        staying = [other for other in graph.neighbours(key) if other.id not in gone]
        if staying:
            loop = graph.adjacent[key][staying[0].id].loop
            frames.hand_over(graph.vertices[key], staying[0], loop)
    for key in gone:
        graph.remove_vertex(key)
        frames.batches.pop(key, None)
    for key in list(frames.successors):
        if frames.resolve(key, frames.successors[key][1])[0] in gone - frames.successors.keys():
            del frames.successors[key]
    before, state.readings = state.readings, ReadingLog()
    state.readings.mounts = before.mounts
    for key, (stamp_ns, readings) in before.by_keyframe.items():
        if not is_dropped(key, stamp_ns):
            state.readings.add(key, stamp_ns, readings)


def _without(batch: Batch, dropped: Array) -> Batch:
    if not dropped.any():
        return batch
    kept = {name: getattr(batch, name)[~dropped] for name in ("stamps_ns", "poses", "fitted")}
    return replace(batch, seen=None, **kept)
