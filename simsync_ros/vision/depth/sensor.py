"""Depth from a sensor's images."""

from simsync_ros.arrays import Array
from simsync_ros.errors import InputError
from simsync_ros.vision.depth import depth_maps
from simsync_ros.vision.depth.source import DepthSource
from simsync_ros.vision.preprocessing.rectify import Rectifier
from simsync_ros.vision.records import DepthKind, Frame, KeyframeCandidate


class SensorDepth(DepthSource):
    """The depth image that came with a frame."""

    measures = True

    def load(self) -> DepthKind:
        return DepthKind.SENSOR

    def covers(self, frame: Frame) -> bool:
        return frame.depth is not None

    def measure(self, frame: Frame, rectifier: Rectifier) -> Array | None:
        return None if frame.depth is None else rectifier.depth(frame.depth)

    def glance(self, frame: Frame, rectifier: Rectifier) -> Array | None:
        size = depth_maps.map_size(rectifier.camera)
        return None if frame.depth is None else rectifier.depth(frame.depth, size)

    def inverse_depths(self, candidate: KeyframeCandidate) -> Array:
        if candidate.depth is None:
            raise InputError("depth comes from a sensor, but this frame has no depth image")
        return depth_maps.invert(candidate.depth)
