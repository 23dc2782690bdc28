"""The IMU and the robot's own odometry, from their topics to the stamps of the images."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from nav_msgs.msg import Odometry
from sensor_msgs.msg import Imu
from tf2_msgs.msg import TFMessage

from simsync_ros.arrays import Array
from simsync_ros.errors import InputError
from simsync_ros.geometry import Sim3
from simsync_ros.io.formats.transforms import pose_of
from simsync_ros.io.sensors.frame_names import no_odometry_in
from simsync_ros.io.sensors.imu import ImuStream
from simsync_ros.io.sensors.imu_messages import ImuMessages, other_half
from simsync_ros.io.sensors.odometry import OdometryStream, is_tf
from simsync_ros.nodes.common import sensor_topics, topics
from simsync_ros.nodes.common.conversions import NANOSECONDS, stamp_of
from simsync_ros.nodes.common.health import Health
from simsync_ros.nodes.common.runtime import SimsyncNode
from simsync_ros.nodes.tracker.sensors.listener import Listener
from simsync_ros.nodes.tracker.sensors.transforms import TransformTree
from simsync_ros.vision.sensors import ImuNoise, ImuSamples

_KEPT_READINGS, _KEPT_POSES = 20_000, 2000


class MotionInput:
    """Callbacks fill the streams, and the tracking thread reads them."""

    def __init__(
        self, node: SimsyncNode, transforms: TransformTree, health: Health, wake: Callable[[], None]
    ) -> None:
        settings, self._frames = node.settings.input, node.settings.frames
        self.listeners: list[Listener] = []
        self.on_reading: Callable[[int, Array], None] = lambda *_: None  # as a frame will get it
        self.imu_frame = ""
        self.imu_delay = 0.0  # by the calibration
        self._settings, self._transforms, self._health = settings, transforms, health
        self._wake, self._awaited_ns = wake, 0
        self._imu = ImuStream(health.warn, _KEPT_READINGS, settings.imu_negated)
        self._imu_messages = ImuMessages(partial(transforms.lookup, stamp_ns=0))
        self._node, self._imu_topic = node, node.resolve_topic_name(sensor_topics.IMU.name)
        self._other_half = other_half(self._imu_topic)  # until it is listened to
        self._odometry = OdometryStream(health.warn, _KEPT_POSES)
        self._odometry_offset_ns = round(settings.odometry_offset * NANOSECONDS)
        if settings.imu:
            on_imu = partial(self._on_imu, self._imu_topic)
            self.listeners.append(Listener(node, sensor_topics.IMU, on_imu))
        if is_tf(settings.odometry):
            if self._frames.publish_odom:
                raise InputError("to read input.odometry from TF, set frames.publish_odom to false")
            topics.TF.subscribe(node, self._on_tf)
        elif settings.odometry:
            topic = sensor_topics.wheel_odometry(settings.odometry)
            self.listeners.append(Listener(node, topic, self._on_odometry))

    @property
    def rate_unit(self) -> float:
        """That of the IMU's rates, as far as they have shown it."""
        return self._imu.rate_unit

    @property
    def imu_noise(self) -> ImuNoise | None:
        """What the IMU's messages state."""
        return self._imu_messages.noise

    def awaits(self, stamp_ns: int) -> bool:
        """Whether a sensor has yet to reach an image's stamp. The last to do so calls `wake`."""
        self._awaited_ns = stamp_ns
        if self._settings.imu and not self._imu.reaches(stamp_ns - self._imu_offset_ns):
            return True
        span = self._odometry.span()
        if self._settings.odometry and (not span or span[1] < stamp_ns - self._odometry_offset_ns):
            return True
        self._awaited_ns = 0
        return False

    def imu_until(self, stamp_ns: int) -> ImuSamples | None:
        """The readings since the last call."""
        return self._imu.take(stamp_ns, self._imu_offset_ns)

    def odometry_at(self, stamp_ns: int) -> Sim3 | None:
        """`odom_from_base`. Messages may be those of another frame that is fixed to the base."""
        if is_tf(self._settings.odometry) and not self._odometry.span():
            names = self._frames.odom, self._frames.base
            self._health.warn("odometry TF", no_odometry_in(self._transforms.frames(), *names))
        pose = self._odometry.at(stamp_ns - self._odometry_offset_ns)
        if pose is None:
            return None
        frame_from_base = self._transforms.lookup(self._odometry.frame, self._frames.base, stamp_ns)
        return pose @ frame_from_base if frame_from_base else pose

    def odometry_noise_at(self, stamp_ns: int) -> tuple[float, float] | None:
        """See `OdometryStream.noise_at`."""
        return self._odometry.noise_at(stamp_ns - self._odometry_offset_ns)

    @property
    def _imu_offset_ns(self) -> int:
        return round((self._settings.imu_offset - self.imu_delay) * NANOSECONDS)

    def _on_imu(self, topic: str, message: Imu) -> None:
        try:
            readings = self._imu_messages.add(topic, stamp_of(message.header.stamp), message)
        except InputError as error:
            self._health.error("IMU", str(error))
            return
        if self._imu_messages.has_halves and (other := self._other_half):
            self._other_half, half = None, replace(sensor_topics.IMU, name=other)
            self.listeners.append(Listener(self._node, half, partial(self._on_imu, other)))
        for reading in readings:
            for stamp_ns, values in self._imu.add(*reading):
                self.on_reading(stamp_ns + self._imu_offset_ns, values)
        self.imu_frame = self._imu_messages.frame or "(an empty frame_id)"
        self._announce()

    def _on_odometry(self, message: Odometry) -> None:
        self._odometry.add_message(stamp_of(message.header.stamp), message)
        self._announce()

    def _on_tf(self, message: TFMessage) -> None:
        for edge in message.transforms:
            child = edge.child_frame_id.lstrip("/")
            is_odometry = edge.header.frame_id.lstrip("/") == self._frames.odom
            if is_odometry and child in self._transforms.static_chain(self._frames.base):
                if pose := pose_of(edge.transform.translation, edge.transform.rotation):
                    self._odometry.frame = child
                    self._odometry.add(stamp_of(edge.header.stamp), pose)
                self._announce()

    def _announce(self) -> None:
        if (stamp_ns := self._awaited_ns) and not self.awaits(stamp_ns):
            self._wake()
