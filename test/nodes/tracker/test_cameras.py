"""One tracker process meets every kind of camera."""

import array
import struct
import time
from dataclasses import replace

import cv2
import numpy as np
import pytest
from recordings import rvl

from simsync_ros.geometry import Camera, Sim3
from simsync_ros.io.formats.calibration import write_calibration
from simsync_ros.sim import room

TRACKING = 1


@pytest.fixture(scope="module")
def shared_tracker(make_rig):
    with make_rig() as rig:
        from sensor_msgs.msg import Image

        rig.record("/simsync/keypoints_image", Image)
        rig.record("/simsync/depth_image", Image)
        rig.tracker = rig.start("tracker", {"input.timeout": 1.0, "input.depth_wait": 200.0})
        yield rig


@pytest.fixture
def rig(shared_tracker, footage, frames):
    """With the tracker in a new session, on the first frame."""
    rig = shared_tracker
    recalibrate(rig, replace(footage.camera, fx=2 * footage.camera.fx), frames[0])
    recalibrate(rig, footage.camera, frames[0])
    rig.heard["/diagnostics"].clear()
    return rig


def recalibrate(rig, camera, frame):
    """A new calibration starts a new session, whose first keyframe is at once pending."""
    before = rig.until(rig.status).pending_keyframes
    rig.calibrate(camera)

    def has_restarted():
        if rig.show(frame.image, frame.depth).pending_keyframes > before:
            return True
        # Slowly, or a late calibration lets the old session reach the frame that gives a lone
        # keyframe its partner, which would pass for the restart.
        time.sleep(0.25)

    rig.until(has_restarted)


def motion_error(ros, rig, stamps, poses):
    estimated = rig.base_at(stamps[0]).inverse() @ rig.base_at(stamps[-1])
    mount = ros.BODY_FROM_OPTICAL
    return ros.apart(estimated, mount @ poses[0].inverse() @ poses[-1] @ mount.inverse())


def bayer(rgb, pattern):
    mosaic = np.empty(rgb.shape[:2], np.uint8)
    for place, letter in enumerate(pattern):
        rows, columns = slice(place // 2, None, 2), slice(place % 2, None, 2)
        mosaic[rows, columns] = rgb[rows, columns, "rgb".index(letter)]
    return mosaic


def yuv422(rgb, luma_first):
    weights = [[65.481, 128.553, 24.966], [-37.797, -74.203, 112], [112, -93.786, -18.214]]
    yuv = (rgb / 255 @ np.transpose(weights) + (16, 128, 128)).round().astype(np.uint8)  # BT.601
    chroma = yuv[:, ::2, 1:].reshape(rgb.shape[:2])
    return np.dstack([yuv[..., 0], chroma][:: 1 if luma_first else -1])


def gray(rgb):
    return cv2.cvtColor(np.ascontiguousarray(rgb), cv2.COLOR_RGB2GRAY)


def with_alpha(pixels):
    return np.dstack([pixels, np.full(pixels.shape[:2], 255, np.uint8)])


def seen_by_tracker(ros, rig):
    """The last image in grey, with NaN under the drawn keypoints."""
    shown = rig.until(
        lambda: (
            (last := rig.last("/simsync/keypoints_image"))
            and ros.stamp_of(last) == rig.stamp_ns
            and last
        )
    )
    pixels = np.frombuffer(shown.data, np.uint8).reshape(shown.height, shown.width, 3)
    drawn = pixels[..., 0] != pixels[..., 1]
    assert drawn[40:].mean() > 0.01
    return np.where(drawn, np.nan, pixels[..., 0])


ENCODINGS = {
    "rgb8": lambda rgb: rgb,
    "bgr8": lambda rgb: rgb[..., ::-1],
    "rgba8": with_alpha,
    "bgra8": lambda rgb: with_alpha(rgb[..., ::-1]),
    "mono8": gray,
    "mono16": lambda rgb: gray(rgb).astype("<u2") << 8,
    "mono16 big-endian": lambda rgb: (gray(rgb).astype("<u2") << 8).astype(">u2"),
    "rgb8 padded": lambda rgb: rgb,
    "mono8 padded": gray,
    "bayer_rggb8": lambda rgb: bayer(rgb, "rggb"),
    "bayer_bggr8": lambda rgb: bayer(rgb, "bggr"),
    "bayer_gbrg8": lambda rgb: bayer(rgb, "gbrg"),
    "bayer_grbg8": lambda rgb: bayer(rgb, "grbg"),
    "yuv422": lambda rgb: yuv422(rgb, luma_first=False),
    "yuv422_yuy2": lambda rgb: yuv422(rgb, luma_first=True),
}


@pytest.mark.parametrize("case", ENCODINGS)
def test_every_encoding_gives_the_same_picture(ros, rig, frames, case):
    rgb = (frames[0].image * (1, 1, 0.3)).astype(np.uint8)  # a tint exposes swapped channels
    message = ros.image(ENCODINGS[case](rgb), case.split()[0], padding=12 * ("padded" in case))
    assert rig.show(message, frames[0].depth).state == TRACKING
    assert np.nanmean(abs(gray(rgb[..., ::-1]) - gray(rgb).astype(float))) > 10
    assert np.nanmean(abs(seen_by_tracker(ros, rig) - gray(rgb))) < 4


def test_a_sessions_first_image_shows_its_keypoints_too(ros, rig, frames):
    assert np.nanmean(abs(seen_by_tracker(ros, rig) - gray(frames[0].image))) < 4


def test_a_calibration_of_another_size_is_scaled(ros, rig, footage, frames, poses):
    rig.calibrate(footage.camera.resized(640, 480))
    rig.complaint(
        rig.tracker, "640x480", "scaled", meanwhile=lambda: rig.play(frames[:1], settle=False)
    )
    assert motion_error(ros, rig, rig.play(frames[:9], settle=False), poses[:9]) < 0.01


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"data": array.array("B", bytes(1000))}, ["1000 bytes", "shorter"]),
        ({"encoding": "h265"}, ["h265", "not supported"]),
        ({"height": 0}, ["empty"]),
        ({"step": 10}, ["step of 10"]),
        ({"height": 120}, ["320x240", "320x120", "calibrate"]),
        ({"width": 32, "height": 24}, ["too small"]),
    ],
)
def test_a_bad_image_is_named_and_the_next_is_tracked(ros, rig, frames, change, words):
    message = ros.image(frames[0].image)
    for name, value in change.items():
        setattr(message, name, value)
    rig.show(message, frames[0].depth)
    rig.complaint(rig.tracker, "refused", *words, level=ros.ERROR)
    rig.base_at(rig.play(frames[:1], settle=False)[0])


@pytest.mark.parametrize(
    ("model", "distortion"),
    [
        ("plumb_bob", (-0.3, 0.1, 0.002, -0.003, -0.01)),
        ("rational_polynomial", (0.2, 0.05, 0.001, -0.001, 0.0, 0.6, 0.1, 0.0)),
        ("equidistant", (-0.04, 0.01, 0.0, 0.0)),
    ],
)
def test_motion_is_right_through_every_lens(ros, rig, scene, poses, model, distortion):
    camera = Camera(320, 240, 200.0, 200.0, 163.0, 117.0, model, distortion)
    frames = list(room.Footage(scene, poses[:9], camera))
    recalibrate(rig, camera, frames[0])
    assert motion_error(ros, rig, rig.play(frames, settle=False), poses[:9]) < 0.01


def with_holes(depth, values):
    depth = depth.copy()
    for place, value in enumerate(values):
        depth[:, 30 + 80 * place : 55 + 80 * place] = value
    return depth


DEPTHS = {
    "16UC1": lambda metres: with_holes((metres * 1000).round().astype("<u2"), [0, 65535]),
    "16UC1 big-endian": lambda metres: (metres * 1000).round().astype(">u2"),
    "32FC1": lambda metres: with_holes(metres, [0, np.nan, np.inf]),
    "32FC1 at half size": lambda metres: cv2.resize(metres, (160, 120)),
}


@pytest.mark.parametrize("case", DEPTHS)
def test_every_depth_format_gives_metres(ros, rig, footage, frames, poses, case):
    encoded = [
        replace(frame, depth=ros.image(DEPTHS[case](frame.depth), case.split()[0]))
        for frame in frames[:9]
    ]
    recalibrate(rig, replace(footage.camera, fx=2 * footage.camera.fx), encoded[0])
    recalibrate(rig, footage.camera, encoded[0])
    assert motion_error(ros, rig, rig.play(encoded, settle=False), poses[:9]) < 0.01
    assert rig.status().metric


def test_a_keyframe_shows_its_depth_with_near_in_red(ros, rig, frames):
    def newest():
        message = rig.last("/simsync/depth_image")
        return message and ros.stamp_of(message) == rig.stamp_ns and message

    shown = rig.until(newest)
    bgr = np.frombuffer(shown.data, np.uint8).reshape(shown.height, shown.width, 3)
    depth = cv2.resize(frames[0].depth, (shown.width, shown.height))
    redness = bgr[..., 2] - bgr[..., 0].astype(float)
    near, far = np.percentile(depth, (10, 90))
    assert np.median(redness[depth < near]) > 0 > np.median(redness[depth > far])


@pytest.mark.parametrize(
    ("make", "lag_ns", "words"),
    [
        (lambda ros, depth: depth * 1000, 0, ["median depth", "input.depth_scale"]),
        (lambda ros, depth: depth * 0, 0, ["no usable depth", "all 0"]),
        (lambda ros, depth: ros.image(depth.astype("u1"), "mono8"), 0, ["depth image was refused"]),
        (lambda ros, depth: depth, -(10**12), ["no usable depth", "input.depth_offset"]),
    ],
)
def test_unusable_depth_is_named(ros, rig, frames, make, lag_ns, words):
    def show():
        rig.show(frames[0].image, make(ros, frames[0].depth), depth_lag_ns=lag_ns)

    rig.complaint(rig.tracker, *words, meanwhile=show)
    rig.stamp_ns += 2 * abs(lag_ns)


@pytest.mark.parametrize("topic", ["/image", "/image/compressed"])
def test_compressed_images_are_found_and_decoded(ros, rig, frames, topic):
    from sensor_msgs.msg import CompressedImage

    jpeg = cv2.imencode(".jpg", frames[0].image[..., ::-1])[1].tobytes()
    with rig.images_on(topic, CompressedImage, ros.RELIABLE):
        message = CompressedImage(format="jpeg", data=array.array("B", jpeg))
        assert rig.show(message, frames[0].depth).state == TRACKING
        assert np.nanmean(abs(seen_by_tracker(ros, rig) - gray(frames[0].image))) < 4


def test_a_best_effort_camera_is_heard_and_a_reliable_one_after_it(ros, rig, frames):
    from sensor_msgs.msg import Image

    first = rig.stamp_ns
    with rig.images_on("/image", Image, ros.BEST_EFFORT):
        rig.until(
            lambda: (
                rig.send(frames[0].image, frames[0].depth)
                and ros.stamp_of(rig.last("/simsync/odometry")) > first
            )
        )

    def subscriptions():
        found = rig.node.get_subscriptions_info_by_topic("/image")
        return [one.qos_profile.reliability for one in found]

    rig.publisher("/image", Image)
    rig.until(lambda: subscriptions() == [ros.RELIABLE.reliability])  # the old one drops its queue
    assert rig.show(frames[0].image, frames[0].depth).state == TRACKING


def test_silence_is_explained_until_the_camera_is_whole(ros, make_rig, footage, frames):
    from sensor_msgs.msg import CameraInfo, Image

    with make_rig() as rig:
        rig.publisher("/front/image_raw", Image, heard=False)
        rig.publisher("/depth", Image, ros.BEST_EFFORT, heard=False)
        tracker = rig.start("tracker", {"input.reliability": "reliable"})
        rig.complaint(tracker, "nobody publishes /image", "/front/image_raw", level=ros.ERROR)
        rig.complaint(tracker, "nobody publishes /camera_info")
        rig.complaint(tracker, "QoS mismatch on /depth", "best effort", "input.reliability")
        rig.complaint(tracker, "mapper has been silent")
        assert "for 4 s" not in tracker.log

        rig.withdraw("/depth")
        rig.until(lambda: not rig.node.count_publishers("/depth"))
        stamp_ns = rig.send(frames[0].image, frames[0].depth)
        infos = rig.publisher("/camera_info", CameraInfo)
        rig.complaint(tracker, "offers /camera_info", "transient local")
        infos.publish(CameraInfo(width=320, height=240))
        rig.complaint(tracker, "K in its CameraInfo is all zero", level=ros.ERROR)
        assert not rig.heard["/simsync/odometry"]

        infos.publish(ros.camera_info(footage.camera))  # late, once, and not latched
        rig.base_at(stamp_ns)


def test_a_file_replaces_camera_info_and_depth_keeps_its_own_time(
    ros, make_rig, footage, frames, poses
):
    from sensor_msgs.msg import CameraInfo

    with make_rig() as rig:
        write_calibration(rig.folder / "camera.yaml", footage.camera)
        wrong = ros.camera_info(replace(footage.camera, fx=999.0))
        rig.publisher("/camera_info", CameraInfo, ros.LATCHED, heard=False).publish(wrong)
        parameters = {
            "input.calibration": str(rig.folder / "camera.yaml"),
            "input.depth_offset": 0.2,
            "input.depth_wait": 200.0,
        }
        rig.start("tracker", parameters)
        stamps = []
        for first in range(0, 28, 3):  # depth for every third image, stamped 0.207 s early
            stamps += [rig.send(frame.image) for frame in frames[max(first - 2, 0) : first]]
            rig.show(frames[first].image, frames[first].depth, depth_lag_ns=207_000_000)
            stamps.append(rig.stamp_ns)
        assert all(rig.base_at(stamp_ns) for stamp_ns in stamps)
        assert motion_error(ros, rig, stamps, poses[:28]) < 0.015
        assert rig.status().pending_keyframes > 1


def test_depth_from_another_place_is_registered_once_its_info_and_tf_are_there(
    ros, make_rig, scene, footage, frames, poses
):
    from sensor_msgs.msg import CameraInfo, CompressedImage
    from tf2_msgs.msg import TFMessage

    sensor = Camera(424, 240, 190.0, 190.0, 211.5, 119.5)
    camera_from_sensor = Sim3(translation=np.array([0.05, 0, 0]))
    measured = room.Footage(scene, [pose @ camera_from_sensor for pose in poses[:9]], sensor)
    # The header of 16-bit depth is not initialised, and may look like that of floats.
    start = struct.pack("<iffII", 0, 10100.0, -1009.0, sensor.width, sensor.height)
    packed = [start + rvl((1000 * frame.depth).round().astype(int)) for frame in measured]
    with make_rig() as rig:
        remap = ["-r", "depth:=/range/image_rect_raw"]
        tracker = rig.start("tracker", ros.QUICK, arguments=remap)
        rig.calibrate(footage.camera)
        depths = rig.publisher("/range/image_rect_raw/compressedDepth", CompressedImage)

        def show(index):
            about = ros.header(rig.stamp_ns + ros.FRAME_NS, "range")
            data = array.array("B", packed[index])
            depths.publish(
                CompressedImage(header=about, format="16UC1; compressedDepth rvl", data=data)
            )
            rig.show(frames[index].image)
            return rig.stamp_ns

        rig.complaint(tracker, "424x240 is not registered", "CameraInfo", meanwhile=lambda: show(0))
        rig.publisher("/range/camera_info", CameraInfo, ros.LATCHED).publish(
            ros.camera_info(sensor)
        )
        edge = ros.transform("camera_optical", "range", camera_from_sensor)
        rig.publisher("/tf_static", TFMessage, ros.LATCHED).publish(edge)
        rig.until(lambda: show(0) and rig.status().state == TRACKING)
        assert motion_error(ros, rig, [show(index) for index in range(9)], poses[:9]) < 0.01


def test_a_focal_length_in_millimetres_is_refused(ros, rig, footage):
    rig.calibrate(replace(footage.camera, fx=4.2, fy=4.2))
    rig.complaint(rig.tracker, "focal length of 4.2", "millimetres", level=ros.ERROR)
