"""The cameras of a Kalibr or OpenVINS chain: which took the images, and how they stand."""

import re
from itertools import count, takewhile

from simsync_ros.errors import InputError
from simsync_ros.geometry import Sim3
from simsync_ros.io.formats.calibration.keys import Keys

_TRANSPORTS = ("compressed", "ffmpeg", "foxglove", "h264", "h265")
_IMAGE_LEVEL = re.compile("(image|data)(_(raw|rect|color|mono))*")


def chosen_cameras(keys: Keys, topics: tuple[str, str]) -> tuple[int, int]:
    """The numbers of the left and the right camera, by `rostopic`, or else 0 and 1."""
    numbers = takewhile(lambda number: keys.find(f"cam{number}.intrinsics"), count())
    stated = [keys.spelled(f"cam{number}.rostopic") for number in numbers]
    left, right = (_number_of(topic, stated) for topic in topics)
    if left is None and topics[0] and len(stated) > 2 and any(stated):
        raise InputError(
            f"none of its cameras ({', '.join(filter(None, stated))}) has the rostopic "
            f"{topics[0]}; correct that of the camera which took these images"
        )
    left = left or 0
    if right is None or right == left:
        right = 0 if (left, len(stated)) == (1, 2) and topics[1] else left + 1
    return left, right


def pose_between(keys: Keys, first: int, second: int) -> Sim3 | None:
    """`first_from_second`, along the chain or else through the IMU."""
    low, high = sorted((first, second))
    steps = [f"cam{number}.T_cn_cnm1" for number in range(low + 1, high + 1)]
    if all(map(keys.find, steps)):
        high_from_low = Sim3()
        for step in steps:
            high_from_low = keys.transform(step) @ high_from_low
        return high_from_low if first == high else high_from_low.inverse()
    first_from_imu, second_from_imu = (camera_from_imu(keys, one) for one in (first, second))
    return first_from_imu and second_from_imu and first_from_imu @ second_from_imu.inverse()


def camera_from_imu(keys: Keys, number: int) -> Sim3 | None:
    """As Kalibr states it, or OpenVINS its inverse."""
    if name := keys.find(f"cam{number}.T_cam_imu"):
        return keys.transform(name)
    name = keys.find(f"cam{number}.T_imu_cam")
    return keys.transform(name).inverse() if name else None


def _number_of(topic: str, stated: list[str]) -> int | None:
    """The camera with that topic; else the one with its name, under another prefix if need be."""
    if not topic:
        return None
    wanted, names = _camera_name(topic), [_camera_name(name) for name in stated]
    for fitting in (
        [name.strip("/") == topic.strip("/") for name in stated],
        [bool(name) and name == wanted for name in names],
        [bool(n and wanted) and (n.endswith(wanted) or wanted.endswith(n)) for n in names],
    ):
        if sum(fitting) == 1:
            return fitting.index(True)
    return None


def _camera_name(topic: str) -> str:
    """A topic without the levels that differ between the images of one camera."""
    levels = [level for level in topic.split("/") if level]
    while levels and (levels[-1] in _TRANSPORTS or _IMAGE_LEVEL.fullmatch(levels[-1])):
        levels.pop()
    return "".join(f"/{level}" for level in levels)
