"""The frames between keyframes, kept relative to the keyframe that they were tracked against."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.geometry import Sim3
from simsync_ros.mapping.state.graph import NO_LOOP
from simsync_ros.mapping.state.keyframe_state import Node, relative_pose
from simsync_ros.mapping.state.motion import Motion, straighten
from simsync_ros.vision.records import TrackedFrame
from simsync_ros.vision.tracking.pose import fit_pose
from simsync_ros.vision.tracking.search import FEWEST_INLIERS
from simsync_ros.vision.tracking.views import Sightings

_MOST_OBSERVED = 80  # at twice as many, a keyframe's older frames give up their sightings
_BLIND = np.zeros(0, np.uint16), np.zeros((0, 2), np.float32), np.zeros((0, 3), np.float16)


@dataclass
class _Attached:
    """One keyframe's frames by stamp. Translations are in its median depths."""

    poses: dict[int, Array] = field(default_factory=dict)  # [R | t] (3, 4), keyframe from camera
    observed: dict[int, TrackedFrame] = field(default_factory=dict)
    fitted: dict[int, int] = field(default_factory=dict)  # the node's revision at the last fit


class FrameLog:
    """Places frames anew whenever their keyframe's depths have changed."""

    def __init__(self) -> None:
        self._attached: defaultdict[int, _Attached] = defaultdict(_Attached)
        self.heirs: dict[int, tuple[int, Sim3]] = {}  # culled id: heir and heir_from_culled
        self.on_trial: dict[int, int] = {}  # stamp: the loop that the frame's place rests on
        self.readout_s = 0.0  # of the rolling shutter

    def resolve(self, keyframe: int, keyframe_from_camera: Sim3) -> tuple[int, Sim3]:
        """The same pose relative to a keyframe that has not been culled."""
        while keyframe in self.heirs:
            keyframe, heir_from_culled = self.heirs[keyframe]
            keyframe_from_camera = (heir_from_culled @ keyframe_from_camera).rigid()
        return keyframe, keyframe_from_camera

    def add(self, frame: TrackedFrame, node: Node | None) -> None:
        """Record a frame. `node` is its keyframe, if that is in the map."""
        keyframe, pose = self.resolve(frame.keyframe, frame.keyframe_from_camera)
        attached = self._attached[keyframe]
        if frame.stamp_ns in attached.poses:
            return
        attached.poses[frame.stamp_ns] = _matrix(pose)
        if keyframe == frame.keyframe and len(frame.indices):
            attached.observed[frame.stamp_ns] = frame
        if node is not None and len(attached.observed) >= 2 * _MOST_OBSERVED:
            oldest = list(attached.observed)[:-_MOST_OBSERVED]
            self._refit(node, oldest, self.motion([node]))
            for stamp_ns in oldest:
                del attached.observed[stamp_ns], attached.fitted[stamp_ns]

    def count(self, nodes: Sequence[Node]) -> int:
        """How many frames hang on the nodes."""
        return sum(len(self._attached[node.id].poses) for node in nodes)

    def hand_over(self, culled: Node, heir: Node, loop: int) -> None:
        """Hang a keyframe's frames, present and future, on one across a loop or NO_LOOP."""
        self.refit([culled])
        attached = self._attached.pop(culled.id)
        change = (
            Sim3(1 / heir.median_depth) @ relative_pose(heir, culled) @ Sim3(culled.median_depth)
        )
        self.heirs[culled.id] = heir.id, change
        if loop != NO_LOOP:
            self.on_trial |= dict.fromkeys(attached.poses, loop)
        for stamp_ns, pose in attached.poses.items():
            self._attached[heir.id].poses[stamp_ns] = _matrix(change @ _pose(pose))

    def withdraw(self, loops: set[int]) -> None:
        """Forget the frames that were handed over across loops that have proved false."""
        stamps = {stamp_ns for stamp_ns, loop in self.on_trial.items() if loop in loops}
        for attached in self._attached.values():
            for stamp_ns in (stamps & attached.poses.keys()) - attached.observed.keys():
                del attached.poses[stamp_ns]

    def refit(self, nodes: Sequence[Node]) -> None:
        """Fit the nodes' frames to the nodes' present depths."""
        motion = self.motion(nodes)
        for node in nodes:
            self._refit(node, list(self._attached[node.id].observed), motion)

    def refit_beside_keyframes(self, nodes: Sequence[Node]) -> None:
        """The same for just those frames that the keyframes' velocities follow from."""
        motion = self.motion(nodes)
        wanted = motion.neighbours(np.array([node.keyframe.stamp_ns for node in nodes]))
        for node in nodes:
            self._refit(node, sorted(wanted & self._attached[node.id].observed.keys()), motion)

    def motion(self, nodes: Sequence[Node]) -> Motion:
        """The velocities of the nodes and their frames."""
        return Motion(*self.place(nodes))

    def place(self, nodes: Sequence[Node]) -> tuple[Array, Array, Array]:
        """Stamps, rotations and positions in the map of the nodes and their frames, by time."""
        stamps = [node.keyframe.stamp_ns for node in nodes]
        poses = [np.array([_matrix(node.map_from_camera) for node in nodes])]
        for node in nodes:
            attached = self._attached[node.id]
            placed = node.map_from_camera.rotation @ np.reshape(
                [*attached.poses.values()], (-1, 3, 4)
            )
            placed[:, :, 3] = node.median_depth * placed[:, :, 3] + node.map_from_camera.translation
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

    def _refit(self, node: Node, stamps: list[int], motion: Motion) -> None:
        attached = self._attached[node.id]
        stale = [stamp_ns for stamp_ns in stamps if attached.fitted.get(stamp_ns) != node.revision]
        if not stale:
            return
        landmarks, unit = (
            replace(node.landmarks(), pixels=node.straight_points()),
            node.median_depth,
        )
        sweeps = self.readout_s * motion.velocities(np.array(stale))
        for stamp_ns, sweep in zip(stale, sweeps, strict=True):
            frame, pose = attached.observed[stamp_ns], _pose(attached.poses[stamp_ns])
            seen = Sightings(frame.indices, frame.pixels, frame.whitening)
            seen = seen.subset(frame.indices < len(node.inverse_depths))
            pixels = straighten(node.camera, seen.pixels, node.inverse_depths[seen.indices], sweep)
            guess = replace(pose, translation=unit * pose.translation).inverse()
            fit = fit_pose(landmarks, replace(seen, pixels=pixels), node.camera, guess)
            if len(fit.sightings) >= FEWEST_INLIERS // 2:
                attached.poses[stamp_ns] = _matrix(Sim3(1 / unit) @ fit.target_from_host.inverse())
            attached.fitted[stamp_ns] = node.revision


def _matrix(pose: Sim3) -> Array:
    return np.column_stack([pose.rotation, pose.translation])


def _pose(matrix: Array) -> Sim3:
    return Sim3(1.0, matrix[:, :3], matrix[:, 3])
