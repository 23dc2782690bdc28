"""How far measurements are trusted."""

import math
from dataclasses import dataclass

from simsync_ros.vision.records import DepthKind

INLIER_CHI2 = 12.0  # of a reprojection error
CAUCHY_CHI2 = 3.0  # where its robust loss bends
WIDEST_ROW_ERROR_PX = 1.0  # of a rectified stereo pair


@dataclass(frozen=True)
class DepthNoise:
    """All that the mapper knows of a depth source, as standard deviations.

    For a whole keyframe's scale and shift, zero holds the value and infinity leaves it free.
    """

    point: float  # of one inverse depth, as a share of its value
    unrefined: float  # the same when a whole edge is lifted at the depths as given
    log_scale: float
    shift: float

    @property
    def fixed_scale(self) -> bool:
        """Whether every keyframe has the same unit of length."""
        return self.log_scale == 0

    @property
    def metric(self) -> bool:
        """Whether that unit is the metre, at least on average."""
        return self.log_scale < math.inf


# A network's `point` is wider than its error at one point, because neighbours err together.
DEPTH_NOISE = {
    DepthKind.SENSOR: DepthNoise(point=0.015, unrefined=0.006, log_scale=0, shift=0),
    # This is the dense map's. Each point's disparity comes with a deviation of its own.
    DepthKind.STEREO: DepthNoise(point=0.1, unrefined=0.02, log_scale=0, shift=0.002),
    DepthKind.METRIC: DepthNoise(point=0.2, unrefined=0.025, log_scale=0.1, shift=0),
    DepthKind.RELATIVE: DepthNoise(point=0.8, unrefined=0.025, log_scale=math.inf, shift=1.0),
    # One keyframe may mistake the site, so its metres are a vote and pull on nothing.
    DepthKind.ON_SITE: DepthNoise(point=0.8, unrefined=0.025, log_scale=math.inf, shift=0),
    DepthKind.OFF_SITE: DepthNoise(point=0.8, unrefined=0.025, log_scale=math.inf, shift=1.0),
}
