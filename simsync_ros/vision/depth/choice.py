"""From the parameter `depth.source` to a source."""

from simsync_ros.config import SENSOR, STEREO, DepthConfig
from simsync_ros.vision.depth.predicted import PredictedDepth
from simsync_ros.vision.depth.sensor import SensorDepth
from simsync_ros.vision.depth.source import DepthSource
from simsync_ros.vision.depth.stereo import StereoDepth


def depth_source(config: DepthConfig) -> DepthSource:
    """The source that is named. Any name that is not listed here is the path of a network."""
    if config.source == STEREO:
        return StereoDepth()
    return SensorDepth() if config.source == SENSOR else PredictedDepth(config)
