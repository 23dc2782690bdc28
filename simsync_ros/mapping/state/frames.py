"""The frames between keyframes, kept relative to the keyframe that they were tracked against."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.geometry import Sim3
from simsync_ros.mapping.state.calibration import straighten
from simsync_ros.mapping.state.graph import NO_LOOP
from simsync_ros.mapping.state.motion import Motion
from simsync_ros.mapping.state.vertex import Vertex, relative_pose
from simsync_ros.vision.records import TrackedFrame
from simsync_ros.vision.tracking.pose import fit_pose
from simsync_ros.vision.tracking.search import FEWEST_INLIERS
from simsync_ros.vision.tracking.views import Sightings

_MOST_OBSERVED = 80  # at twice as many, a keyframe's older frames give up their sightings
_SOUND_SHARE = 0.8  # of its sightings; a frame with fewer inliers is also fitted from the last
_BLIND = np.zeros(0, np.uint16), np.zeros((0, 2), np.float32), np.zeros((0, 3), np.float16)


@dataclass
class _Attached:
    """One keyframe's frames by stamp. Translations are in its median depths."""

    poses: dict[int, Array] = field(default_factory=dict)  # [R | t] (3, 4), keyframe from camera
    observed: dict[int, TrackedFrame] = field(default_factory=dict)
    fitted: dict[int, int] = field(default_factory=dict)  # the vertex's revision at the last fit


class FrameLog:
    """Places frames anew whenever their keyframe's depths have changed."""

    def __init__(self) -> None:
        self._attached: defaultdict[int, _Attached] = defaultdict(_Attached)
        self.heirs: dict[int, tuple[int, Sim3]] = {}  # culled id: heir and heir_from_culled
        self.across_loops: dict[int, int] = {}  # stamp: the loop that the frame's place rests on

    def resolve(self, keyframe: int, keyframe_from_camera: Sim3) -> tuple[int, Sim3]:
        """The same pose relative to a keyframe that has not been culled."""
        while keyframe in self.heirs:
            keyframe, heir_from_culled = self.heirs[keyframe]
            keyframe_from_camera = (heir_from_culled @ keyframe_from_camera).rigid()
        return keyframe, keyframe_from_camera

    def add(self, frame: TrackedFrame, vertex: Vertex | None) -> None:
        """Record a frame. `vertex` is its keyframe, if that is in the map."""
        keyframe, pose = self.resolve(frame.keyframe, frame.keyframe_from_camera)
        attached = self._attached[keyframe]
        if frame.stamp_ns in attached.poses:
            return
        attached.poses[frame.stamp_ns] = _matrix(pose)
        if keyframe == frame.keyframe and len(frame.indices):
            attached.observed[frame.stamp_ns] = frame
        if vertex is not None and len(attached.observed) >= 2 * _MOST_OBSERVED:
            oldest = list(attached.observed)[:-_MOST_OBSERVED]
            self._refit(vertex, oldest, self.motion([vertex]))
            for stamp_ns in oldest:
                del attached.observed[stamp_ns], attached.fitted[stamp_ns]

    def count(self, vertices: Sequence[Vertex]) -> int:
        """How many frames hang on the vertices."""
        return sum(len(self._attached[vertex.id].poses) for vertex in vertices)

    def hand_over(self, culled: Vertex, heir: Vertex, loop: int) -> None:
        """Hang a keyframe's frames, present and future, on one across a loop or NO_LOOP."""
        self.refit([culled])
        attached = self._attached.pop(culled.id)
        change = (
            Sim3(1 / heir.median_depth) @ relative_pose(heir, culled) @ Sim3(culled.median_depth)
        )
        self.heirs[culled.id] = heir.id, change
        if loop != NO_LOOP:
            self.across_loops |= dict.fromkeys(attached.poses, loop)
        for stamp_ns, pose in attached.poses.items():
            self._attached[heir.id].poses[stamp_ns] = _matrix(change @ _pose(pose))

    def withdraw(self, loops: set[int]) -> None:
        """Forget the frames that were handed over across loops that have proved false."""
        stamps = {stamp_ns for stamp_ns, loop in self.across_loops.items() if loop in loops}
        for stamp_ns in stamps:
            del self.across_loops[stamp_ns]
        for attached in self._attached.values():
            for stamp_ns in (stamps & attached.poses.keys()) - attached.observed.keys():
                del attached.poses[stamp_ns]

    def refit(self, vertices: Sequence[Vertex]) -> None:
        """Fit the vertices' frames to the vertices' present depths."""
        motion = self.motion(vertices)
        for vertex in vertices:
            self._refit(vertex, list(self._attached[vertex.id].observed), motion)

    def refit_beside_keyframes(self, vertices: Sequence[Vertex]) -> None:
        """The same for just those frames that the keyframes' velocities follow from."""
        motion = self.motion(vertices)
        wanted = motion.neighbours(np.array([vertex.keyframe.stamp_ns for vertex in vertices]))
        self.refit_at(vertices, wanted, motion)

    def refit_at(self, vertices: Sequence[Vertex], wanted: set[int], motion: Motion) -> None:
        """The same for the frames with some stamps."""
        for vertex in vertices:
            self._refit(vertex, sorted(wanted & self._attached[vertex.id].observed.keys()), motion)

    def fitted(self, vertex: Vertex, stamp_ns: int) -> Sim3 | None:
        """`keyframe_from_camera` of a frame that saw the vertex's points, at their depths now."""
        attached = self._attached[vertex.id]
        if stamp_ns not in attached.observed:
            return None
        self._refit(vertex, [stamp_ns], self.motion([vertex]))
        return _pose(attached.poses[stamp_ns])

    def rescale(self, factors: Mapping[int, float]) -> None:
        """Multiply the lengths that hang on some keyframes, whose unit has changed."""
        for keyframe, factor in factors.items():
            for pose in self._attached[keyframe].poses.values():
                pose[:, 3] *= factor
        for culled, (heir, change) in self.heirs.items():
            self.heirs[culled] = heir, Sim3(factors.get(heir, 1.0)) @ change

    def motion(self, vertices: Sequence[Vertex]) -> Motion:
        """The velocities of the vertices and their frames."""
        return Motion(*self.place(vertices))

    def place(self, vertices: Sequence[Vertex]) -> tuple[Array, Array, Array]:
        """Stamps, rotations and positions in the map of the vertices and their frames, by time."""
        stamps = [vertex.keyframe.stamp_ns for vertex in vertices]
        poses = [np.array([_matrix(vertex.map_from_camera) for vertex in vertices])]
        for vertex in vertices:
            attached = self._attached[vertex.id]
            placed = vertex.map_from_camera.rotation @ np.reshape(
                [*attached.poses.values()], (-1, 3, 4)
            )
            placed[:, :, 3] = (
                vertex.median_depth * placed[:, :, 3] + vertex.map_from_camera.translation
            )
            stamps += attached.poses
            poses.append(placed)
        # A keyframe's own frame comes first, and so wins over its record as a tracked frame.
        stamps_ns, rows = np.unique(np.array(stamps, np.int64), return_index=True)
        chosen = np.concatenate(poses)[rows]
        return stamps_ns, chosen[:, :, :3], chosen[:, :, 3]

    def records(self) -> Iterator[TrackedFrame]:
        """Frames that, added to an empty log, give this one."""
        for keyframe, attached in self._attached.items():
            for stamp_ns, pose in attached.poses.items():
                frame = attached.observed.get(stamp_ns)
                seen = (frame.indices, frame.pixels, frame.whitening) if frame else _BLIND
                yield TrackedFrame(stamp_ns, keyframe, _pose(pose), *seen)

    def _refit(self, vertex: Vertex, stamps: list[int], motion: Motion) -> None:
        attached = self._attached[vertex.id]
        stale = [
            stamp_ns for stamp_ns in stamps if attached.fitted.get(stamp_ns) != vertex.revision
        ]
        if not stale:
            return
        landmarks, unit = vertex.straight_landmarks(), vertex.median_depth
        velocities, before = motion.velocities(np.array(stale)), Sim3()
        for stamp_ns, velocity in zip(stale, velocities, strict=True):
            frame, pose = attached.observed[stamp_ns], _pose(attached.poses[stamp_ns])
            seen = Sightings(frame.indices, frame.pixels, frame.whitening)
            seen = seen.subset(frame.indices < len(vertex.inverse_depths))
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
                attached.poses[stamp_ns] = _matrix(Sim3(1 / unit) @ fit.target_from_host.inverse())
                before = fit.target_from_host
            attached.fitted[stamp_ns] = vertex.revision


def _matrix(pose: Sim3) -> Array:
    return np.column_stack([pose.rotation, pose.translation])


def _pose(matrix: Array) -> Sim3:
    return Sim3(1.0, matrix[:, :3], matrix[:, 3])
