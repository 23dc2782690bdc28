"""Depth that a network predicts from the image."""

from functools import cached_property

from simsync_ros.arrays import Array
from simsync_ros.config import DepthConfig
from simsync_ros.errors import InputError
from simsync_ros.vision.depth.network import DepthNetwork
from simsync_ros.vision.depth.site import LANDMARKS, Site, describe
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

    @cached_property
    def _site(self) -> Site | None:
        if not (text := self._network.metadata.get(LANDMARKS)):
            return None
        try:
            return Site.from_text(text)
        except ValueError as error:
            raise InputError(f"{self._config.source} has damaged landmarks: {error}") from error

    def load(self) -> DepthKind:
        return DepthKind.OFF_SITE if self._site else self._network.kind

    def covers(self, frame: Frame) -> bool:
        return True

    def measure(self, frame: Frame, rectifier: Rectifier) -> None:
        return None

    def inverse_depths(self, candidate: KeyframeCandidate) -> Array:
        return self._network.predict(candidate.image, candidate.camera.fx)

    def estimate(self, candidate: KeyframeCandidate) -> tuple[Array, DepthKind]:
        predicted = self.inverse_depths(candidate)
        if self._site:
            seen = describe(candidate.image, candidate.mask)
            if (measured := self._site.in_metres(predicted, seen, candidate.camera)) is not None:
                return measured, DepthKind.ON_SITE
        return predicted, self.load()
