"""Starting over with the estimated camera, when the first guess was far enough off to mislead."""

from collections.abc import Callable

import numpy as np

from simsync_ros.geometry import Camera
from simsync_ros.mapping.camera_estimate import MOST_SURVEYS, SURVEY_KEYFRAMES, is_far, is_shown
from simsync_ros.nodes.common import topics
from simsync_ros.nodes.common.conversions import camera_message
from simsync_ros.nodes.common.runtime import SimsyncNode
from simsync_ros.nodes.mapper.map_in_use import MapInUse

_SETTLED = 0.03  # share by which the focal length in use may differ from the best


class LiveSurvey:
    """Offers the estimate, and starts a new map once the tracker has taken it.

    Only a young map that this mapper began for a lone robot is given up for that.
    """

    def __init__(self, node: SimsyncNode, in_use: MapInUse, restart: Callable[[], None]) -> None:
        self._node, self._in_use, self._restart = node, in_use, restart
        self._map = None if in_use.map.keyframes else in_use.map
        self._surveys = 1
        self._offered: Camera | None = None
        self._publisher = topics.ESTIMATED_CAMERA.publisher(node)

    def step(self) -> None:
        """On the mapping thread."""
        in_use, opened = self._in_use, self._in_use.map
        if opened is not self._map or (guess := in_use.cameras.of("")) is None:
            return
        if self._offered is None:
            self._offer()
        elif np.isclose(guess.fx, self._offered.fx):
            self._map = self._offered = None
            kept = in_use.start_over()
            self._map, self._surveys = in_use.map, self._surveys + 1
            self._restart()
            self._node.get_logger().warning(
                f"the camera was far from its guess, so mapping starts again with a focal length "
                f"of {guess.fx:.0f} px; the first map is now {kept}"
            )

    def _offer(self) -> None:
        opened = self._in_use.map
        result, is_old = opened.result, opened.keyframes >= SURVEY_KEYFRAMES
        if result is None or (lens := result.quality.lens) is None or not is_far(lens):
            return
        if self._surveys >= MOST_SURVEYS or opened.keyframes > 2 * SURVEY_KEYFRAMES:
            return
        if is_old or (is_shown(lens) and lens.focal_lag < _SETTLED):
            estimate = self._in_use.estimate_camera(result)
            if estimate is not None and estimate.focal_deviation is not None:
                self._offered = estimate.camera
                self._publisher.publish(camera_message(estimate.camera))
