"""The interface that every source of depth has."""

from abc import ABC, abstractmethod

from simsync_ros.arrays import Array
from simsync_ros.vision.preprocessing.rectify import Rectifier
from simsync_ros.vision.records import DepthKind, Frame, KeyframeCandidate


class DepthSource(ABC):
    """Gives keyframes their depth. The tracker asks the quick questions, the builder the rest."""

    measures: bool  # whether the tracker gets metres, without which a frame cannot start a map

    @abstractmethod
    def load(self) -> DepthKind:
        """Get ready for `inverse_depths`, and say what those are known up to."""

    @abstractmethod
    def covers(self, frame: Frame) -> bool:
        """Whether the frame could become a keyframe."""

    @abstractmethod
    def measure(self, frame: Frame, rectifier: Rectifier) -> Array | None:
        """Metres over the undistorted image, if they can be had within a frame's time."""

    def glance(self, frame: Frame, rectifier: Rectifier) -> Array | None:
        """Metres (h, w) at a low resolution, if every frame can afford them."""
        return None

    @abstractmethod
    def inverse_depths(self, candidate: KeyframeCandidate) -> Array:
        """Inverse depth (h, w) over the candidate's image, at any resolution; NaN is unknown."""

    def estimate(self, candidate: KeyframeCandidate) -> tuple[Array, DepthKind]:
        """`inverse_depths`, and what this image's are known up to."""
        return self.inverse_depths(candidate), self.load()
