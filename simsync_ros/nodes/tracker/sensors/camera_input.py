"""From whatever the sensors' drivers publish to frames that the tracker can use."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace

from simsync_ros.arrays import Array
from simsync_ros.config import SENSOR, STEREO
from simsync_ros.errors import InputError
from simsync_ros.geometry import Camera
from simsync_ros.io.formats.calibration.stated import size_of
from simsync_ros.io.formats.video_packets import VideoDecoder
from simsync_ros.io.sensors.brightness import Window
from simsync_ros.io.sensors.rig import unsynchronised
from simsync_ros.io.sensors.side_by_side import half
from simsync_ros.nodes.common import sensor_topics, topics
from simsync_ros.nodes.common.conversions import camera_message, stamp_of
from simsync_ros.nodes.common.health import Health
from simsync_ros.nodes.common.runtime import SimsyncNode
from simsync_ros.nodes.tracker.sensors.decoding import AnyImage, color_from
from simsync_ros.nodes.tracker.sensors.depth_input import DepthInput
from simsync_ros.nodes.tracker.sensors.inbox import Arrival, Inbox, Pairing
from simsync_ros.nodes.tracker.sensors.listener import Listener
from simsync_ros.nodes.tracker.sensors.mask_input import MaskInput
from simsync_ros.nodes.tracker.sensors.motion_input import MotionInput
from simsync_ros.nodes.tracker.sensors.remarks import Remarks
from simsync_ros.nodes.tracker.sensors.rig_input import RigInput
from simsync_ros.nodes.tracker.sensors.transforms import TransformTree
from simsync_ros.vision.calibration import is_guess
from simsync_ros.vision.records import Frame
from simsync_ros.vision.sensors import Rig

_ADAPT_SECONDS = 0.25
_STALE_RUN = 5  # so many old stamps in rising order are a new timeline, not stragglers


@dataclass(frozen=True)
class Shot:
    """A usable frame."""

    frame: Frame
    rig: Rig
    frame_id: str
    arrived_at: float
    break_reason: str  # why it cannot follow the last shot in one session, or empty


class CameraInput:
    """Callbacks fill `inbox`; the tracking thread takes from it and calls `develop`."""

    def __init__(
        self, node: SimsyncNode, transforms: TransformTree, health: Health, wake: Callable[[], None]
    ) -> None:
        settings, source = node.settings.input, node.settings.depth.source
        self.stale = 0
        self._settings, self._health, self._wake = settings, health, wake
        self.motion = MotionInput(node, transforms, health, wake)
        self._rigs = RigInput(node, transforms, self.motion, health, wake)
        self._depth = DepthInput(node, health) if source == SENSOR else None
        self._masks = MaskInput(node, health, wake)
        self._is_stereo = source == STEREO
        self._lens_error = node.settings.mapping.lens_error
        self._camera: Camera | None = None
        self._guesses = topics.GUESSED_CAMERA.publisher(node)
        self._window, self._videos = Window(), (VideoDecoder(), VideoDecoder())
        self._remarks = Remarks(node, health)
        self._stamp_ns: int | None = None
        self._stale_stamps: list[int] = []
        self._rate_unit: float | None = None
        self._unpaired_since: float | None = None
        self._listeners = [Listener(node, topics.IMAGE, self._on_image, settings.reliability)]
        pairing = None
        if self._depth:
            pairing = Pairing(settings.depth_offset, settings.depth_tolerance, settings.depth_wait)
        elif self._is_stereo:
            pairing = Pairing(0.0, settings.stereo_tolerance, settings.sensor_wait)
        if pairing:
            topic = topics.DEPTH if self._depth else sensor_topics.RIGHT_IMAGE
            self._listeners.append(Listener(node, topic, self._on_partner, settings.reliability))
        self.inbox = Inbox(settings.queue, pairing, self._awaits_sensors)
        node.every(_ADAPT_SECONDS, self._watch)

    @property
    def calibration(self) -> bool:
        """Whether there is one, or a guess will do."""
        return self._rigs.guesses or self._rigs.lens is not None

    @property
    def lost(self) -> int:
        """How many images were published and never arrived."""
        return self._listeners[0].lost

    def develop(self, arrival: Arrival) -> Shot | None:
        """Check and decode an image. None if its stamp is stale; InputError if it is unusable."""
        stamp_ns = stamp_of(arrival.image.header.stamp)
        if arrival.is_ahead:
            self._skip()
            return None
        went_back = self._stamp_ns is not None and stamp_ns <= self._stamp_ns
        if went_back and not self._is_new_timeline(stamp_ns):
            return None
        image = self._window.eight_bits(recorded := color_from(arrival.image))
        if self._rigs.holds_pair(image):
            image, right = half(image, 0), half(image, 1) if self._is_stereo else None
            if self._is_stereo:
                self.inbox.pairing = None
        else:
            right = self._right_image(arrival) if self._is_stereo else None
        right_size = None if right is None else size_of(right)
        rig, has_changed = self._rigs.rig(arrival, size_of(image), right_size)
        self._announce(rig.camera)
        if rig.right and right_size not in (
            None,
            (rig.right.camera.width, rig.right.camera.height),
        ):
            self._health.error("right", "a right image was refused: its size has changed")
            right = None
        drivers = self._rigs.drivers(arrival)
        depth = self._depth.develop(arrival, rig.camera, drivers) if self._depth else None
        motion = self.motion
        frame = Frame(
            stamp_ns,
            image,
            depth,
            right,
            motion.imu_until(stamp_ns),
            motion.odometry_at(stamp_ns),
            odometry_noise=motion.odometry_noise_at(stamp_ns),
        )
        frame = replace(frame, mask=self._masks.develop(arrival, rig.camera))
        self._remarks.look_at(frame, rig, recorded)
        reason = "time jumped back" if went_back else ""
        if has_changed:
            reason = "the calibration changed"
        elif self._rate_unit not in (None, motion.rate_unit):
            reason = "the IMU's rates turned out to be in degrees"
        self._stamp_ns, self._stale_stamps, self._rate_unit = stamp_ns, [], motion.rate_unit
        frame_id = arrival.image.header.frame_id.lstrip("/")
        return Shot(frame, rig, frame_id, arrival.arrived_at, reason)

    def _announce(self, camera: Camera) -> None:
        """Keyframes are shrunk and undistorted, so the mapper needs this to write camera.yaml."""
        if camera != self._camera and is_guess(camera, self._lens_error):
            self._guesses.publish(camera_message(camera))
        self._camera = camera

    def _on_image(self, message: AnyImage) -> None:
        for image in self._unpacked(message, self._videos[0]):
            self.inbox.add_image(image)
        self._wake()

    def _on_partner(self, message: AnyImage) -> None:
        for partner in self._unpacked(message, self._videos[1]):
            self.inbox.add_partner(partner)
        self._wake()

    def _unpacked(self, message: AnyImage, video: VideoDecoder) -> list[AnyImage]:
        """Video is decoded at once, since even an image that is dropped is needed for the next."""
        try:
            images = video.add(message)
        except InputError as error:
            self._health.error("video", str(error))
            return []
        if video.fault:
            self._health.warn("video", f"{video.fault} so far")
        return images

    def _awaits_sensors(self, arrival: Arrival) -> bool:
        if self._masks.awaits(arrival):
            return True
        if time.monotonic() - arrival.arrived_at >= self._settings.sensor_wait:
            return False
        return self.motion.awaits(stamp_of(arrival.image.header.stamp)) or self._rigs.awaits(
            arrival
        )

    def _watch(self) -> None:
        self._masks.watch()
        for listener in (self._listeners[0], *self.motion.listeners):
            self._watch_topic(listener, needed=True)
        for listener in self._listeners[1:]:
            self._watch_topic(listener, needed=self.inbox.pairing is not None)
        for listener, needed in self._rigs.listeners():
            self._watch_topic(listener, needed)
        if self._depth:
            self._depth.info_listener.adapt()
        if self._rigs.error:
            self._health.error("calibration", self._rigs.error)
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
        self._skip()
        return False

    def _skip(self) -> None:
        self.stale += 1
        self._health.warn(
            "stamps",
            f"{self.stale} images were skipped for a repeated or out-of-order stamp; the driver "
            "should stamp each with its time of capture, and one camera should publish the topic",
        )

    def _right_image(self, arrival: Arrival) -> Array | None:
        if arrival.partner is None:  # the listener speaks when none comes at all
            return None
        if abs(arrival.lag) > self._settings.stereo_tolerance:
            self._unpaired_since = self._unpaired_since or arrival.arrived_at
            if arrival.arrived_at - self._unpaired_since > self._settings.timeout:
                self._health.error("right", unsynchronised(arrival.lag))
            return None
        self._unpaired_since = None
        try:
            return self._window.eight_bits(color_from(arrival.partner))
        except InputError as error:
            self._health.error("right", f"a right image was refused: {error}")
            return None
