"""Telling the format of a calibration file by its content, and writing ROS's own."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import yaml

from simsync_ros.geometry import Camera
from simsync_ros.io.atomic import replacing
from simsync_ros.io.formats.calibration.colmap import ColmapCameras, looks_like_colmap
from simsync_ros.io.formats.calibration.keyed import KeyedCalibration
from simsync_ros.io.formats.calibration.keys import Keys
from simsync_ros.io.formats.calibration.kitti import KittiCalibration, looks_like_kitti
from simsync_ros.io.formats.calibration.stated import Calibration
from simsync_ros.io.formats.calibration.vins import VinsCalibration, looks_like_vins
from simsync_ros.io.formats.calibration.zed import ZedCalibration, looks_like_zed
from simsync_ros.io.text.decoding import decode, read_bytes
from simsync_ros.io.text.yaml_files import MAX_YAML_BYTES

CALIBRATION_FILE = "camera.yaml"  # in or beside a recording


def open_calibration(path: Path | str, topics: tuple[str, str] = ("", "")) -> Calibration:
    """Open a file in any format. The topics of the left and right images choose among cameras."""
    data = read_bytes(path, MAX_YAML_BYTES)
    if Path(path).suffix == ".bin":
        return ColmapCameras(data, path)
    text = decode(data, path)
    if looks_like_kitti(text):
        return KittiCalibration(Path(path))
    if looks_like_zed(text):
        return ZedCalibration(text, path)
    if looks_like_colmap(text):
        return ColmapCameras(text, path)
    if looks_like_vins(keys := Keys(text, path)):
        return VinsCalibration(keys, path)
    return KeyedCalibration(keys, path, topics)


def write_calibration(path: Path | str, camera: Camera) -> None:
    """Write the YAML that ROS camera drivers read."""

    def matrix(rows: int, values: Sequence[float]) -> dict[str, Any]:
        return {"rows": rows, "cols": len(values) // rows, "data": [float(v) for v in values]}

    content = {
        "image_width": int(camera.width),
        "image_height": int(camera.height),
        "camera_name": "camera",
        "camera_matrix": matrix(3, camera.matrix.ravel().tolist()),
        "distortion_model": camera.model if camera.distortion else "plumb_bob",
        "distortion_coefficients": matrix(1, camera.distortion or (0.0,) * 5),
        "rectification_matrix": matrix(3, [1, 0, 0, 0, 1, 0, 0, 0, 1]),
        "projection_matrix": matrix(3, [v for row in camera.matrix for v in (*row, 0)]),
    }
    with replacing(path) as temporary:
        temporary.write_text(yaml.safe_dump(content, sort_keys=False, default_flow_style=None))
