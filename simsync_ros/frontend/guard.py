"""When the tracked pose may no longer be the camera's place in the map."""

from simsync_ros.frontend.tracker import Tracking
from simsync_ros.vision.features.corners import choose_points
from simsync_ros.vision.records import Correction

_SHORT_LOSS_NS = 3 * 10**9  # for which the last place in the map is still the best guess
_RETRY_NS = 10**9  # between the keyframes of a camera that waits to be placed
_TEXTURED = 40  # points
_FEW, _COLLAPSE = 60, 0.25  # inliers, and their share of the last sound image's
_COLLAPSE_BY_DEPTH = 0.5  # that share, where the patches alone did not fix the pose

_CHANGED = "the view has changed at once, and the mapper has yet to confirm the place"


class PlaceGuard:
    """Watches for a robot that has been carried, which wheels do not notice and an IMU does."""

    def __init__(self) -> None:
        self._was_placed = False
        self.restart()

    def restart(self) -> None:
        """Turn to a new tracker."""
        self._answer: Correction | None = None  # the mapper's last
        self._unplaced_ns: int | None = None  # the first stamp since the last pose in the map
        self._keyframe_ns = self._inliers = 0
        self._collapsed = False  # whether the last aligned image had hardly any inliers left
        self._awaited: int | None = None  # a keyframe that was made of such an image

    @property
    def doubt(self) -> str:
        """Why the localiser has not placed the camera."""
        return self._answer.doubt if self._answer else ""

    def wants_keyframe(self, stamp_ns: int) -> bool:
        """A parked robot makes none by itself, though its view may have cleared."""
        is_waiting = bool(self.doubt) or (self._collapsed and self._awaited is None)
        return is_waiting and stamp_ns - self._keyframe_ns >= _RETRY_NS

    def hear(self, correction: Correction) -> None:
        """Take the mapper's word on the present segment."""
        self._answer = correction
        if self._awaited is not None and correction.keyframe >= self._awaited:
            self._awaited, self._collapsed, self._inliers = None, False, 0

    def check(self, tracking: Tracking, stamp_ns: int, has_imu: bool) -> str:
        """Count a frame, and say why its pose must be held back, if it must.

        With so few inliers, depth alone can align a wall or a floor with any other.
        """
        was_collapsed = self._collapsed
        if inliers := tracking.inliers:
            by_depth = tracking.frame is not None and not len(tracking.frame.indices)
            share = _COLLAPSE_BY_DEPTH if by_depth else _COLLAPSE
            self._collapsed = not has_imu and inliers < min(_FEW, share * self._inliers)
            self._inliers = self._inliers if self._collapsed else inliers
        if tracking.candidate is not None:
            self._keyframe_ns = stamp_ns
            if was_collapsed if tracking.candidate.stamp_ns < stamp_ns else self._collapsed:
                self._awaited = tracking.candidate.id
        if self._awaited is not None or (inliers and self._collapsed):
            return _CHANGED
        if inliers or has_imu or tracking.map_from_camera is None or tracking.gray is None:
            return ""
        return _CHANGED if len(choose_points(tracking.gray, _TEXTURED)) == _TEXTURED else ""

    def is_lost(self, placed: bool, stamp_ns: int) -> bool:
        """Note whether a frame has a pose, and say if even the last one must no longer be used."""
        if placed:
            self._was_placed, self._unplaced_ns = True, None
            return False
        self._unplaced_ns = stamp_ns if self._unplaced_ns is None else self._unplaced_ns
        is_denied = self._answer is not None and not self._answer.in_main_segment
        is_long = stamp_ns - self._unplaced_ns > _SHORT_LOSS_NS
        return bool(self.doubt) or (self._was_placed and (is_denied or is_long))
