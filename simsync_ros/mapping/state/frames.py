"""The frames between keyframes, kept relative to the keyframe that they were tracked against."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.geometry import Sim3
from simsync_ros.io.formats.trajectory import Trajectory, concatenated
from simsync_ros.mapping.state.batch import Batch, empty_batch
from simsync_ros.mapping.state.graph import NO_LOOP, UNSEEN
from simsync_ros.mapping.state.motion import Motion
from simsync_ros.mapping.state.paging import Cache
from simsync_ros.mapping.state.readings import session_of
from simsync_ros.mapping.state.turns import give_way
from simsync_ros.mapping.state.vertex import Vertex, relative_pose
from simsync_ros.vision.calibration import straighten
from simsync_ros.vision.records import TrackedFrame
from simsync_ros.vision.tracking.pose import fit_pose
from simsync_ros.vision.tracking.search import FEWEST_INLIERS
from simsync_ros.vision.tracking.views import Sightings, pose_matrix

_BATCH = 80  # frames; of a keyframe's batches, only the last two keep their sightings
_SOUND_SHARE = 0.8  # of its sightings; a frame with fewer inliers is also fitted from the last


class FrameLog:
    """Places frames anew whenever their keyframe's depths have changed."""

    def __init__(self, cache: Cache) -> None:
        self.batches: dict[int, tuple[Batch, ...]] = {}  # by keyframe id
        self.successors: dict[
            int, tuple[int, Sim3]
        ] = {}  # culled id: successor and successor_from_culled
        self._cache = cache

    def resolve(self, keyframe: int, keyframe_from_camera: Sim3) -> tuple[int, Sim3]:
        """The same pose relative to a keyframe that has not been culled."""
        while keyframe in self.successors:
            keyframe, successor_from_culled = self.successors[keyframe]
            keyframe_from_camera = (successor_from_culled @ keyframe_from_camera).rigid()
        return keyframe, keyframe_from_camera

    def add(self, frame: TrackedFrame, vertex: Vertex | None, loop: int = NO_LOOP) -> None:
        """Record a frame. `vertex` is its keyframe, if that is in the map."""
        keyframe, pose = self.resolve(frame.keyframe, frame.keyframe_from_camera)
        session, batches = session_of(frame.keyframe), list(self.batches.get(keyframe, ()))
        if any(frame.stamp_ns in b.stamps_ns for b in batches if b.session == session):
            return
        observed = keyframe == frame.keyframe and loop == NO_LOOP
        room = [
            k
            for k, b in enumerate(batches)
            if (b.session, bool(b.seen), b.loop) == (session, observed, loop)
            and len(b.stamps_ns) < _BATCH
        ]
        if not room:
            batches.append(empty_batch(session, observed, loop))
        row, seen = room[0] if room else -1, Sightings(frame.indices, frame.pixels, frame.whitening)
        batches[row] = batches[row].extended(frame.stamp_ns, pose_matrix(pose), seen)
        if (page := batches[row].seen) is not None:
            self._cache.manage(page)
        self.batches[keyframe] = tuple(batches)
        if vertex is not None and len(rows := [k for k, b in enumerate(batches) if b.seen]) > 2:
            self.refit_at([vertex], set(batches[rows[0]].stamps_ns.tolist()))
            batches = list(self.batches[keyframe])
            batches[rows[0]] = replace(batches[rows[0]], seen=None)
            self.batches[keyframe] = tuple(batches)

    def count(self, keyframes: Iterable[int]) -> int:
        """How many frames hang on the keyframes."""
        return sum(len(batch.stamps_ns) for key in keyframes for batch in self.batches.get(key, ()))

    def hand_over(self, culled: Vertex, successor: Vertex, loop: int) -> None:
        """Hang a keyframe's frames, present and future, on one across a loop or NO_LOOP."""
        self.refit([culled])
        change = (
            Sim3(1 / successor.median_depth)
            @ relative_pose(successor, culled)
            @ Sim3(culled.median_depth)
        )
        self.successors[culled.id] = successor.id, change
        self.batches[successor.id] = self.batches.get(successor.id, ()) + tuple(
            replace(
                batch,
                poses=_moved(change, batch.poses),
                seen=None,
                loop=batch.loop if loop == NO_LOOP else loop,
            )
            for batch in self.batches.pop(culled.id, ())
        )

    def withdraw(self, loops: set[int]) -> None:
        """Forget the frames that were handed over across loops that have proved false."""
        for keyframe, batches in self.batches.items():
            if any(batch.loop in loops for batch in batches):
                self.batches[keyframe] = tuple(b for b in batches if b.loop not in loops)

    def refit(self, vertices: Sequence[Vertex]) -> None:
        """Fit the vertices' frames to the vertices' present depths."""
        self.refit_at(vertices, None)

    def refit_beside_keyframes(self, vertices: Sequence[Vertex]) -> None:
        """The same for just those frames that the keyframes' velocities follow from."""
        motion = self.motion(vertices)
        self.refit_at(vertices, motion.neighbours(vertices), motion)

    def refit_at(
        self,
        vertices: Sequence[Vertex],
        wanted: Collection[int] | None,
        motion: Motion | None = None,
    ) -> None:
        """The same for the frames with some stamps, or for all."""
        for vertex in vertices:
            give_way()
            stale = [_stale(vertex, batch, wanted) for batch in self.batches.get(vertex.id, ())]
            if any(stale):
                motion = motion or self.motion(vertices)
                self.batches[vertex.id] = tuple(
                    _refitted(vertex, batch, rows, motion) if rows else batch
                    for batch, rows in zip(self.batches[vertex.id], stale, strict=True)
                )

    def fitted(self, vertex: Vertex, stamp_ns: int) -> Sim3 | None:
        """`keyframe_from_camera` of a frame that saw the vertex's points, at their depths now."""
        self.refit_at([vertex], {stamp_ns})
        for batch in self.batches.get(vertex.id, ()):
            for row in np.flatnonzero(batch.stamps_ns == stamp_ns).tolist():
                if batch.seen and len(batch.seen.get()[row]):
                    return _pose(batch.poses[row])
        return None

    def rescale(self, factors: Mapping[int, float]) -> None:
        """Multiply the lengths that hang on some keyframes, whose unit has changed."""
        for keyframe in factors.keys() & self.batches.keys():
            self.batches[keyframe] = tuple(
                replace(batch, poses=_moved(Sim3(factors[keyframe]), batch.poses))
                for batch in self.batches[keyframe]
            )
        for culled, (successor, change) in self.successors.items():
            self.successors[culled] = successor, Sim3(factors.get(successor, 1.0)) @ change

    def motion(self, vertices: Sequence[Vertex]) -> Motion:
        """The velocities of the vertices and their frames."""
        return Motion(self.trajectories(vertices))

    def trajectories(self, vertices: Sequence[Vertex]) -> dict[int, Trajectory]:
        """The vertices and their frames in the map, by session."""
        own, tracked = defaultdict(list), defaultdict(list)
        for vertex in vertices:
            give_way()
            pose = vertex.map_from_camera
            own[vertex.session].append(([vertex.keyframe.stamp_ns], pose_matrix(pose)[None]))
            for batch in self.batches.get(vertex.id, ()):
                placed = _moved(replace(pose, scale=vertex.median_depth), batch.poses)
                tracked[batch.session].append((batch.stamps_ns, placed))
        found = {}
        for session in own | tracked:
            # A keyframe's own frame comes first, and so wins over its record as a tracked frame.
            stamps, poses = map(np.concatenate, zip(*own[session], *tracked[session], strict=True))
            stamps, rows = np.unique(stamps.astype(np.int64), return_index=True)
            found[session] = Trajectory(stamps, poses[rows, :, :3], poses[rows, :, 3])
        return found

    def place(self, vertices: Sequence[Vertex]) -> tuple[Array, Array, Array]:
        """Stamps, rotations and positions of all sessions together."""
        return by_time(self.trajectories(vertices).values())


def by_time(trajectories: Collection[Trajectory]) -> tuple[Array, Array, Array]:
    """Stamps, rotations and positions of all frames. Sessions may share stamps."""
    whole = concatenated(list(trajectories))
    whole = whole.take(np.argsort(whole.stamps_ns, kind="stable"))
    return whole.stamps_ns, whole.rotations, whole.positions


def _stale(vertex: Vertex, batch: Batch, wanted: Collection[int] | None) -> list[int]:
    if batch.seen is None:
        return []
    rows = np.flatnonzero(batch.fitted != vertex.revision).tolist()
    return rows if wanted is None else [row for row in rows if batch.stamps_ns[row] in wanted]


def _refitted(vertex: Vertex, batch: Batch, rows: list[int], motion: Motion) -> Batch:
    assert batch.seen is not None
    landmarks, unit = vertex.straight_landmarks(), vertex.median_depth
    poses, fitted, before = batch.poses.copy(), batch.fitted.copy(), Sim3()
    velocities = motion.velocities(batch.session, batch.stamps_ns[rows])
    last_row, last_pixels = 0, UNSEEN.pixels
    for row, velocity in zip(rows, velocities, strict=True):
        if not len(seen := batch.seen.get()[row]):
            continue
        if np.array_equal(seen.pixels, last_pixels):  # a camera that stands still repeats itself
            poses[row] = poses[last_row]
            continue
        last_row, last_pixels = row, seen.pixels
        seen, pose = seen.subset(seen.indices < len(vertex.inverse_depths)), _pose(poses[row])
        depths = vertex.inverse_depths[seen.indices]
        pixels = straighten(vertex.camera, seen.pixels, depths, velocity, vertex.calibration)
        guess = replace(pose, translation=unit * pose.translation).inverse()
        seen = replace(seen, pixels=pixels)
        fit = fit_pose(landmarks, seen, vertex.camera, guess)
        if len(fit.sightings) < _SOUND_SHARE * len(seen):
            # On guessed depths the tracker may have taken the mirrored motion.
            other = fit_pose(landmarks, seen, vertex.camera, before)
            fit = other if other.cost < fit.cost else fit
        if len(fit.sightings) >= FEWEST_INLIERS // 2:
            poses[row] = pose_matrix(Sim3(1 / unit) @ fit.target_from_host.inverse())
            before = fit.target_from_host
    fitted[rows] = vertex.revision
    return replace(batch, poses=poses, fitted=fitted)


def _moved(change: Sim3, poses: Array) -> Array:
    """A similarity applied to rigid poses (k, 3, 4)."""
    moved = change.rotation @ poses
    moved[:, :, 3] = change.scale * moved[:, :, 3] + change.translation
    return moved


def _pose(matrix: Array) -> Sim3:
    return Sim3(1.0, matrix[:, :3].copy(), matrix[:, 3].copy())
