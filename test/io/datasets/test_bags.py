import os
import shutil
import sqlite3
import struct
from contextlib import closing
from dataclasses import replace
from functools import partial

import cv2
import numpy as np
import pytest
from bag_writer import STAMPS, Bag
from recordings import CAMERA, PERIOD_NS, START_NS, image, index_of

from simsync_ros.errors import InputError
from simsync_ros.geometry import Camera, Sim3
from simsync_ros.io.datasets.sequences import open_sequence
from simsync_ros.io.datasets.tum import tum_camera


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
    assert [index_of(frame) for frame in open_sequence(folder)] == [*range(6)]
    shutil.copy(folder / f"walk.{suffix}", folder / f"drive.{suffix}")
    with pytest.raises(InputError, match="not one ROS 2 bag; give a file in it"):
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
    rear = Camera(64, 48, 70.0, 70.0, 30.0, 20.0)
    path = Bag("mcap").camera("/left").camera("/rear", rear).write(tmp_path / "two")
    with pytest.raises(InputError, match=r"\(/left/image, /rear/image\); give --image-topic"):
        open_sequence(path)
    assert open_sequence(path, image_topic="rear/image").camera == rear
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
def test_a_bag_that_is_cut_before_any_message_is_refused_in_one_line(tmp_path, kind):
    path = Bag(kind).camera().write(tmp_path / "walk")
    os.truncate(path if path.is_file() else next(path.glob("walk.*")), 5)
    with pytest.raises(InputError, match=r"^.*walk.* is damaged or is not a bag: .+$"):
        open_sequence(path)


def noisy_walk(kind, count=40):
    """Noise keeps a compressed chunk long, so that cutting it leaves whole messages."""
    bag, rng = Bag(kind), np.random.default_rng(0)
    bag.info("/cam/camera_info")
    for index in range(count):
        pixels = rng.integers(256, size=(48, 64, 3), dtype=np.uint8)
        bag.image("/cam/image", START_NS + index * PERIOD_NS, pixels)
    return bag


@pytest.mark.parametrize(
    ("kind", "compression"), [("sqlite3", None), ("mcap", None), ("mcap", "STORAGE")]
)
def test_a_killed_recorders_bag_is_read_as_far_as_it_goes(tmp_path, kind, compression, caplog):
    folder = noisy_walk(kind).write(tmp_path / "walk", compression)
    whole = list(open_sequence(folder))
    (folder / "metadata.yaml").unlink()
    file = next(folder.iterdir())
    os.truncate(file, file.stat().st_size * 4 // 5)
    found = list(open_sequence(folder))
    assert 20 < len(found) < len(whole) == 40
    assert all(np.array_equal(a.image, b.image) for a, b in zip(found, whole, strict=False))
    assert "was not closed by its recorder" in caplog.text


def test_messages_that_are_only_in_sqlites_log_are_read(tmp_path):
    folder = Bag("sqlite3").camera().write(tmp_path / "walk")
    (killed := tmp_path / "killed").mkdir()
    with closing(sqlite3.connect(folder / "walk.db3", isolation_level=None)) as database:
        database.executescript(
            "CREATE TABLE kept AS SELECT * FROM messages; DELETE FROM messages;"
            "PRAGMA journal_mode = WAL; INSERT INTO messages SELECT * FROM kept"
        )
        for name in ("walk.db3", "walk.db3-wal"):
            shutil.copy(folder / name, killed / name)
    assert [index_of(frame) for frame in open_sequence(killed)] == [*range(6)]


def test_the_parts_of_a_split_bag_are_joined_and_an_empty_last_one_left_out(tmp_path, caplog):
    (folder := tmp_path / "walk").mkdir()
    for part, indices in ((9, (0, 1, 2)), (10, (3, 4))):
        bag = Bag("mcap")
        bag.info("/cam/camera_info")
        for index in indices:
            bag.image("/cam/image", STAMPS[index], image(index))
        next(bag.write(tmp_path / f"{part}").glob("*.mcap")).rename(folder / f"walk_{part}.mcap")
    (folder / "walk_11.mcap").touch()
    assert [index_of(frame) for frame in open_sequence(folder)] == [*range(5)]
    assert "the last file of the bag is left out" in caplog.text


@pytest.mark.parametrize("compression", ["FILE", "MESSAGE"])
def test_a_compressed_bag_opens(tmp_path, compression):
    folder = Bag("sqlite3").camera().write(tmp_path / "walk", compression)
    assert [index_of(frame) for frame in open_sequence(folder)] == [*range(6)]


@pytest.mark.parametrize(
    ("encoding", "definition"),
    [("unknown", ""), ("ros2msg", ""), ("ros2msg", "other_msgs/Missing x"), ("ros2idl", "?")],
)
def test_an_unrelated_topic_need_not_be_understood(tmp_path, encoding, definition):
    folder = Bag("sqlite3").camera().write(tmp_path / "walk")
    kind = "nav2_msgs/action/Spin_FeedbackMessage"
    with closing(sqlite3.connect(folder / "walk.db3")) as database, database:
        for number, topic_kind in enumerate(
            ("tf2_msgs/msg/TFMessage", kind, "sensor_msgs/msg/Image"), 7
        ):
            row = (number, f"/other_{number}", topic_kind, "cdr", "", "RIHS01_0")
            database.execute("INSERT INTO topics VALUES (?, ?, ?, ?, ?, ?)", row)
            database.execute("INSERT INTO messages VALUES (NULL, ?, ?, x'07')", (number, STAMPS[1]))
        row = (kind, encoding, definition, "RIHS01_0")
        database.execute("INSERT INTO message_definitions VALUES (NULL, ?, ?, ?, ?)", row)
    for path in (folder, folder / "walk.db3"):
        assert [index_of(frame) for frame in open_sequence(path)] == [*range(6)]
    with pytest.raises(InputError, match=r"/other_9 in .* is damaged"):
        open_sequence(folder, image_topic="/other_9")


def test_an_mcap_chunk_past_the_limit_is_refused_unpacked(tmp_path):
    chunk = struct.pack("<QQQII4sQ", 0, 0, 10**12, 0, 4, b"zstd", 0)
    (tmp_path / "a.mcap").write_bytes(b"\x89MCAP0\r\n" + struct.pack("<BQ", 6, len(chunk)) + chunk)
    with pytest.raises(InputError, match="limit of 1 GB"):
        open_sequence(tmp_path / "a.mcap")


def test_rectified_images_take_the_projection_matrix_of_a_file_too(tmp_path, caplog):
    raw, pinhole = replace(CAMERA, distortion=(0.1, 0, 0, 0, 0)), replace(CAMERA, fx=45.0)
    bag = Bag("mcap")
    bag.info("/cam/camera_info", raw, rectified=pinhole)
    for topic in ("/cam/image_rect", "/cam/image_raw"):
        bag.image(topic, STAMPS[0], image(0))
    path, file = bag.write(tmp_path / "walk"), tmp_path / "file.yaml"
    text = f"width: 64\nheight: 48\nK: {raw.matrix.tolist()}\nD: {list(raw.distortion)}\n"
    file.write_text(f"{text}P: {np.c_[pinhole.matrix, np.zeros(3)].tolist()}")
    for calibration in (None, file):
        opened = partial(open_sequence, path, calibration=calibration)
        assert opened(image_topic="/cam/image_rect").camera == pinhole
        assert opened(image_topic="/cam/image_raw").camera == raw
        assert opened(image_topic="/cam/image_raw", rectified=True).camera == pinhole
    file.write_text(text)
    assert open_sequence(path, calibration=file, image_topic="/cam/image_rect").camera == raw
    assert "undistorted twice" in caplog.text


def test_depth_in_another_frame_is_registered_by_its_info_and_tf(tmp_path, caplog):
    bag, sensor = Bag("mcap").camera("/color"), Camera(106, 60, 40.0, 40.0, 52.5, 29.5)
    millimetres = np.full((60, 106), 2000, np.uint16)
    millimetres[:, 53:] = 1000  # an edge on the sensor's axis, which is 0.2 m to the right
    bag.image("/depth/image_rect_raw", STAMPS[0], millimetres, "16UC1", frame="range")
    bag.info("/depth/camera_info", sensor, frame="range")
    with pytest.raises(InputError, match=r"106x60 is not registered.*CameraInfo and the TF"):
        open_sequence(bag.write(tmp_path / "without_tf"), with_depth=True)
    bag.tf("optical", "range", Sim3(translation=np.array([0.2, 0, 0])))
    depth = next(iter(open_sequence(bag.write(tmp_path / "walk"), with_depth=True))).depth
    row = cv2.resize(depth, (64, 48), interpolation=cv2.INTER_NEAREST_EXACT)[24]
    # The far wall ends at 31.5 + 50 * 0.2 / 2, and the near one starts at 31.5 + 50 * 0.2 / 1.
    assert (row[:35] == 2).all() and (row[38:40] == 0).all() and (row[43:] == 1).all()


def test_depth_that_is_said_to_be_registered_stays_where_it_is(tmp_path, caplog):
    bag, metres = Bag("mcap").camera("/color"), 1 + np.tri(48, 64, dtype=np.float32)
    bag.image("/depth/image", STAMPS[0], metres, "32FC1", frame="range")
    path = bag.write(tmp_path / "walk")
    for is_said in (True, False):
        frame = next(iter(open_sequence(path, with_depth=True, depth_registered=is_said)))
        assert np.array_equal(frame.depth, metres)
        assert ("may not be registered" in caplog.text) != is_said


def test_a_half_written_last_chunk_costs_only_its_own_messages(tmp_path):
    file = next(noisy_walk("mcap", 150).write(tmp_path / "walk", "STORAGE").glob("*.mcap"))
    data = file.read_bytes()
    last = data.rindex(b"\x28\xb5\x2f\xfd")  # the start of its zstd frame
    file.write_bytes(data[: last + 4].ljust(len(data), b"\xff"))
    assert 100 < len(list(open_sequence(file))) < 150
