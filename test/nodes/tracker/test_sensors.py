"""What the tracker's input makes of a second camera, an IMU and odometry, over real topics."""

import json
import pickle
import sys
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import cv2
import numpy as np
import pytest
from recordings import BODY_FROM_LEFT, CAMERA, image, texture, video_packets, write_euroc_folder

from simsync_ros.geometry import Sim3
from simsync_ros.io.datasets.sequences import open_sequence
from simsync_ros.nodes.common import processes
from simsync_ros.nodes.common.settings import Settings
from simsync_ros.parameters import override

PROBE = Path(__file__).parents[2] / "sensor_probe.py"
SENSORS = {"depth.source": "stereo", "input.imu": True, "input.sensor_wait": 200.0}


def start_probe(rig, parameters, *arguments):
    processes.write_parameters(
        rig.folder / "probe.yaml", {"map.folder": str(rig.folder), **parameters}
    )
    ros = ["--ros-args", "--disable-external-lib-logs", "--params-file", rig.folder / "probe.yaml"]
    return rig.run([sys.executable, *map(str, (PROBE, *ros, *arguments))])


def delivered(rig, stamp_ns):
    file = rig.folder / f"{stamp_ns}.shot"
    rig.until(file.exists)
    return pickle.loads(file.read_bytes())


def test_what_the_player_publishes_arrives_as_the_recording_holds_it(ros, rig):
    from simsync_ros.nodes.player.outlets import Outlets

    folder = write_euroc_folder(rig.folder / "flight")
    (folder / "wheels.txt").write_text("0.9 0 0 0 0 0 0 1\n1.3 0.4 0 0 0 0 0.6 0.8\n")
    cv2.imwrite(str(folder / "mask.png"), np.tri(48, 64, dtype=np.uint8))
    sensors = {"odometry": folder / "wheels.txt", "mask": folder / "mask.png", "imu_offset": -0.002}
    (masks := folder / "masks").mkdir()
    for k, file in enumerate((folder / "mav0" / "cam0" / "data").iterdir()):
        cv2.imwrite(str(masks / file.name), np.tri(48, 64, k, dtype=np.uint8))
    sensors["masks"] = masks
    sequence = open_sequence(folder, with_stereo=True, with_imu=True, **sensors)
    parameters = SENSORS | {f"input.{name}": value for name, value in sensors.items()}
    parameters |= {"input.odometry": "wheels", "input.mask": str(folder / "mask.png")}
    parameters |= {"input.masks": str(sensors["masks"]), "input.mask_wait": 200.0}
    start_probe(rig, parameters)
    settings = override(Settings(), parameters)
    outlets = Outlets(
        SimpleNamespace(settings=settings, create_publisher=rig.node.create_publisher), sequence.rig
    )
    rig.until(lambda: all(publisher.get_subscription_count() for publisher in outlets.awaited))
    rig.until(lambda: rig.node.count_subscribers("/camera_info"))
    for frame in sequence:
        outlets.publish_beside(frame)
        outlets.publish_image(frame)
        live, found = delivered(rig, frame.stamp_ns)
        assert np.array_equal(found.image, frame.image) and np.array_equal(found.right, frame.right)
        assert np.array_equal(found.mask, frame.mask) and not frame.mask.all()
        assert all(map(np.array_equal, vars(found.imu).values(), vars(frame.imu).values()))
        assert ros.apart(found.odom_from_base, frame.odom_from_base) < 1e-6
    stated = sequence.rig
    assert (live.camera, live.right.camera) == (stated.camera, stated.right.camera)
    assert np.array_equal(live.mask, np.tri(48, 64))
    assert ros.apart(live.right.left_from_right, stated.right.left_from_right) < 1e-6
    assert ros.apart(live.imu.camera_from_imu, stated.imu.camera_from_imu) < 1e-6
    assert ros.apart(live.base_from_camera, BODY_FROM_LEFT) < 1e-6


def test_a_robots_own_drivers_are_heard_and_their_faults_named(ros, rig):
    from sensor_msgs.msg import CameraInfo, Image, Imu
    from tf2_msgs.msg import TFMessage

    parameters = {"input.odometry": "tf", "frames.publish_odom": False, "input.timeout": 0.1}
    remaps = ["-r", "image:=/left/image_rect", "-r", "right/image:=/other/image_rect"]
    probe = start_probe(rig, SENSORS | parameters | {"input.sensor_wait": 0.3}, *remaps)
    pinhole = replace(CAMERA, fx=45.0)

    def calibrate(topic, baseline):
        info = ros.camera_info(replace(CAMERA, distortion=(0.1, 0, 0, 0)))
        info.p = (pinhole.matrix @ np.c_[np.eye(3), (-baseline, 0, 0)]).ravel()
        rig.publisher(topic, CameraInfo, ros.LATCHED).publish(info)

    def send(right_lag_ns=0):
        rig.stamp_ns = stamp_ns = rig.stamp_ns + ros.FRAME_NS
        reading = Imu(header=ros.header(stamp_ns, "imu"))
        reading.linear_acceleration.z = 1.0
        rig.publisher("/imu", Imu, ros.BEST_EFFORT).publish(reading)
        moved = ros.transform(
            "odom", "footprint", Sim3(translation=np.array([3.0, 0, 0])), stamp_ns
        )
        rig.publisher("/tf", TFMessage).publish(moved)
        for topic, lag_ns in (("/other/image_rect", right_lag_ns), ("/left/image_rect", 0)):
            picture = ros.image(image(len(topic)))
            picture.header = ros.header(stamp_ns - lag_ns)
            rig.publisher(topic, Image).publish(picture)
        return stamp_ns

    calibrate("/camera_info", 0.0)
    calibrate("/other/camera_info", 0.0)
    rig.complaint(probe, "baseline is zero", level=ros.ERROR, meanwhile=send)
    calibrate("/other/camera_info", 120.0)
    rig.complaint(probe, "IMU's pose on the camera is unknown", level=ros.ERROR, meanwhile=send)
    fixed = [
        ("footprint", "base_link", Sim3(translation=np.array([0, 0, 0.5]))),
        ("base_link", "camera_optical", BODY_FROM_LEFT),
        ("base_link", "imu", Sim3()),
    ]
    edges = [ros.transform(*edge).transforms[0] for edge in fixed]
    rig.publisher("/tf_static", TFMessage, ros.LATCHED).publish(TFMessage(transforms=edges))
    rig.complaint(probe, "accelerations are in g", meanwhile=send)
    assert "taken to be in millimetres" in probe.log

    live, frame = delivered(rig, send())
    assert live.camera == live.right.camera == pinhole
    assert live.right.left_from_right.translation == pytest.approx([0.12, 0, 0])
    assert ros.apart(live.imu.camera_from_imu.inverse(), BODY_FROM_LEFT) < 1e-6
    assert frame.odom_from_base.translation == pytest.approx([3, 0, 0.5])
    assert np.array_equal(frame.right, image(len("/other/image_rect")))
    rig.complaint(probe, "not synchronised", level=ros.ERROR, meanwhile=lambda: send(12_000_000))


def test_a_gyroscope_that_comes_in_bursts_is_joined_with_the_accelerometer_beside_it(ros, rig):
    from sensor_msgs.msg import CameraInfo, Image, Imu
    from tf2_msgs.msg import TFMessage

    parameters = SENSORS | {"depth.source": "sensor", "input.imu_negated": True}
    start_probe(rig, parameters, "-r", "imu:=/camera/gyro/sample")
    rig.publisher("/camera_info", CameraInfo, ros.LATCHED).publish(ros.camera_info(CAMERA))
    mount = ros.transform("camera_optical", "imu", Sim3())
    rig.publisher("/tf_static", TFMessage, ros.LATCHED).publish(mount)
    gyroscope = rig.publisher("/camera/gyro/sample", Imu, 1000)
    accelerometer = rig.publisher("/camera/accel/sample", Imu, 1000, heard=False)
    start_ns, period_ns = rig.stamp_ns, 5_000_000

    def turn(stamp_ns, rate):
        reading = Imu(header=ros.header(stamp_ns, "imu"))
        reading.angular_velocity.x = rate
        gyroscope.publish(reading)

    rig.until(lambda: turn(start_ns, 0.001) or accelerometer.get_subscription_count())
    for k in range(1, 121):
        turn(start_ns + (k + -k % 3) * period_ns + (k - 1) % 3 * 1000, k / 1000)
        reading = Imu(header=ros.header(start_ns + k * period_ns, "imu"))
        reading.linear_acceleration.y = 9.8
        accelerometer.publish(reading)
    picture = ros.image(image(0))
    picture.header = ros.header(start_ns + 100 * period_ns)
    rig.publisher("/image", Image).publish(picture)
    samples = delivered(rig, start_ns + 100 * period_ns)[1].imu
    measured_ns = start_ns + (samples.rates[-50:, 0] * 1000).round().astype(int) * period_ns
    assert np.abs(samples.stamps_ns[-50:] - measured_ns).max() < period_ns / 10
    assert (samples.accelerations == (0, -9.8, 0)).all()


def test_video_of_pairs_side_by_side_is_split_and_a_stamp_from_the_future_skipped(ros, rig):
    from sensor_msgs.msg import CompressedImage

    half = {"intrinsics": [50, 50, 15.5, 23.5], "resolution": [32, 48]}
    step = np.eye(4) - 0.1 * np.eye(4, k=3)
    chain = {
        "cam0": half | {"rostopic": "/rear/image", "intrinsics": [70, 70, 15.5, 23.5]},
        "cam1": half | {"rostopic": "/front/image", "T_cn_cnm1": np.eye(4).tolist()},
        "cam2": half | {"T_cn_cnm1": step.tolist()},
    }
    (file := rig.folder / "chain.yaml").write_text(json.dumps(chain))
    parameters = {"depth.source": "stereo", "input.calibration": str(file), "input.queue": 20}
    probe = start_probe(rig, parameters, "-r", "image:=/front/image")
    stamps = [rig.stamp_ns + k * ros.FRAME_NS + 60 * 10**9 * (k == 3) for k in range(8)]
    publisher = rig.publisher("/front/image/compressed", CompressedImage)
    for k, data in video_packets("libx264", 8, tune="zerolatency"):
        publisher.publish(CompressedImage(header=ros.header(stamps[k]), format="h264", data=data))
    live = delivered(rig, stamps[-1])[0]
    assert live.camera.fx == 50 and live.right.left_from_right.translation[0] == pytest.approx(0.1)
    assert not (rig.folder / f"{stamps[3]}.shot").exists() and "1 images were skipped" in probe.log
    for k in (0, 4, 7):
        frame = delivered(rig, stamps[k])[1]
        assert frame.image.shape == frame.right.shape == (48, 32, 3)
        assert np.abs(frame.right - image(k)[:, 32:].astype(int)).max() < 5


def test_infrared_on_the_depth_topic_is_refused(ros, rig):
    from sensor_msgs.msg import CameraInfo, Image

    probe = start_probe(rig, {"depth.source": "sensor"})
    rig.publisher("/camera_info", CameraInfo, ros.LATCHED).publish(ros.camera_info(CAMERA))

    def send():
        rig.stamp_ns += ros.FRAME_NS
        infrared = texture()[::5, ::5].astype(np.uint16) * 16
        fields = {"height": 48, "width": 64, "step": 128, "data": infrared.tobytes()}
        picture = ros.image(image(0))
        picture.header = about = ros.header(rig.stamp_ns)
        rig.publisher("/depth", Image).publish(Image(header=about, encoding="16UC1", **fields))
        rig.publisher("/image", Image).publish(picture)

    rig.complaint(probe, "the texture of a picture", level=ros.ERROR, meanwhile=send)
    send()
    assert delivered(rig, rig.stamp_ns)[1].depth is None


def test_an_oaks_baseline_is_read_and_compared_with_tf_that_comes_later(ros, rig):
    from sensor_msgs.msg import CameraInfo, Image, Imu
    from tf2_msgs.msg import TFMessage

    probe = start_probe(rig, {"depth.source": "stereo", "input.sensor_wait": 200.0})
    rig.publisher("/oak/imu", Imu, heard=False)
    for topic, tx in (("/camera_info", -0.075), ("/right/camera_info", 0)):
        info = ros.camera_info(CAMERA)
        info.p = (CAMERA.matrix @ np.c_[np.eye(3), (tx, 0, 0)]).ravel()
        rig.publisher(topic, CameraInfo, ros.LATCHED).publish(info)

    def send():
        rig.stamp_ns += ros.FRAME_NS
        for topic, frame in (("/right/image", "oak_right"), ("/image", "oak_left")):
            picture = ros.image(image(0))
            picture.header = ros.header(rig.stamp_ns, frame)
            rig.publisher(topic, Image).publish(picture)

    rig.until(lambda: send() or "not used: /oak/imu (input.imu)" in probe.log)
    send()
    right = delivered(rig, rig.stamp_ns)[0].right
    assert right.left_from_right.translation == pytest.approx([0.075, 0, 0])
    apart = ros.transform("oak_left", "oak_right", Sim3(translation=np.array([0.11, 0, 0])))
    rig.publisher("/tf_static", TFMessage, ros.LATCHED).publish(apart)
    rig.complaint(probe, "0.075 m by CameraInfo's P and 0.11 m", level=ros.ERROR, meanwhile=send)
