"""From whatever the camera's driver publishes to frames that the tracker can use."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from sensor_msgs.msg import CameraInfo

from simsync_ros.arrays import Array
from simsync_ros.config import SENSOR
from simsync_ros.errors import InputError
from simsync_ros.geometry import Camera
from simsync_ros.io.formats.calibration import camera_from_info, fit_camera, read_calibration
from simsync_ros.nodes.common import topics
from simsync_ros.nodes.common.conversions import stamp_of
from simsync_ros.nodes.common.health import Health
from simsync_ros.nodes.common.runtime import SimsyncNode
from simsync_ros.nodes.tracker.decoding import AnyImage, color_from, depth_from
from simsync_ros.nodes.tracker.inbox import Arrival, Inbox
from simsync_ros.nodes.tracker.listener import Listener
from simsync_ros.vision.records import Frame

_ADAPT_SECONDS = 0.25
_STALE_RUN = 5  # so many old stamps in rising order are a new timeline, not stragglers
_LENS_TOLERANCE = 0.02  # a focusing lens changes its calibration a little in every message
_PLAUSIBLE_DEPTHS = (0.05, 100.0)


@dataclass(frozen=True)
class Shot:
    """A usable frame."""

    frame: Frame
    camera: Camera
    frame_id: str
    arrived_at: float
    break_reason: str  # why it cannot follow the last shot in one session, or empty


class CameraInput:
    """Callbacks fill `inbox`; the tracking thread takes from it and calls `develop`."""

    def __init__(self, node: SimsyncNode, health: Health, wake: Callable[[], None]) -> None:
        settings = node.settings.input
        self.stale = 0
        self._node, self._settings, self._health, self._wake = node, settings, health, wake
        self._with_depth = node.settings.depth.source == SENSOR
        self.inbox = Inbox(settings, self._with_depth)
        self.calibration = (
            read_calibration(Path(settings.calibration).expanduser())
            if settings.calibration
            else None
        )
        self._camera: Camera | None = None
        self._stamp_ns: int | None = None
        self._stale_stamps: list[int] = []
        self._depthless_since: float | None = None
        self._listeners = [Listener(node, topics.IMAGE, self._on_image, settings.reliability)]
        if self._with_depth:
            self._listeners += [Listener(node, topics.DEPTH, self._on_depth, settings.reliability)]
        self._info = None if self.calibration else Listener(node, topics.CAMERA_INFO, self._on_info)
        self._info_error = ""
        node.every(_ADAPT_SECONDS, self._watch)

    @property
    def lost(self) -> int:
        """How many images were published and never arrived."""
        return self._listeners[0].lost

    def develop(self, arrival: Arrival) -> Shot | None:
        """Check and decode an image. None if its stamp is stale; InputError if it is unusable."""
        stamp_ns = stamp_of(arrival.image.header.stamp)
        went_back = self._stamp_ns is not None and stamp_ns <= self._stamp_ns
        if went_back and not self._is_new_timeline(stamp_ns):
            return None
        image = color_from(arrival.image)
        camera = self._camera_for(image)
        reason = "time jumped back" if went_back else ""
        if self._camera is None or not _same_lens(camera, self._camera):
            reason = "the calibration changed" if self._camera else ""
            self._camera = camera
        self._stamp_ns, self._stale_stamps = stamp_ns, []
        frame = Frame(stamp_ns, image, self._depth_for(arrival) if self._with_depth else None)
        frame_id = arrival.image.header.frame_id.lstrip("/")
        return Shot(frame, self._camera, frame_id, arrival.arrived_at, reason)

    def _on_image(self, image: AnyImage) -> None:
        self.inbox.add_image(image)
        self._wake()

    def _on_depth(self, depth: AnyImage) -> None:
        self.inbox.add_depth(depth)
        self._wake()

    def _on_info(self, info: CameraInfo) -> None:
        try:
            self.calibration = camera_from_info(info, self._settings.rectified)
            self._info_error = ""
        except InputError as error:
            self._info_error = f"camera_info was refused: {error} (input.calibration)"
        self._wake()

    def _watch(self) -> None:
        for listener in self._listeners:
            self._watch_topic(listener, needed=True)
        if self._info:
            self._watch_topic(self._info, needed=not self.calibration and not self._info_error)
        if self._info_error:
            self._health.error("calibration", self._info_error)
        else:
            self._health.clear("calibration")

    def _watch_topic(self, listener: Listener, needed: bool) -> None:
        listener.adapt()
        silence = time.monotonic() - listener.heard_at
        if needed and silence > self._settings.timeout:
            text = f"no message on {listener.name} for {silence:.0f} s: "
            self._health.error(listener.name, text + listener.explain_silence())
        else:
            self._health.clear(listener.name)

    def _is_new_timeline(self, stamp_ns: int) -> bool:
        rising = self._stale_stamps and stamp_ns > self._stale_stamps[-1]
        self._stale_stamps = [*self._stale_stamps, stamp_ns] if rising else [stamp_ns]
        if len(self._stale_stamps) >= _STALE_RUN:
            return True
        self.stale += 1
        self._health.warn(
            "stamps",
            f"{self.stale} images were skipped for a repeated or out-of-order stamp; the driver "
            "should stamp each with its time of capture, and one camera should publish the topic",
        )
        return False

    def _camera_for(self, image: Array) -> Camera:
        assert self.calibration is not None
        height, width = image.shape[:2]
        camera = fit_camera(self.calibration, width, height)
        if camera is not self.calibration:
            self._health.warn(
                "size",
                f"the calibration is for {self.calibration.width}x{self.calibration.height} and "
                f"was scaled to the images' {width}x{height}; if they are cropped, calibrate anew",
            )
        return camera

    def _depth_for(self, arrival: Arrival) -> Array | None:
        lacking = ""  # `_watch` speaks when no depth comes at all
        if arrival.depth is not None and abs(arrival.depth_lag) > self._settings.depth_tolerance:
            lacking = (
                f"the nearest is stamped {arrival.depth_lag:+.3f} s before its image; add that to "
                "input.depth_offset, or raise input.depth_wait if depth is only slow to arrive"
            )
        elif arrival.depth is not None:
            try:
                depth = depth_from(arrival.depth, self._settings.depth_scale or None)
            except InputError as error:
                self._health.error("depth", f"a depth image was refused: {error}")
                return None
            if depth.any():
                self._depthless_since = None
                self._check_unit(depth)
                return depth
            lacking = "it is all 0, NaN or saturated; check the sensor's range"
        self._depthless_since = self._depthless_since or arrival.arrived_at
        if lacking and arrival.arrived_at - self._depthless_since > self._settings.timeout:
            self._health.error("depth", f"the images have no usable depth: {lacking}")
        return None

    def _check_unit(self, depth: Array) -> None:
        sample = depth[::8, ::8]
        known = sample[sample > 0]
        if known.size and not _PLAUSIBLE_DEPTHS[0] < np.median(known) < _PLAUSIBLE_DEPTHS[1]:
            self._health.warn(
                "depth unit",
                f"the median depth is {np.median(known):.3g} m; if that is wrong, set "
                "input.depth_scale to the number of depth values in a metre",
            )


def _same_lens(camera: Camera, other: Camera) -> bool:
    def shape(lens: Camera) -> tuple[object, ...]:
        return lens.width, lens.height, lens.model, len(lens.distortion)

    return (
        shape(camera) == shape(other)
        and np.allclose(camera.matrix, other.matrix, rtol=_LENS_TOLERANCE)
        and np.allclose(camera.distortion, other.distortion, atol=_LENS_TOLERANCE)
    )
