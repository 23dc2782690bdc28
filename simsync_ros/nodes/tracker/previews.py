"""Pictures of what the tracker sees, drawn only while someone watches."""

import cv2
import numpy as np
from rclpy.node import Node
from std_msgs.msg import Header

from simsync_ros.arrays import Array
from simsync_ros.frontend.tracker import Tracking
from simsync_ros.nodes.common import topics
from simsync_ros.nodes.common.conversions import image_message

_GREEN, _RED = (40, 230, 90), (255, 70, 70)


class Previews:
    """The tracked keypoints of every frame, and the depth of every keyframe."""

    def __init__(self, node: Node) -> None:
        self._keypoints = topics.KEYPOINTS_IMAGE.publisher(node)
        self._depth = topics.DEPTH_IMAGE.publisher(node)

    def show_tracking(self, tracking: Tracking, image: Array, header: Header) -> None:
        """Publish the frame with its keypoints and the tracker's state."""
        if not self._keypoints.get_subscription_count():
            return
        gray = tracking.gray
        picture = image.copy() if gray is None else cv2.cvtColor(gray, cv2.COLOR_GRAY2RGB)
        for x, y in tracking.inlier_pixels.round().astype(int).tolist():
            cv2.circle(picture, (x, y), 3, _GREEN, cv2.FILLED)
        color = _RED if tracking.frame is None else _GREEN
        caption = f"{tracking.state.value}, {tracking.inliers} inliers"
        size = picture.shape[1] / 480  # RViz shows the picture about 250 pixels wide
        picture[: round(40 * size)] = np.array(color) // 6
        corner, stroke = (8, round(28 * size)), round(2 * size + 0.5)
        cv2.putText(picture, caption, corner, cv2.FONT_HERSHEY_SIMPLEX, size, color, stroke)
        self._keypoints.publish(image_message(picture, "rgb8", header))

    def show_depth(self, inverse_depths: Array, header: Header) -> None:
        """Publish a depth map in colours: red is near, blue far, black unknown."""
        known = np.isfinite(inverse_depths)
        if not self._depth.get_subscription_count() or not known.any():
            return
        values = np.where(known, inverse_depths, 0).astype(np.float32)
        far, near = np.percentile(values[known], (1, 99))
        levels = np.clip((values - far) / max(near - far, 1e-9), 0, 1)
        picture = cv2.applyColorMap((levels * 255).astype(np.uint8), cv2.COLORMAP_TURBO)
        picture[~known] = 0
        self._depth.publish(image_message(picture, "bgr8", header))
