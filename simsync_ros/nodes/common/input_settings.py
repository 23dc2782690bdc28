"""The parameters of what goes in: live sensors, and the player. Imports without ROS."""

from dataclasses import dataclass, field

from simsync_ros.parameters import Value, parameter

DAY = 86400.0
_ANY_CLOCK = (-4e9, 4e9)  # a sensor may count from its own start while the camera has the date
_PACED_SENSOR_WAIT = 2.0  # ample on one computer; a sensor's readings may end before the images


@dataclass(frozen=True)
class ImuNoiseSettings:
    """Densities as Kalibr states them. 0 takes the calibration's, or else a consumer unit's."""

    gyroscope: float = parameter(0.0, "White noise of the rates.", "rad/s/√Hz", (0, 1))
    accelerometer: float = parameter(0.0, "White noise of the accelerations.", "m/s²/√Hz", (0, 10))
    gyroscope_walk: float = parameter(0.0, "Random walk of the rates' bias.", "rad/s²/√Hz", (0, 1))
    accelerometer_walk: float = parameter(
        0.0, "Random walk of the accelerations' bias.", "m/s³/√Hz", (0, 10)
    )


@dataclass(frozen=True)
class InputSettings:
    """How the tracker listens to the sensors."""

    calibration: str = parameter(
        "", "A calibration file to use in place of `camera_info`, or `auto` to estimate the camera."
    )
    rectified: bool = parameter(
        False,
        "The images are already undistorted, so the calibration's projection matrix applies. "
        "A topic named like `image_rect` implies this.",
    )
    reliability: str = parameter(
        "auto",
        "QoS of the image and depth subscriptions. `auto` follows the publishers.",
        choices=("auto", "reliable", "best_effort"),
    )
    queue: int = parameter(
        5, "Most images that wait for the tracker; the oldest is dropped.", limits=(1, 1000)
    )
    timeout: float = parameter(5.0, "Silence after which a topic is reported.", "s", (0.1, DAY))
    depth_offset: float = parameter(0.0, "Added to the stamps of depth images.", "s", (-DAY, DAY))
    depth_tolerance: float = parameter(
        0.02, "Most that the stamps of an image and its depth may differ.", "s", (0, 1)
    )
    depth_wait: float = parameter(0.1, "Longest that an image waits for its depth.", "s", (0, DAY))
    depth_scale: float = parameter(
        0.0,
        "Depth values in a metre. 0 takes integers as millimetres and floats as metres.",
        "1/m",
        (0, 1e6),
    )
    depth_registered: bool = parameter(
        False, "Depth is registered to the image, though its `frame_id` says otherwise."
    )
    mask: str = parameter("", "An image file whose black pixels mark what is ignored.")
    masks: str = parameter(
        "", "For a recording: a folder with such a mask for each image. Live, see the topic `mask`."
    )
    mask_wait: float = parameter(
        0.1, "Longest that an image waits for its mask, while `mask` is published.", "s", (0, DAY)
    )
    stereo_tolerance: float = parameter(
        0.005, "Most that the stamps of a left and a right image may differ.", "s", (0, 1)
    )
    baseline: float = parameter(0.0, "The stereo baseline; 0 takes the calibration's.", "m", (0, 5))
    imu: bool = parameter(False, "Use the IMU on the topic `imu`.")
    imu_offset: float = parameter(0.0, "Added to the stamps of the IMU.", "s", _ANY_CLOCK)
    imu_negated: bool = parameter(
        False, "The accelerations point down at rest, as an iPhone's do, and are negated."
    )
    imu_noise: ImuNoiseSettings = field(default_factory=ImuNoiseSettings)
    odometry: str = parameter(
        "",
        "The base's own odometry: a topic of nav_msgs/Odometry, or `tf` for odom -> base. For "
        "`simsync run` and `replay`, also a TUM trajectory file.",
    )
    odometry_offset: float = parameter(0.0, "Added to the stamps of that.", "s", _ANY_CLOCK)
    gnss: str = parameter(
        "",
        "The mapper's topic of sensor_msgs/NavSatFix. For `simsync run` and `replay`, also a file "
        "of fixes, or `auto` for the input's own.",
    )
    gnss_offset: float = parameter(0.0, "Added to the stamps of the fixes.", "s", _ANY_CLOCK)
    antenna: str = parameter("", "`x y z` of the receiver's antenna in the camera's optical frame.")
    mount: str = parameter(
        "", "`x y z qx qy qz qw` of the camera's optical frame on the base, in place of TF's."
    )
    sensor_wait: float = parameter(
        0.1, "Longest that an image waits for the right image, the IMU and odometry.", "s", (0, DAY)
    )


@dataclass(frozen=True)
class PlayerSettings:
    """What the player plays."""

    input: str = parameter("", "A bag, a video, or a folder: TUM, EuRoC, KITTI or plain images.")
    rate: float = parameter(
        0.0, "1 is real time. 0 goes at the pipeline's pace and drops no frame.", limits=(0, 1000)
    )
    max_frames: int = parameter(0, "Stop after so many frames; 0 plays all.", limits=(0, 2**31 - 1))
    start: float = parameter(0.0, "Begin so long after the first image.", "s", (0, 365 * DAY))
    end: float = parameter(0.0, "Stop so long after it; 0 plays to the end.", "s", (0, 365 * DAY))
    calibration: str = parameter(
        "", "A calibration file in place of the recording's own, or `auto`."
    )
    depth_scale: float = parameter(
        0.0, "Depth values in a metre; 0 takes the format's usual unit.", "1/m", (0, 1e6)
    )
    depth_offset: float = parameter(
        0.0, "Added to the stamps of the recording's depth images.", "s", (-DAY, DAY)
    )
    image_topic: str = parameter("", "The image topic, in a bag that has several.")
    depth_topic: str = parameter("", "The depth topic, in a bag that has several.")
    right_topic: str = parameter("", "The right camera's topic, in a bag whose names do not tell.")
    imu_topic: str = parameter("", "The IMU's topic, in a bag that has several.")
    odometry: str = parameter(
        "", "A TUM trajectory file, a bag's topic or `tf`, to publish on `input.odometry`."
    )
    gnss: str = parameter(
        "", "A file of fixes, a bag's topic or `auto`, to publish on `input.gnss`."
    )
    rectified: bool = parameter(False, "The recording's images are already undistorted.")
    fps: float = parameter(
        0.0, "Frame rate of a recording without stamps; 0 takes the usual one.", "Hz", (0, 10000)
    )
    export: str = parameter("", "A folder under `map.folder` for the results, at the end.")
    statistics: str = parameter("", "A JSON file for the share of frames tracked and the latency.")
    live: str = parameter("", "A file for the camera's poses as they came on `simsync/pose`.")


def replay_values(rate: float) -> dict[str, Value]:
    """What the nodes need to hear the player, whatever a robot's parameter file says."""
    values: dict[str, Value] = {
        "player.rate": rate,
        # The player sends calibrated frames in metres, and pauses while the mapper works.
        "input.calibration": "",
        "input.rectified": False,
        "input.reliability": "reliable",
        "input.timeout": DAY,
        "input.depth_offset": 0.0,
        "input.depth_scale": 0.0,
        "frames.camera": "",
        "frames.camera_axes": "optical",
        "frames.resume_within": 0.0,
        "link.timeout": DAY,
        "map.localize_only": False,
    }
    if not rate:
        values["input.depth_wait"] = DAY
        values["input.sensor_wait"] = values["input.mask_wait"] = _PACED_SENSOR_WAIT
    return values
