import os
import sqlite3
from contextlib import closing

import cv2
import numpy as np
import pytest
from recordings import CAMERA, PERIOD_NS, START_NS, image, index_of
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_typestore

from simsync_ros.errors import InputError
from simsync_ros.geometry import Camera
from simsync_ros.io.datasets.sequences import open_sequence
from simsync_ros.io.formats.calibration import tum_camera

STAMPS = [START_NS + index * PERIOD_NS for index in range(6)]


class Bag:
    """Collects messages, and writes them in the order of their arrival."""

    def __init__(self, kind):
        self.kind, self.messages = kind, []
        self.store = get_typestore(Stores.ROS1_NOETIC if kind == "ros1" else Stores.ROS2_HUMBLE)

    def make(self, name, *values):
        return self.store.types[name.replace("/", "/msg/")](*values)

    def add(self, topic, name, stamp, *values, frame="optical", late=0):
        time = self.make("builtin_interfaces/Time", *divmod(stamp, 10**9))
        header = self.make("std_msgs/Header", *[0] * (self.kind == "ros1"), time, frame)
        self.messages.append((stamp + late, topic, self.make(name, header, *values)))

    def image(self, topic, stamp, pixels, encoding="rgb8", **more):
        data = np.frombuffer(pixels.tobytes(), np.uint8)
        values = (*pixels.shape[:2], encoding, 0, len(data) // len(pixels), data)
        self.add(topic, "sensor_msgs/Image", stamp, *values, **more)

    def info(self, topic, camera=CAMERA, **more):
        k, d = camera.matrix, np.array(camera.distortion or (0.0,) * 5)
        p = np.hstack([k, np.zeros((3, 1))]).ravel()
        region = self.make("sensor_msgs/RegionOfInterest", 0, 0, 0, 0, False)
        values = (camera.height, camera.width, camera.model, d, k.ravel(), np.eye(3).ravel(), p)
        self.add(topic, "sensor_msgs/CameraInfo", STAMPS[2], *values, 0, 0, region, **more)

    def camera(self, name="/cam", camera=CAMERA):
        self.info(f"{name}/camera_info", camera)
        for index, stamp in enumerate(STAMPS):
            self.image(f"{name}/image", stamp, image(index))
        return self

    def write(self, path):
        if self.kind == "ros1":
            path = path.with_suffix(".bag")
            writer, serialize = rosbag1.Writer(path), self.store.serialize_ros1
            writer.set_compression(rosbag1.Writer.CompressionFormat.BZ2)
        else:
            plugin = rosbag2.StoragePlugin[self.kind.upper()]
            writer = rosbag2.Writer(path, version=8, storage_plugin=plugin)
            serialize = self.store.serialize_cdr
        connections = {}
        with writer:
            for time, topic, message in sorted(self.messages, key=lambda entry: entry[0]):
                name = message.__msgtype__
                if topic not in connections:
                    connections[topic] = writer.add_connection(topic, name, typestore=self.store)
                writer.write(connections[topic], time, serialize(message, name))
        return path


def digest(sequence):
    return [(f.stamp_ns, index_of(f), None if f.depth is None else f.depth[0, 0]) for f in sequence]


@pytest.mark.parametrize("late", [0, 150_000_000])
@pytest.mark.parametrize("kind", ["ros1", "sqlite3", "mcap"])
def test_topics_are_found_by_type_and_depth_is_paired_by_stamp(tmp_path, kind, late):
    bag = Bag(kind).camera("/robot/eye")
    bag.info("/robot/range/camera_info", CAMERA.resized(32, 24), frame="other")
    for index, offset in ((0, 5_000_000), (3, -12_000_000), (3, 11_000_000), (5, 21_000_000)):
        millimetres = np.full((48, 64), 1000 * (index + 1) + 500 * (offset < 0), np.uint16)
        bag.image("/robot/range/z", STAMPS[index] + offset, millimetres, "16UC1", late=late)
    sequence = open_sequence(bag.write(tmp_path / "walk"), with_depth=True)
    assert (len(sequence), sequence.camera) == (6, CAMERA)
    assert digest(sequence) == list(
        zip(STAMPS, range(6), [1, None, None, 4, None, None], strict=True)
    )


@pytest.mark.parametrize(("kind", "suffix"), [("sqlite3", "db3"), ("mcap", "mcap")])
def test_a_storage_file_opens_without_its_metadata(tmp_path, kind, suffix):
    folder = Bag(kind).camera().write(tmp_path / "walk")
    (folder / "metadata.yaml").unlink()
    assert [index_of(frame) for frame in open_sequence(folder / f"walk.{suffix}")] == [*range(6)]
    with pytest.raises(InputError, match=f"give .*walk.{suffix} itself"):
        open_sequence(folder)


def test_a_bag_without_message_definitions_opens(tmp_path):
    folder = Bag("sqlite3").camera().write(tmp_path / "walk")
    with closing(sqlite3.connect(folder / "walk.db3")) as database:
        database.executescript("DROP TABLE message_definitions; UPDATE schema SET schema_version=3")
    assert len(list(open_sequence(folder))) == 6


def test_a_bag_shaped_like_tums_gives_the_frames_of_the_folder(tmp_path, fr1_xyz):
    frames = list(open_sequence(fr1_xyz, with_depth=True, max_frames=2))
    bag, frame_id = Bag("ros1"), "/openni_rgb_optical_frame"
    for kind in ("rgb", "depth"):
        factory = Camera(640, 480, 525.0, 525.0, 319.5, 239.5)
        bag.info(f"/camera/{kind}/camera_info", factory, frame=frame_id)
    for frame in frames:
        bag.image("/camera/rgb/image_color", frame.stamp_ns, frame.image, frame=frame_id)
        if frame.depth is not None:
            metres = np.where(frame.depth > 0, frame.depth, np.float32("nan"))
            bag.image("/camera/depth/image", frame.stamp_ns - 9000, metres, "32FC1", frame=frame_id)
    path = bag.write(tmp_path / "rgbd_dataset_freiburg1_xyz")
    (tmp_path / f"{path.stem}-groundtruth.txt").symlink_to(fr1_xyz / "groundtruth.txt")
    sequence = open_sequence(path, with_depth=True)
    assert (sequence.camera, len(sequence.ground_truth)) == (tum_camera("freiburg1"), 3000)
    for found, expected in zip(sequence, frames, strict=True):
        assert found.stamp_ns == expected.stamp_ns
        np.testing.assert_array_equal(found.image, expected.image)
        np.testing.assert_array_equal(found.depth, expected.depth)


def test_a_compressed_camera_with_aligned_depth_is_told_from_its_other_streams(tmp_path):
    bag = Bag("mcap")
    bag.info("/camera/color/camera_info")
    bag.info("/camera/infra1/camera_info", CAMERA.resized(32, 24))
    for index, stamp in enumerate(STAMPS[:2]):
        jpeg = cv2.imencode(".jpg", image(index)[..., ::-1])[1].ravel()
        topic = "/camera/color/image_raw/compressed"
        bag.add(topic, "sensor_msgs/CompressedImage", stamp, "rgb8; jpeg compressed bgr8", jpeg)
        bag.image("/camera/infra1/image_rect_raw", stamp, image(9)[..., 0], "mono8")
        depth = np.full((48, 64), 2000, np.uint16)
        bag.image("/camera/depth/image_rect_raw", stamp, 2 * depth, "16UC1", frame="depth")
        bag.image("/camera/aligned_depth_to_color/image_raw", stamp, depth, "16UC1")
    sequence = open_sequence(bag.write(tmp_path / "walk"), with_depth=True)
    assert digest(sequence) == [(STAMPS[0], 0, 2), (STAMPS[1], 1, 2)]


def test_two_cameras_need_a_choice(tmp_path):
    right = Camera(64, 48, 70.0, 70.0, 30.0, 20.0)
    path = Bag("mcap").camera("/left").camera("/right", right).write(tmp_path / "stereo")
    with pytest.raises(InputError, match=r"\(/left/image, /right/image\); give --image-topic"):
        open_sequence(path)
    assert open_sequence(path, image_topic="right/image").camera == right
    with pytest.raises(InputError, match="no images on /middle; it has /left/image"):
        open_sequence(path, image_topic="/middle")
    with pytest.raises(InputError, match="no depth topic"):
        open_sequence(path, image_topic="/left/image", with_depth=True)


def test_a_camera_without_stamps_or_calibration(tmp_path):
    bag = Bag("sqlite3")
    for index, stamp in enumerate(STAMPS):
        bag.image("/image", 0, image(index), late=stamp)
    path = bag.write(tmp_path / "walk")
    with pytest.raises(InputError, match="no calibration"):
        open_sequence(path)
    assert [frame.stamp_ns for frame in open_sequence(path, intrinsics=(9, 9, 9, 9))] == STAMPS


def test_a_bag_is_read_up_to_a_damaged_message(tmp_path, caplog):
    folder = Bag("sqlite3").camera().write(tmp_path / "walk")
    with closing(sqlite3.connect(folder / "walk.db3")) as database, database:
        database.execute("UPDATE messages SET data = x'000100' WHERE timestamp = ?", [STAMPS[4]])
    assert [index_of(frame) for frame in open_sequence(folder)] == [0, 1, 2, 3]
    assert "stopped reading early" in caplog.text


@pytest.mark.parametrize("kind", ["ros1", "sqlite3", "mcap"])
def test_a_cut_bag_is_refused_in_one_line(tmp_path, kind):
    path = Bag(kind).camera().write(tmp_path / "walk")
    file = path if path.is_file() else next(path.glob("walk.*"))
    os.truncate(file, file.stat().st_size // 2)
    with pytest.raises(InputError, match=r"^.*walk.* is damaged or is not a bag: .+$"):
        open_sequence(path)
