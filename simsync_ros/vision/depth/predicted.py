"""Depth that a network predicts from the image."""

from functools import cached_property

from simsync_ros.arrays import Array
from simsync_ros.config import DepthConfig
from simsync_ros.vision.depth.network import DepthNetwork
from simsync_ros.vision.depth.source import DepthSource
from simsync_ros.vision.preprocessing.rectify import Rectifier
from simsync_ros.vision.records import DepthKind, Frame, KeyframeCandidate


class PredictedDepth(DepthSource):
    """Too slow for the tracker, which therefore never opens the network."""

    measures = False

    def __init__(self, config: DepthConfig) -> None:
        self._config = config

    @cached_property
    def _network(self) -> DepthNetwork:
        return DepthNetwork(self._config)

    def load(self) -> DepthKind:
        return self._network.kind

    def covers(self, frame: Frame) -> bool:
        return True

    def measure(self, frame: Frame, rectifier: Rectifier) -> None:
        return None

    def inverse_depths(self, candidate: KeyframeCandidate) -> Array:
        return self._network.predict(candidate.image, candidate.camera.fx)
