"""From a depth sensor's messages to metres that are registered to the image."""

from contextlib import suppress

import numpy as np
from sensor_msgs.msg import CameraInfo

from simsync_ros.arrays import Array
from simsync_ros.errors import InputError
from simsync_ros.geometry import Camera, Sim3
from simsync_ros.io.formats.calibration.camera_info import is_rectified, lens_from_info
from simsync_ros.io.sensors.agreement import check_depth_lens
from simsync_ros.io.sensors.depth import (
    CURE,
    Registration,
    check_shape,
    implausible_median,
    is_registered,
)
from simsync_ros.io.sensors.depth_or_picture import (
    Content,
    content_by_name,
    content_by_values,
    not_depth,
)
from simsync_ros.io.sensors.rig import DriverCalibration
from simsync_ros.nodes.common import sensor_topics, topics
from simsync_ros.nodes.common.health import Health
from simsync_ros.nodes.common.runtime import SimsyncNode
from simsync_ros.nodes.tracker.sensors.decoding import AnyImage, depth_from
from simsync_ros.nodes.tracker.sensors.inbox import Arrival
from simsync_ros.nodes.tracker.sensors.listener import Listener, info_topic

_SAME_POSE = 1e-4


class DepthInput:
    """Driven by the tracking thread, but for the callback of the depth camera's CameraInfo."""

    def __init__(self, node: SimsyncNode, health: Health) -> None:
        self._settings, self._health = node.settings.input, health
        self._topic = node.resolve_topic_name(topics.DEPTH.name)
        self._info: CameraInfo | None = None
        self._registration: tuple[tuple[Camera, Camera], Sim3, Registration] | None = None
        self._depthless_since: float | None = None
        self._unplaced_since: float | None = None
        self._is_vouched_for = bool(self._settings.depth_scale)
        topic = info_topic(node, topics.DEPTH, sensor_topics.DEPTH_INFO)
        self.info_listener = Listener(node, topic, self._on_info)

    def develop(self, arrival: Arrival, camera: Camera, drivers: DriverCalibration) -> Array | None:
        """The depth of an image, or None if it has none that is usable."""
        lacking = ""  # the listener speaks when no depth comes at all
        if arrival.partner is not None and abs(arrival.lag) > self._settings.depth_tolerance:
            lacking = (
                f"the nearest is stamped {arrival.lag:+.3f} s before its image; add that to "
                "input.depth_offset, or raise input.depth_wait if depth is only slow to arrive"
            )
        elif arrival.partner is not None:
            try:
                depth = depth_from(arrival.partner, self._settings.depth_scale or None)
                if depth.any():
                    self._depthless_since = None
                    self._check_content(depth, arrival.partner)
                    self._check_unit(depth)
                    frame = arrival.partner.header.frame_id.lstrip("/")
                    return self._registered(depth, frame, arrival.arrived_at, camera, drivers)
            except InputError as error:
                self._health.error("depth", f"a depth image was refused: {error}")
                return None
            lacking = "it is all 0, NaN or saturated; check the sensor's range"
        self._depthless_since = self._depthless_since or arrival.arrived_at
        if lacking and arrival.arrived_at - self._depthless_since > self._settings.timeout:
            self._health.error("depth", f"the images have no usable depth: {lacking}")
        return None

    def _on_info(self, info: CameraInfo) -> None:
        self._info = info

    def _registered(
        self, depth: Array, frame: str, now: float, camera: Camera, drivers: DriverCalibration
    ) -> Array | None:
        is_named_so = is_registered(self._topic, frame, drivers.image_frame)
        if not (is_named_so or self._settings.depth_registered):
            pose = drivers.camera_from_optical(frame)
            if pose and self._info:
                cameras = lens_from_info(self._info).stated(is_rectified(self._topic)), camera
                known = self._registration
                if not known or known[0] != cameras or not _is_same(known[1], pose):
                    self._registration = known = cameras, pose, Registration(*cameras, pose)
                return known[2](depth)
            # Both are often late at the start, and a map begun on shifted depth would stay wrong.
            self._unplaced_since = self._unplaced_since or now
            if now - self._unplaced_since <= self._settings.timeout:
                return None
            missing = f"nothing on {self.info_listener.name}" if pose else "no TF between them"
            self._health.warn(
                "registration",
                f"depth is in frame {frame} and the image in {drivers.image_frame}, with "
                f"{missing}; set input.depth_registered if it is registered, or else {CURE}",
            )
        elif self._info and drivers.info and not self._settings.depth_registered:
            self._compare_lenses(self._info, drivers)
        check_shape(depth, camera)
        return depth

    def _compare_lenses(self, info: CameraInfo, drivers: DriverCalibration) -> None:
        with suppress(InputError):  # registered depth needs no CameraInfo
            check_depth_lens(drivers.left().raw, lens_from_info(info).raw, self._health.warn)

    def _check_content(self, depth: Array, message: AnyImage) -> None:
        """Pictures come as integers. Once the images have shown depth, they are not asked again."""
        if self._is_vouched_for or "FC1" in getattr(message, "encoding", ""):
            return
        content = content_by_values(depth)
        if content is Content.PICTURE:
            raise InputError(not_depth("input.depth_scale"))
        is_named_otherwise = content_by_name(self._topic) in (Content.PICTURE, Content.OTHER)
        if is_named_otherwise and content is None:
            raise InputError(
                f"{self._topic} is not depth by its name; choose the sensor's depth, or give "
                "input.depth_scale if it is depth after all"
            )
        self._is_vouched_for = content is Content.DEPTH

    def _check_unit(self, depth: Array) -> None:
        if (median := implausible_median(depth)) is not None:
            self._health.warn(
                "depth unit",
                f"the median depth is {median:.3g} m; if that is wrong, set "
                "input.depth_scale to the number of depth values in a metre",
            )


def _is_same(pose: Sim3, other: Sim3) -> bool:
    return np.allclose(pose.rotation, other.rotation, atol=_SAME_POSE) and np.allclose(
        pose.translation, other.translation, atol=_SAME_POSE
    )
