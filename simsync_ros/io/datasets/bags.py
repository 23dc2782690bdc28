"""ROS 1 bags and ROS 2 bags (SQLite and MCAP), with the sensors' topics found by their type."""

import logging
import re
from collections import deque
from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import replace
from functools import cached_property, partial
from itertools import islice
from pathlib import Path

from simsync_ros.arrays import Array
from simsync_ros.errors import InputError
from simsync_ros.geometry import Camera, Sim3
from simsync_ros.io.bags import motion
from simsync_ros.io.bags.bag import TF_KINDS, Bag, Message
from simsync_ros.io.bags.cameras import CameraTopics
from simsync_ros.io.datasets.recording import Layout, ReadOptions, Recording, Shot
from simsync_ros.io.formats import images
from simsync_ros.io.formats.calibration.camera_info import is_rectified, lens_from_info
from simsync_ros.io.formats.calibration.stated import naming
from simsync_ros.io.sensors import gnss
from simsync_ros.io.sensors.agreement import check_axes, check_depth_lens
from simsync_ros.io.sensors.depth import CURE, is_registered
from simsync_ros.io.sensors.faults import warn_once
from simsync_ros.io.sensors.frame_names import no_odometry_in, prefixed
from simsync_ros.io.sensors.imu_messages import ImuMessages
from simsync_ros.io.sensors.odometry import OdometryStream, is_tf
from simsync_ros.io.sensors.rig import DriverCalibration
from simsync_ros.vision.sensors import Fix, ImuNoise

_FILE = re.compile(r"[^.].*\.(bag|db3|mcap)(\.zstd)?")
# How many messages one stream may be recorded ahead of the other and still be paired with it.
_PAIRING_WINDOW = 30
_WITNESSES = 4

_log = logging.getLogger(__name__)

_Stamped = tuple[int, Message]
_FIRST_READINGS = 20


def _recognises(path: Path) -> bool:
    return any(_FILE.fullmatch(file.name) for file in (path.iterdir() if path.is_dir() else [path]))


class _Reader:
    """The images of one topic, with what the other topics add to them."""

    def __init__(self, path: Path, options: ReadOptions) -> None:
        self._bag, self._options = Bag(path), options
        self._warn = warn_once()
        self._topics = topics = CameraTopics(self._bag)
        self._image = image = topics.image(options.image_topic, options.with_stereo)
        self._depth = topics.depth(image, options.depth_topic) if options.with_depth else None
        self._right = topics.right(image, options.right_topic) if options.with_stereo else None
        self._imu = motion.imu_topics(self._bag, options.imu_topic) if options.with_imu else []
        is_calibrated = options.calibration or options.intrinsics
        try:
            info = topics.info(image, may_be_sole=True)
            right_info = self._right and topics.info(self._right)
        except InputError:
            if not is_calibrated:
                raise
            info = right_info = None
        self._drivers = DriverCalibration(
            lambda target, source: self._frames.lookup(target, source),
            options.frames,
            image.frame,
            info and info.first,
            right_info.first if right_info and right_info is not info else None,
            self._right.frame if self._right else "",
            self._bag.first(self._imu[0]).header.frame_id.lstrip("/") if self._imu else "",
            self._imu_noise() if self._imu else None,
        )

    def recording(self) -> Recording:
        topics, options = self._topics, self._options
        pairs = topics.right_of(self._image) if options.image_topic else topics.lefts
        return Recording(
            self._image.count,
            self._shots,
            self._drivers,
            has_camera=self._drivers.info is not None,
            has_depth=bool(options.depth_topic or set(topics.depths) - {self._image}),
            has_right=bool(options.right_topic or pairs),
            why_no_right=topics.why_no_right(self._image),
            topics=(self._image.name, self._right.name if self._right else ""),
            odometry_topics=tuple(self._bag.topics(motion.ODOMETRY)),
            rectified=is_rectified(self._image.name),
            load_imu=self._readings if self._bag.topics(motion.IMU) else None,
            load_fixes=self._fixes if self._bag.topics(motion.FIX) else None,
            load_odometry=self._fill_odometry,
            load_mount=self._mount,
            load_depth_camera=self._depth_camera,
        )

    @cached_property
    def _frames(self) -> motion.FixedFrames:
        return motion.FixedFrames(self._bag)

    @cached_property
    def _depth_scale(self) -> float | None:
        given = self._options.depth_scale
        stated = self._bag.depth_scale(self._depth.name) if self._depth else None
        if given and stated and given != stated:
            _log.warning("the bag states %g depth values in a metre, but %g is used", stated, given)
        return given or stated

    def _shots(self) -> Iterator[Shot]:
        name, scale = self._image.name, self._depth_scale
        partner = self._depth or self._right
        has_stamps = {topic.name: topic.is_stamped for topic in (self._image, partner) if topic}

        def stamp_of(message: Message) -> int:
            stamp_ns = message.stamp_ns if has_stamps[message.topic] else message.time_ns
            is_depth = self._depth and message.topic != name
            return stamp_ns + (self._options.depth_offset_ns if is_depth else 0)

        with closing(self._bag.images(has_stamps)) as messages:
            stamped = ((stamp_of(message), message) for message in messages)
            pairs = _paired(stamped, name) if partner else ((entry, None) for entry in stamped)
            for index, ((stamp_ns, image), nearest) in enumerate(pairs):
                origin = f"{self._bag.path}, message {index} of {name}"
                shot = partial(Shot, stamp_ns, origin, partial(images.color_of, image.content))
                if nearest and self._right:
                    load = partial(images.color_of, nearest[1].content)
                    yield shot(load_right=load, right_lag_ns=stamp_ns - nearest[0])
                elif nearest and self._options.pairs_depth(stamp_ns - nearest[0]):
                    yield shot(load_depth=partial(_load_depth, nearest[1], scale))
                else:
                    yield shot()

    def _depth_camera(self) -> tuple[Camera, Sim3] | None:
        depth, image = self._depth, self._image
        if depth is None or self._options.depth_registered:
            return None
        if is_registered(depth.name, depth.frame, image.frame):
            with suppress(InputError):  # registered depth needs no CameraInfo
                info = self._topics.info(depth)
                if info and self._drivers.info is not None:
                    own = lens_from_info(info.first).raw
                    check_depth_lens(self._drivers.left().raw, own, self._warn)
            return None
        info, pose = self._topics.info(depth), self._drivers.camera_from_optical(depth.frame)
        if info and pose and info.first is not self._drivers.info:
            with naming(info.name):
                return lens_from_info(info.first).stated(is_rectified(depth.name)), pose
        _log.warning(
            "%s is in frame %r and %s in %r, so it may not be registered; "
            "set input.depth_registered if it is, or else %s",
            *(depth.name, depth.frame, image.name, image.frame, CURE),
        )
        return None

    def _alongside(self, topics: list[str]) -> Iterator[Message]:
        return motion.alongside(self._bag, topics, self._image.name, self._options.max_frames)

    def _imu_noise(self) -> ImuNoise | None:
        joiner = ImuMessages(lambda *_: None)
        with closing(self._bag.messages(self._imu[:1])) as messages:
            for message in islice(messages, _FIRST_READINGS):
                joiner.add(message.topic, message.stamp_ns or message.time_ns, message.content)
        return joiner.noise

    def _readings(self) -> Iterator[tuple[int, list[float]]]:
        joiner = ImuMessages(self._drivers.lookup)
        for message in self._alongside(self._imu):
            stamp_ns = message.stamp_ns or message.time_ns
            yield from joiner.add(message.topic, stamp_ns, message.content)
        joiner.check()

    def _fixes(self) -> Iterator[Fix | None]:
        wanted = None if self._options.gnss == gnss.ANY else self._options.gnss
        topic = motion.choose(self._bag, motion.FIX, wanted, "--gnss TOPIC")
        pose = self._drivers.camera_from(self._bag.first(topic).header.frame_id.lstrip("/"))
        for message in self._alongside([topic]):
            fix = gnss.fix_in(message.content, message.stamp_ns or message.time_ns)
            yield replace(fix, antenna=tuple(pose.translation.tolist())) if fix and pose else fix

    def _fill_odometry(self, stream: OdometryStream) -> None:
        source, names = str(self._options.odometry), self._options.frames
        if not is_tf(source):
            topic = motion.choose(self._bag, motion.ODOMETRY, source, "--odometry")
            for message in self._alongside([topic]):
                stream.add_message(message.stamp_ns or message.time_ns, message.content)
            return
        messages = self._alongside(self._bag.topics(*TF_KINDS))
        for child, stamp_ns, pose in motion.transforms_from(messages, names.odom):
            if child_from_base := self._frames.lookup(child, names.base):
                stream.add(stamp_ns, pose @ child_from_base)
        if not stream.span():
            raise InputError(no_odometry_in(self._frames.names, names.odom, names.base))

    def _mount(self, odometry_frame: str) -> Sim3 | None:
        names = self._options.frames
        camera_from_base = self._drivers.camera_from(odometry_frame or names.base)
        if camera_from_base is None:
            if advice := prefixed(self._frames.names, base=names.base):
                self._warn("mount", f"TF has no {names.base}, so the mount is unknown; {advice}")
            return None
        check_axes(camera_from_base.inverse(), names.camera or self._image.frame, self._warn)
        return camera_from_base.inverse()


def _paired(
    messages: Iterator[_Stamped], image_topic: str
) -> Iterator[tuple[_Stamped, _Stamped | None]]:
    """Each image with the other topic's closest in time. It waits until later ones have come."""
    waiting: deque[_Stamped] = deque()
    others: deque[_Stamped] = deque(maxlen=_PAIRING_WINDOW)

    def pair(image: _Stamped) -> tuple[_Stamped, _Stamped | None]:
        return image, min(others, key=lambda other: abs(other[0] - image[0]), default=None)

    def is_overtaken() -> bool:
        """No one stamp decides, in either topic, since it may be far ahead."""
        latest = [stamp_ns for stamp_ns, _ in islice(reversed(others), _WITNESSES)]
        return len(latest) == _WITNESSES and min(latest) >= min(entry[0] for entry in waiting)

    try:
        for entry in messages:
            (waiting if entry[1].topic == image_topic else others).append(entry)
            while waiting and (len(waiting) > _PAIRING_WINDOW or is_overtaken()):
                yield pair(waiting.popleft())
    except InputError:
        yield from map(pair, waiting)
        raise
    yield from map(pair, waiting)


def _load_depth(message: Message, scale: float | None) -> Array:
    with naming(message.topic):
        return images.depth_of(message.content, scale)


LAYOUT = Layout(
    "a bag (.bag .db3 .mcap)", _recognises, lambda path, options: _Reader(path, options).recording()
)
