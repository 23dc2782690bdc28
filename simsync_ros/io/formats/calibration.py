"""Cameras from calibration files, from CameraInfo messages and from TUM's sequence names."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import yaml

from simsync_ros.errors import InputError
from simsync_ros.geometry import Camera
from simsync_ros.io.atomic import replacing
from simsync_ros.io.text.decoding import shown
from simsync_ros.io.text.yaml_files import read_mapping

# As published with the TUM RGB-D benchmark. The third camera's images come undistorted.
_FREIBURG = {
    "1": Camera(
        *(640, 480, 517.306408, 516.469215, 318.643040, 255.313989),
        distortion=(0.262383, -0.953104, -0.005358, 0.002628, 1.163314),
    ),
    "2": Camera(
        *(640, 480, 520.908620, 521.007327, 325.141442, 249.701764),
        distortion=(0.231222, -0.784899, -0.003257, -0.000105, 0.917205),
    ),
    "3": Camera(640, 480, 535.4, 539.2, 320.1, 247.6),
}
_FREIBURG_NAME = re.compile(r"(?:freiburg|(?<![a-z\d])fr)([123])(?![a-z\d])", re.IGNORECASE)
_MODEL_ALIASES = {
    "": "plumb_bob",
    "none": "plumb_bob",
    "radtan": "plumb_bob",
    "radial-tangential": "plumb_bob",
    "brown_conrady": "plumb_bob",
    "equi": "equidistant",
    "fisheye": "equidistant",
    "kannala_brandt": "equidistant",
}
_ASPECT_TOLERANCE = 0.01


def tum_camera(name: str) -> Camera | None:
    """The camera of a TUM sequence named like `rgbd_dataset_freiburg1_xyz` or `fr1_xyz`."""
    found = _FREIBURG_NAME.search(name)
    return _FREIBURG[found[1]] if found else None


def read_calibration(path: Path | str) -> Camera:
    """Read the YAML of ROS's calibrator, of OpenCV, of Kalibr, or of an echoed CameraInfo."""
    content = read_mapping(path)
    if isinstance(content.get("cam0"), dict):
        content = content["cam0"]
    try:
        return _from_mapping({str(name).lower(): value for name, value in content.items()})
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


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


def camera_from_info(message: Any, rectified: bool = False) -> Camera:
    """The camera of a ROS 1 or ROS 2 CameraInfo, after its region of interest and binning.

    With `rectified`, that of the images which image_proc has undistorted.
    """
    k, d, p = (
        [float(value) for value in getattr(message, name if hasattr(message, name) else other)]
        for name, other in ("kK", "dD", "pP")
    )
    if rectified and any(p):
        k, d = p[0:3] + p[4:7] + p[8:11], []
    if not any(k):
        raise InputError(
            "the camera is not calibrated: K in its CameraInfo is all zero; calibrate it, or give "
            "a calibration file"
        )
    camera = _camera(int(message.width), int(message.height), k, message.distortion_model, d)
    region = message.roi
    if region.width and region.height:
        cx, cy = camera.cx - region.x_offset, camera.cy - region.y_offset
        camera = replace(camera, width=int(region.width), height=int(region.height), cx=cx, cy=cy)
    across, down = max(int(message.binning_x), 1), max(int(message.binning_y), 1)
    if (across, down) != (1, 1):
        camera = camera.resized(camera.width // across, camera.height // down)
    return camera


def fit_camera(camera: Camera, width: int, height: int) -> Camera:
    """The camera for images of this size, if they can be a resampling of the calibrated ones."""
    if (camera.width, camera.height) == (width, height):
        return camera
    if abs(width * camera.height - height * camera.width) > (
        _ASPECT_TOLERANCE * height * camera.width
    ):
        raise InputError(
            f"the calibration is for {camera.width}x{camera.height} images, but these are "
            f"{width}x{height}; calibrate the camera at this size"
        )
    return camera.resized(width, height)


def _from_mapping(content: dict[str, Any]) -> Camera:
    if content.get("camera_model", "pinhole") != "pinhole":
        raise InputError(f"camera_model {shown(str(content['camera_model']))} is not pinhole")
    if "intrinsics" in content:
        fx, fy, cx, cy = numbers_under(content, ("intrinsics",), 4)
        k = [fx, 0, cx, 0, fy, cy, 0, 0, 1]
    else:
        k = numbers_under(content, ("camera_matrix", "k"), 9)
    if "resolution" in content:
        size = numbers_under(content, ("resolution",), 2)
    else:
        size = [
            numbers_under(content, (f"image_{side}", side), 1)[0] for side in ("width", "height")
        ]
    if not all(side.is_integer() for side in size):
        raise InputError(f"the image size {size[0]:g}x{size[1]:g} is not in whole pixels")
    names = ("distortion_coefficients", "distortion_coeffs", "dist_coeffs", "dist_coeff", "d")
    model = str(content.get("distortion_model") or "")
    is_distorted = model not in ("", "none") or any(name in content for name in names)
    distortion = numbers_under(content, names) if is_distorted else []
    return _camera(int(size[0]), int(size[1]), k, model, distortion)


def numbers_under(content: dict[str, Any], names: tuple[str, ...], count: int = 0) -> list[float]:
    """The number, list, list of rows or `data` under the first of the names that is present."""
    name = next((name for name in names if name in content), None)
    if name is None:
        raise InputError(f"{names[0]} is missing; expected the YAML of ROS's camera calibrator")
    value = content[name].get("data") if isinstance(content[name], dict) else content[name]
    rows = value if isinstance(value, list) else [value]
    numbers = []
    for entry in (entry for row in rows for entry in (row if isinstance(row, list) else [row])):
        try:
            numbers.append(float(str(entry).replace("\N{MINUS SIGN}", "-")))
        except ValueError:
            raise InputError(f"{name} holds {shown(str(entry))}, which is not a number") from None
    if count and len(numbers) != count:
        raise InputError(f"{name} has {len(numbers)} values, expected {count}")
    return numbers


def _camera(width: int, height: int, k: list[float], model: str, d: list[float]) -> Camera:
    if k[6] or k[7]:
        raise InputError("the camera matrix must be given row by row, ending in 0, 0, 1")
    model = model.strip().lower()
    model = _MODEL_ALIASES.get(model, model)
    if model == "equidistant":
        # Drivers pad to five values. Even with all of them zero, this lens is no pinhole.
        d = d if any(d[4:]) else (d or [0.0] * 4)[:4]
    elif not any(d):
        model, d = "plumb_bob", []
    elif model in ("plumb_bob", "rational_polynomial"):
        # The two are one series, which OpenCV's files leave unnamed and drivers mislabel.
        model = "rational_polynomial" if len(d) >= 8 else "plumb_bob"
    return Camera(width, height, k[0], k[4], k[2], k[5], model, tuple(d))
