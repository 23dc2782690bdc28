"""One robot's records into the shared map, and the map's answers."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from simsync_ros.errors import InputError
from simsync_ros.geometry import Sim3
from simsync_ros.geometry.rotations import rotation_angle
from simsync_ros.mapping.open_map import OpenMap
from simsync_ros.mapping.state.readings import session_of
from simsync_ros.vision.records import NO_KEYFRAME, SESSION_IDS, Correction, Keyframe, TrackedFrame

_NOTICEABLE = 0.002  # of a keyframe's pose: in radians, or in median depths


class Dialogue:
    """Lasts as long as its map is in use. Ids are the robot's outside, and the map's inside.

    The methods return the corrections to send, in order.
    """

    def __init__(self, opened: OpenMap, robot: str, in_fleet: bool, localize_only: bool) -> None:
        self.in_map = False  # by the last correction
        self._map, self._robot = opened, robot
        self._in_fleet, self._localize_only = in_fleet, localize_only or opened.localize_only
        self._latest = NO_KEYFRAME  # that the robot has heard of
        self._told = Sim3()  # its pose in the ROS map, as the robot heard it
        self._placed = NO_KEYFRAME  # the last that it heard to be in the main segment

    def add_keyframe(
        self, keyframe: Keyframe, mount: Sim3 | None, hint: Sim3 | None
    ) -> list[Correction]:
        """As `OpenMap.add_keyframe`. The first correction is the answer."""
        ours = replace(keyframe, id=self._inward(keyframe.id), parent=self._inward(keyframe.parent))
        if not self._localize_only:
            return self._tell(self._map.add_keyframe(ours, mount, hint))
        try:
            pose = hint and self._map.upright.inverse() @ hint
            return self._tell(self._map.localiser(self._robot).add_keyframe(ours, pose))
        except Exception as error:  # no keyframe may end the other robots' mapper
            raise InputError(str(error) or type(error).__name__) from error

    def add_frames(self, frames: Sequence[TrackedFrame]) -> None:
        """As `OpenMap.add_frames`."""
        ours = [replace(frame, keyframe=self._inward(frame.keyframe)) for frame in frames]
        if ours and self._latest == NO_KEYFRAME:  # a parked robot, after the mapper's restart
            self._latest = ours[-1].keyframe
        if not self._localize_only:
            self._map.add_frames(ours)

    def news(self) -> list[Correction]:
        """The last answer again, if loops, solves or other robots have moved its segment."""
        correction = self._correction(self._latest)
        if not correction.keyframes:
            return []
        estimate = correction.keyframes[0]
        gap = self._told.inverse() @ self._map.upright @ estimate.map_from_camera
        shift = np.linalg.norm(gap.translation) * np.median(estimate.inverse_depths)
        has_moved = max(shift, rotation_angle(gap.rotation)) > _NOTICEABLE
        is_news = has_moved or correction.in_main_segment != self.in_map
        return self._tell(correction) if is_news else []

    def _correction(self, keyframe: int) -> Correction:
        keeper = self._map.localiser(self._robot) if self._localize_only else self._map
        return keeper.correction(keyframe)

    def _tell(self, correction: Correction) -> list[Correction]:
        corrections = [correction]
        if correction.keyframes:
            self._latest, self.in_map = correction.keyframe, correction.in_main_segment
            self._told = self._map.upright @ correction.keyframes[0].map_from_camera
        if correction.in_main_segment:
            self._placed = correction.keyframe
        elif self._in_fleet and self._has_left_the_map():
            corrections.append(Correction(self._placed, (), False))
            self._placed = NO_KEYFRAME
        return [self._outward(one) for one in corrections]

    def _has_left_the_map(self) -> bool:
        """Whether the keyframe that the robot's map -> odom rests on is now in another frame."""
        correction = self._correction(self._placed)
        return bool(correction.keyframes) and not correction.in_main_segment

    def _inward(self, keyframe: int) -> int:
        if keyframe == NO_KEYFRAME:
            return keyframe
        drawn, number = divmod(keyframe, SESSION_IDS)
        return self._map.roster.admit(self._robot, drawn) * SESSION_IDS + number

    def _outward(self, correction: Correction) -> Correction:
        """Without other robots' keyframes, which this one has never seen."""
        drawn = self._map.roster.drawn(self._robot)

        def its(keyframe: int) -> int:
            session, number = divmod(keyframe, SESSION_IDS)
            return drawn.get(session, session) * SESSION_IDS + number

        own = (one for one in correction.keyframes if session_of(one.id) in drawn)
        estimates = tuple(replace(one, id=its(one.id)) for one in own)
        solved = self._map.result  # a loaded map learns only from a solve that it is in metres
        metric = correction.metric or bool(correction.in_main_segment and solved and solved.metric)
        return replace(
            correction, keyframe=its(correction.keyframe), keyframes=estimates, metric=metric
        )
