"""Bags as real drivers and recorders write them."""

import struct
import sys
from dataclasses import replace

import cv2
import numpy as np
import pytest
from bag_writer import STAMPS, Bag
from recordings import (
    BODY_FROM_LEFT,
    CAMERA,
    PERIOD_NS,
    START_NS,
    image,
    index_of,
    texture,
    video_packets,
)

from simsync_ros.errors import InputError
from simsync_ros.geometry import Camera, Sim3
from simsync_ros.geometry.axes import BODY_FROM_OPTICAL
from simsync_ros.geometry.rotations import exp_rotation
from simsync_ros.io.datasets.sequences import open_sequence, own_depth_source
from simsync_ros.io.formats.calibration import write_calibration
from simsync_ros.io.sensors.rig import FrameNames

INFRARED = texture().astype(np.uint16) * 16
WALL = np.tile(np.linspace(1000, 3000, 320).astype(np.uint16), (240, 1))


def along_x(metres):
    return Sim3(translation=np.array([metres, 0, 0]))


@pytest.mark.parametrize(
    ("topic", "encoding", "pixels", "is_depth"),
    [
        ("/cam/image_ir_rect", "16UC1", INFRARED, False),
        ("/depth_camera/ir/image_raw", "mono16", WALL, False),
        ("/cam/second", "16UC1", INFRARED, False),
        ("/cam/confidence_map", "32FC1", WALL.astype(np.float32), False),
        ("/cam/second", "mono16", WALL, True),
        ("/cam/second", "mono16", INFRARED * (texture(1) > 90), True),  # rough, but with holes
        ("/cam/aligned_depth_to_infra1/image_raw", "16UC1", WALL, True),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_depth_is_told_from_pictures_of_the_same_encoding(
    tmp_path, topic, encoding, pixels, is_depth
):
    bag = Bag("mcap").camera()
    bag.image(topic, STAMPS[0], pixels, encoding)
    path = bag.write(tmp_path / "walk")
    assert own_depth_source(path) == ("sensor" if is_depth else None)
    assert [index_of(frame) for frame in open_sequence(path)] == [*range(6)]


def test_a_wrong_choice_of_depth_or_picture_is_named(tmp_path, caplog):
    bag = Bag("mcap").camera()
    bag.image("/cam/depth", STAMPS[0], INFRARED, "16UC1")
    bag.image("/cam/wall", STAMPS[0], WALL, "16UC1")
    path, options = bag.write(tmp_path / "walk"), {"with_depth": True, "depth_topic": "/cam/depth"}
    with pytest.raises(InputError, match=r"texture of a picture.*--depth-scale"):
        open_sequence(path, **options)
    assert next(iter(open_sequence(path, depth_scale=1, **options))).depth[0, 0] == INFRARED[0, 0]
    list(open_sequence(path, image_topic="/cam/wall"))
    assert "images look like depth" in caplog.text


def test_sixteen_bit_infrared_alone_is_the_camera(tmp_path):
    bag = Bag("mcap")
    bag.info("/ir/camera_info")
    bag.image("/ir/image", STAMPS[0], INFRARED, "16UC1")
    (frame,) = open_sequence(bag.write(tmp_path / "walk"))
    assert np.array_equal(frame.image[..., 0], texture())


@pytest.mark.parametrize("has_dots", [False, True])
def test_a_projectors_dots_are_named(tmp_path, caplog, has_dots):
    bag, pixels = Bag("mcap"), texture() // 2
    for centre in np.random.default_rng(0).integers((320, 240), size=(900 * has_dots, 2)):
        cv2.circle(pixels, centre.tolist(), 1, 200, -1)
    bag.image("/infra1/image", STAMPS[0], pixels, "mono8")
    list(open_sequence(bag.write(tmp_path / "walk"), intrinsics=(200, 200, 160, 120)))
    assert ("projector" in caplog.text) == has_dots


def pair(left_tx=0.0, right_tx=0.0, by_tf=None):
    bag = Bag("mcap").camera("/left", frame="oak_left", baseline=left_tx)
    bag.camera("/right", frame="oak_right", baseline=right_tx)
    if by_tf is not None:
        bag.tf("oak_left", "oak_right", along_x(by_tf))
    return bag


@pytest.mark.parametrize(
    ("bag", "options", "baseline"),
    [
        ({"left_tx": 0.075, "by_tf": 0.075}, {}, 0.075),
        ({"left_tx": 0.075}, {}, 0.075),
        ({"left_tx": -0.075}, {}, 0.075),
        ({"right_tx": 0.12, "by_tf": 0.121}, {}, 0.12),
        ({"right_tx": 0.12, "by_tf": 0.0}, {}, 0.12),
        ({"right_tx": 0.07, "by_tf": 0.11}, {"baseline": 0.11}, 0.11),
    ],
)
def test_the_baseline_in_either_projection(tmp_path, caplog, bag, options, baseline):
    rig = open_sequence(pair(**bag).write(tmp_path / "walk"), with_stereo=True, **options).rig
    assert rig.right.left_from_right.translation == pytest.approx([baseline, 0, 0])
    assert not caplog.text


@pytest.mark.parametrize(
    ("bag", "cause"),
    [
        ({"right_tx": 0.07, "by_tf": 0.11}, "0.07 m by CameraInfo's P and 0.11 m by TF.*baseline"),
        ({"left_tx": 0.075, "by_tf": -0.075}, "swapped"),
    ],
)
def test_a_baseline_that_tf_contradicts_is_refused(tmp_path, bag, cause):
    with pytest.raises(InputError, match=cause):
        open_sequence(pair(**bag).write(tmp_path / "walk"), with_stereo=True)


def test_what_the_user_gives_is_compared_with_what_the_bag_states(tmp_path, caplog):
    bag = pair(right_tx=0.1)
    bag.tf("oak_left", "imu", Sim3())
    bag.tf("base_link", "oak_left", BODY_FROM_LEFT)
    bag.imu("/imu", STAMPS[0], (0, 0, 0), (0, -9.8, 0))
    (file := tmp_path / "settings.yaml").write_text(
        "fx: 60\nfy: 60\ncx: 31.5\ncy: 23.5\nStereo.b: 0.12\n"
        "Tbc: [1, 0, 0, 0.2, 0, 1, 0, 0, 0, 0, 1, 0]\n"
    )
    options = {"with_stereo": True, "with_imu": True, "mount": BODY_FROM_OPTICAL}
    assert open_sequence(bag.write(tmp_path / "walk"), calibration=file, **options).camera.fx == 60
    for fact in ("60.0 px against 50.0", "0.12 m against 0.1 m", "0.20 m apart", "0.22 m apart"):
        assert fact in caplog.text


def test_depth_in_the_images_frame_but_with_another_lens_is_named(tmp_path, caplog):
    bag = Bag("mcap").camera("/color")
    bag.image("/depth/image", STAMPS[0], WALL, "16UC1")
    bag.info("/depth/camera_info", replace(CAMERA, fx=30.0, fy=30.0))
    open_sequence(bag.write(tmp_path / "walk"), with_depth=True)
    assert "50.0 px against 30.0 px" in caplog.text


@pytest.mark.parametrize("is_recent", [False, True])
def test_a_bag_of_the_realsense_viewer(tmp_path, is_recent, caplog):
    bag, version, unit = Bag("ros1"), str(int(is_recent)), 0.00025
    colour, depth = "/device_0/sensor_1/Color_0", "/device_0/sensor_0/Depth_0"
    gyroscope, accelerometer = (f"/device_0/sensor_2/{name}_0" for name in ("Gyro", "Accel"))
    lens = replace(CAMERA, distortion=(1e-4, 0.0, 0.0, 0.0, 0.0))
    for stream, camera in ((colour, lens), (depth, Camera(106, 60, 40.0, 40.0, 52.5, 29.5))):
        bag.info(f"{stream}/info/camera_info", camera, frame="")
        bag.messages[-1][2].distortion_model = "Inverse Brown Conrady"
    # Each takes points from the depth sensor's frame into its own.
    for stream, shift in ((colour, 0.2), (depth, 0), (gyroscope, 0.05), (accelerometer, 0.05)):
        parts = bag.vector((shift, 0, 0)), bag.vector((0, 0, 0, 1), "Quaternion")
        bag.messages.append((1, f"{stream}/tf/0", bag.make("geometry_msgs/Transform", *parts)))
    if not is_recent:
        option = "/device_0/sensor_0/option/Depth Units/value"
        bag.messages.append((1, option, bag.make("std_msgs/Float32", unit)))
    values = np.full((60, 106), 2 / unit, np.uint16)
    values[:, 53:] //= 2
    bag.image(f"{colour}/image/data", STAMPS[0], image(1), frame=version)
    bag.image(f"{depth}/image/data", STAMPS[0], values, "mono16", frame=version)
    for stamp in STAMPS:
        bag.imu(f"{gyroscope}/imu/data", stamp, (0.1, 0, 0), (0, 0, 0), frame=version)
        bag.imu(f"{accelerometer}/imu/data", stamp, (0, 0, 0), (0, -9.8, 0), frame=version)
    path = bag.write(tmp_path / "walk", image_tail=struct.pack("<f", unit) * is_recent)
    sequence = open_sequence(path, with_depth=True, with_imu=True)
    (frame,) = sequence
    row = cv2.resize(frame.depth, (64, 48), interpolation=cv2.INTER_NEAREST_EXACT)[24]
    assert (row[:35] == 2).all() and (row[38:40] == 0).all() and (row[43:] == 1).all()
    assert sequence.camera == lens and index_of(frame) == 1 and not caplog.text
    assert sequence.rig.imu.camera_from_imu.translation == pytest.approx([0.15, 0, 0])
    assert [*frame.imu.rates[0], *frame.imu.accelerations[0]] == [0.1, 0, 0, 0, -9.8, 0]


@pytest.mark.parametrize("pitch", [0.0, 0.7])
def test_a_camera_frame_with_body_axes_is_named(tmp_path, caplog, pitch):
    bag, mount = Bag("mcap").camera(frame="camera"), Sim3(1.0, exp_rotation(np.r_[0, pitch, 0]))
    bag.tf("base_link", "camera", mount)
    path = bag.write(tmp_path / "walk")
    rig = open_sequence(path, frames=FrameNames(frame_from_optical=BODY_FROM_OPTICAL)).rig
    assert rig.base_from_camera.rotation[2, 2] == pytest.approx(-np.sin(pitch)) and not caplog.text
    open_sequence(path)
    assert "set frames.camera_axes to body" in caplog.text


@pytest.mark.parametrize("pattern", ["rggb", "bggr", "gbrg", "grbg"])
def test_a_compressed_mosaic_gets_its_colour(tmp_path, pattern):
    tile = np.array([image(1)[0, 0, "rgb".index(letter)] for letter in pattern]).reshape(2, 2)
    data = cv2.imencode(".png", np.tile(tile, (24, 32)))[1].ravel()
    bag = Bag("mcap")
    bag.info("/cam/camera_info")
    form = f"bayer_{pattern}8; png compressed "
    bag.add("/cam/image/compressed", "sensor_msgs/CompressedImage", STAMPS[0], form, data)
    (frame,) = open_sequence(bag.write(tmp_path / "walk"))
    assert np.array_equal(frame.image, image(1))


@pytest.mark.parametrize(
    ("ahead", "seconds"), [({15}, 60), ({0}, 60), ({20, 21, 22}, 60), ({15}, 0.2), ({38}, 60)]
)
def test_images_that_are_stamped_ahead_cost_no_other(tmp_path, ahead, seconds):
    bag, stamps = Bag("mcap"), [START_NS + k * PERIOD_NS for k in range(40)]
    bag.info("/cam/camera_info")
    for k, stamp in enumerate(stamps):
        error = round(seconds * 1e9) * (k in ahead)
        bag.image("/cam/image", stamp + error, image(k), late=-error)
        bag.image("/cam/depth", stamp + error, WALL[:48, :64] + k, "16UC1", late=-error)
    frames = list(open_sequence(bag.write(tmp_path / "walk"), with_depth=True))
    sound = [k for k in range(40) if k not in ahead]
    assert [frame.stamp_ns for frame in frames] == [stamps[k] for k in sound]
    assert [round(1000 * frame.depth[0, 0]) - 1000 for frame in frames] == sound


def test_a_pause_in_the_recording_and_depth_on_a_late_clock_cost_nothing(tmp_path):
    bag, stamps = Bag("mcap"), [stamp + 60 * 10**9 * (k > 2) for k, stamp in enumerate(STAMPS)]
    bag.info("/cam/camera_info")
    for k, stamp in enumerate(stamps):
        bag.image("/cam/image", stamp, image(k))
        bag.image("/cam/depth", stamp + 10**8, WALL[:48, :64] + k, "16UC1")
    frames = open_sequence(bag.write(tmp_path / "walk"), with_depth=True, depth_offset=-0.1)
    found = [(frame.stamp_ns, round(1000 * frame.depth[0, 0]) - 1000) for frame in frames]
    assert found == list(zip(stamps, range(6), strict=True))


def video_bag(kind, form, packets):
    bag = Bag("mcap")
    bag.info("/cam/camera_info")
    bag.define(
        "ffmpeg_image_transport_msgs/msg/FFMPEGPacket",
        "std_msgs/Header header;int32 width;int32 height;string encoding;uint64 pts;uint8 flags;"
        "bool is_bigendian;uint8[] data",
    )
    bag.define(
        "foxglove_msgs/msg/CompressedVideo",
        "builtin_interfaces/Time timestamp;string frame_id;uint8[] data;string format",
    )
    for place, (index, packet) in enumerate(packets):
        data, stamp = np.frombuffer(packet, np.uint8), START_NS + index * PERIOD_NS
        time = bag.make("builtin_interfaces/Time", *divmod(stamp, 10**9))
        if kind.startswith("foxglove"):
            message = bag.make(kind, time, "optical", data, form)
        else:
            fields = (form, data) if "Image" in kind else (64, 48, form, index, 0, False, data)
            message = bag.stamped(kind, stamp, "optical", *fields)
        bag.messages.append((START_NS + place, "/cam/image/video", message))
    return bag


@pytest.mark.parametrize(
    ("kind", "form", "encoder"),
    [
        ("sensor_msgs/CompressedImage", "h264", "libx264"),
        ("foxglove_msgs/CompressedVideo", "h265", "libx265"),
        ("ffmpeg_image_transport_msgs/FFMPEGPacket", "h264;yuv420p;bgr8;rgb8", "libx264"),
        ("ffmpeg_image_transport_msgs/FFMPEGPacket", "libx264", "libx265"),  # an OAK's default name
    ],
)
def test_video_gives_each_image_under_its_own_stamp(tmp_path, kind, form, encoder):
    path = video_bag(kind, form, video_packets(encoder)).write(tmp_path / "walk")
    frames = list(open_sequence(path))
    assert [frame.stamp_ns for frame in frames] == STAMPS
    assert all(np.abs(f.image - image(k).astype(int)).max() < 6 for k, f in enumerate(frames))


def test_video_is_joined_at_a_keyframe_and_a_missing_decoder_named(tmp_path, monkeypatch):
    packets = video_packets("libx264", tune="zerolatency", g="3", sc_threshold="0")
    path = video_bag("sensor_msgs/CompressedImage", "h264", packets[1:]).write(tmp_path / "walk")
    assert [index_of(frame) for frame in open_sequence(path)] == [3, 4, 5]
    cut = video_bag("sensor_msgs/CompressedImage", "h264", packets[1:3]).write(tmp_path / "cut")
    with pytest.raises(InputError, match=r"H\.264 stream has had no keyframe"):
        open_sequence(cut)
    monkeypatch.setitem(sys.modules, "av", None)
    with pytest.raises(InputError, match=r"H\.264 video.*pip install av"):
        open_sequence(path)


@pytest.mark.parametrize("is_bag", [True, False])
def test_pairs_side_by_side_are_split(tmp_path, is_bag, caplog):
    left, right = texture()[:, :-8], texture()[:, 8:]
    bag, path = Bag("mcap"), tmp_path / "walk"
    bag.image("/image_raw", STAMPS[0], np.hstack([left, right]), "mono8")
    bag.write(path) if is_bag else path.mkdir()
    if not is_bag:
        cv2.imwrite(str(path / "0.png"), np.hstack([left, right]))
    with pytest.raises(InputError, match="stereo pairs side by side; give --calibration"):
        open_sequence(path, with_stereo=True)
    (frame,) = open_sequence(path, may_guess=True)
    assert np.array_equal(frame.image[..., 0], left) and "only their left halves" in caplog.text
    write_calibration(file := tmp_path / "pair.yaml", Camera(312, 240, 200, 200, 156, 120))
    file.write_text(file.read_text() + "Stereo.b: 0.1\n")
    assert own_depth_source(path, calibration=file) == "stereo"
    (frame,) = open_sequence(path, with_stereo=True, calibration=file)
    assert np.array_equal(frame.image[..., 0], left) and np.array_equal(frame.right[..., 0], right)


def test_a_wide_image_stays_whole(tmp_path):
    cv2.imwrite(str(tmp_path / "0.png"), texture(size=(240, 800)))
    assert open_sequence(tmp_path, may_guess=True).camera.width == 800


def test_an_iphones_sign_and_unused_or_idle_sensors_are_named(tmp_path, caplog):
    bag = Bag("mcap").camera()
    bag.tf("optical", "imu", Sim3())
    bag.odometry("/odom", STAMPS[-1] + 10**9, Sim3())
    for stamp in STAMPS:
        bag.imu("/imu", stamp, (0, 0, 0), (0, 1, 0))
    path = bag.write(tmp_path / "walk")

    def told(**options):
        caplog.clear()
        (sequence := open_sequence(path, names_unused=True, **options)).check_gravity()
        frame, *_ = sequence
        return frame, caplog.text

    assert "not used: an IMU (--imu), odometry (--odometry /odom)" in told()[1]
    assert "opposite sign, as an iPhone's" in told(with_imu=True)[1]
    frame, text = told(with_imu=True, imu_negated=True)
    assert frame.imu.accelerations[0] == pytest.approx([0, -9.80665, 0]) and "sign" not in text
    assert "odometry had something for only 0 of 6" in told(odometry="/odom", mount=Sim3())[1]
