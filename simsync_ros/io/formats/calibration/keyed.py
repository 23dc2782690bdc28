"""The files of ROS, OpenCV, Kalibr, OpenVINS, EuRoC, ORB-SLAM and stella_vslam."""

import re
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np

from simsync_ros.errors import InputError
from simsync_ros.geometry import Sim3
from simsync_ros.io.formats.calibration import chain
from simsync_ros.io.formats.calibration.keys import Keys, plain
from simsync_ros.io.formats.calibration.stated import (
    Calibration,
    Lens,
    StatedImu,
    make_lens,
    naming,
    pinhole_matrix,
    pose_by_projection,
)
from simsync_ros.io.formats.transforms import transform_of
from simsync_ros.io.text.decoding import read_text, shown
from simsync_ros.io.text.yaml_files import MAX_YAML_BYTES
from simsync_ros.vision.sensors import ImuNoise

# Where a file keeps each camera, if not in a chain. A pattern's {} stands for the name of a value.
_LEFT = ("left.{}", "StereoRectifier.{}_left", "Camera1.{}", "Camera.{}", "{}", "{}1")
_RIGHT = ("right.{}", "StereoRectifier.{}_right", "Camera2.{}", "{}2")
_SHARED = ("Camera.{}", "{}")  # for the size and the model, which both cameras have in common

_MATRIX = ("camera_matrix", "K", "M")
_PINHOLE = ("fx", "fy", "cx", "cy")
_DISTORTION = ("distortion_coefficients", "distortion_coeffs", "dist_coeffs", "dist_coeff", "D")
_TERMS = ("k1", "k2", "p1", "p2", "k3", "k4", "k5", "k6")
_FISHEYE_TERMS = ("k1", "k2", "k3", "k4")
_PINHOLE_MODELS = ("", "pinhole", "perspective", "rectified")
_FISHEYE_MODELS = re.compile("fish.?eye|equi(distant)?|kannala.?brandt8?|kb[48]")
_FISHEYE_FLAG = re.compile("(is|use|calibrateuse)?fisheye(model)?")
_LIKE_DISTORTION = re.compile(r"distor|dist(co|$)|radial|tangential|coeff|^(kc|xi|[kp]\d)$")
_NOT_DISTORTION = re.compile("model|type|stddev|error|fix")
_LABEL = re.compile("name|frame|topic|comment")
_FALSE = ("", "0", "0.0", "false", "no", "off", "none")
_IMU_FILES = ("imu.yaml", "kalibr_imu_chain.yaml")
_SIDES = {"left": "right", "Left": "Right", "LEFT": "RIGHT"}
_LONGEST_DELAY = 4e9  # seconds, as between a date and the time since a start
_NOISE = {
    "gyroscope": ("gyroscope_noise_density", "IMU.NoiseGyro"),
    "accelerometer": ("accelerometer_noise_density", "IMU.NoiseAcc"),
    "gyroscope_walk": ("gyroscope_random_walk", "IMU.GyroWalk"),
    "accelerometer_walk": ("accelerometer_random_walk", "IMU.AccWalk"),
}


class KeyedCalibration(Calibration):
    """A YAML, JSON or XML file. `topics` are those of the left and the right images, if known."""

    def __init__(self, keys: Keys, path: Path | str, topics: tuple[str, str] = ("", "")) -> None:
        self._keys, self._path, self._topics = keys, Path(path), topics

    @classmethod
    def read(cls, path: Path) -> "KeyedCalibration":
        """Open a file."""
        return cls(Keys(read_text(path, MAX_YAML_BYTES), path), path)

    @cached_property
    def _in_chain(self) -> tuple[int, int]:
        return chain.chosen_cameras(self._keys, self._topics)

    def transform(self, name: str) -> Sim3:
        """The rigid transform under a name."""
        with naming(self._path):
            return self._keys.transform(name)

    def left(self) -> Lens:
        """The camera in the first of the known sections that has one."""
        with naming(self._path):
            if lens := self._lens((f"cam{self._in_chain[0]}.{{}}", *_LEFT)):
                return lens
            raise InputError(
                "camera_matrix is missing; expected a calibration from ROS, OpenCV, Kalibr, EuRoC, "
                "KITTI, ORB-SLAM, stella_vslam, OpenVINS, VINS, a ZED or COLMAP"
            )

    def right(self) -> tuple[Lens, Sim3] | None:
        """The second camera, which is the first one again if only a baseline is stated."""
        keys, left = self._keys, self.left()
        with naming(self._path):
            right = self._lens((f"cam{self._in_chain[1]}.{{}}", *_RIGHT))
            if right and (pose := chain.pose_between(keys, *self._in_chain)):
                return right, pose
            if right and (name := keys.find("Stereo.T_c1_c2", "Tlr")):
                return right, keys.transform(name)
            if right and keys.find("R") and keys.find("T"):
                r, t = keys.numbers("R", counts=(9,)), keys.numbers("T", counts=(3,))
                return right, transform_of(r, t, "R").inverse()
            if right and right.position.any():
                return right, pose_by_projection(left, right)
            if keys.find("Stereo.b"):
                baseline = keys.number("Stereo.b")
            elif name := keys.find("Camera.bf", "Camera.focal_x_baseline"):
                baseline = keys.number(name) / left.stated(rectified=True).fx
            else:
                return self._right_beside(left)
            right = replace(right or left, position=np.add(left.position, (baseline, 0, 0)))
            return right, pose_by_projection(left, right)

    def imu(self) -> StatedImu:
        """The IMU of ORB-SLAM3, or of Kalibr and OpenVINS, which keep its noise in another file."""
        stated = self._stated_imu()
        for beside in map(self._path.with_name, _IMU_FILES):
            if stated.raw_from_imu and not stated.noise and beside.is_file():
                return replace(stated, noise=KeyedCalibration.read(beside)._stated_imu().noise)
        return stated

    def depth_scale(self) -> float | None:
        """The factor of ORB-SLAM and stella_vslam. Theirs is 0 or 1 for depth in floats."""
        names = ("DepthMapFactor", "RGBD.DepthMapFactor", "Preprocessing.depthmap_factor")
        with naming(self._path):
            (factor,) = self._keys.optional(*names, count=1) or [0.0]
        return factor if factor > 1 else None

    def _right_beside(self, left: Lens) -> tuple[Lens, Sim3] | None:
        """ROS's calibrator writes a pair as left.yaml and right.yaml, with the baseline in P."""
        name = re.sub("|".join(_SIDES), lambda side: _SIDES[side[0]], self._path.name)
        file = self._path.with_name(name)
        if file == self._path or not left.rectified or not file.is_file():
            return None
        right = KeyedCalibration.read(file).left()
        return (right, pose_by_projection(left, right)) if right.position.any() else None

    def _stated_imu(self) -> StatedImu:
        keys = self._keys
        with naming(self._path):
            pose = chain.camera_from_imu(keys, number := self._in_chain[0])
            if not pose and (name := keys.find("IMU.T_b_c1", "Tbc")):
                pose = keys.transform(name).inverse()
            (delay,) = keys.optional(f"cam{number}.timeshift_cam_imu", count=1) or [0.0]
            noise = {
                field: keys.number(name)
                for field, names in _NOISE.items()
                if (name := keys.find(*names, f"imu0.{names[0]}"))
            }
            if not all(value > 0 for value in noise.values()) or abs(delay) > _LONGEST_DELAY:
                raise InputError("the IMU's noise must be positive, and its time shift in seconds")
            return StatedImu(pose, ImuNoise(**noise) if noise else None, delay)

    def _lens(self, sections: tuple[str, ...]) -> Lens | None:
        keys = self._keys
        for section in sections:
            name = keys.find(*_within(section, ("intrinsics", "fx", *_MATRIX)))
            if not name or (section.startswith("{}") and section != "{}" and keys.find("fx")):
                continue  # beside fx, k1 and k2 are terms of distortion and not two cameras
            model = self._model(section)
            if name == section.format("intrinsics"):
                k = pinhole_matrix(*keys.numbers(name, counts=(4,)))
            elif name == section.format("fx"):
                k = pinhole_matrix(*map(keys.number, _within(section, _PINHOLE)))
            else:
                k = keys.numbers(name, counts=(9,))
            r, p = self._rectification(section)
            return make_lens(self._size(section), k, model, self._distortion(section, model), r, p)
        return None

    def _size(self, section: str) -> list[float] | None:
        for place in (section, *_SHARED):
            if name := self._keys.find(
                *_within(place, ("resolution", "cameraResolution", "imageSize"))
            ):
                return self._keys.numbers(name, counts=(2,))
            sides = ("image_width", "width", "cols"), ("image_height", "height", "rows")
            if any(self._keys.find(*_within(place, names)) for names in sides):
                return [self._keys.number(*_within(place, names)) for names in sides]
        return None

    def _model(self, section: str) -> str:
        """The lens model. Whatever says fisheye counts, under any name."""
        keys = self._keys
        model = keys.text(section.format("distortion_model"))
        projection = keys.text(section.format("camera_model"), "Camera.type", "Camera.model")
        if projection not in _PINHOLE_MODELS and not _FISHEYE_MODELS.fullmatch(projection):
            raise InputError(f"the camera model {shown(projection)} is neither pinhole nor fisheye")
        rectifier = keys.text("StereoRectifier.model") if "Rectifier" in section else ""
        said = [projection, rectifier]
        for name, value in self._beside(section):
            text = str(value).strip().lower()
            if _FISHEYE_FLAG.fullmatch(name) and text not in _FALSE:
                said.append("fisheye")
            elif not _LABEL.search(name):
                said.append(text)
        if not any(map(_FISHEYE_MODELS.fullmatch, said)):
            return model
        if model and not _FISHEYE_MODELS.fullmatch(model):
            raise InputError(f"it says fisheye, but distortion_model is {shown(model)}")
        return "equidistant"

    def _distortion(self, section: str, model: str) -> list[float]:
        keys = self._keys
        if keys.find(*_within(section, _DISTORTION)):
            return keys.numbers(*_within(section, _DISTORTION))
        terms = {t: keys.number(name) for t in _TERMS if (name := keys.find(section.format(t)))}
        if terms and keys.find(section.format("fx")):
            names = _FISHEYE_TERMS if model == "equidistant" else _TERMS
            used = {name for name, value in terms.items() if value}
            if used - set(names) or ("k4" in used and names == _TERMS and "k6" not in terms):
                raise InputError(f"{', '.join(sorted(used))} do not fit the camera's model")
            values = [terms.get(name, 0.0) for name in names]
            return values if any(values[5:]) else values[: 5 if "k3" in terms else 4]
        for name, value in self._beside(section):
            is_set = re.search("[1-9]", str(value))
            if is_set and _LIKE_DISTORTION.search(name) and not _NOT_DISTORTION.search(name):
                raise InputError(
                    f"{shown(name)} looks like lens distortion, but is not a name that is read; "
                    "give the terms as distortion_coefficients, with a distortion_model"
                )
        if model not in ("", "none"):
            raise InputError("distortion_coefficients is missing")
        return []

    def _rectification(self, section: str) -> tuple[list[float], list[float]]:
        keys = self._keys
        r = keys.optional(*_within(section, ("rectification_matrix", "R")), count=9)
        if "Rectifier" in section:  # stella_vslam's Camera is the rectified one
            fx, fy, cx, cy = (keys.number(f"Camera.{name}") for name in _PINHOLE)
            return r, [fx, 0, cx, 0, 0, fy, cy, 0, 0, 0, 1, 0]
        names = _within(section, ("projection_matrix", "P"))
        p = keys.numbers(*names) if keys.find(*names) else []
        return r, p if len(p) == 12 else []

    def _beside(self, section: str) -> list[tuple[str, object]]:
        """The values in a camera's section and at the top of the file, by their plain names."""
        prefix = plain(section.rpartition(".")[0] + ".") if "." in section else ""
        named = ((plain(name), value) for name, value in self._keys)
        return [
            (name.removeprefix(prefix), value)
            for name, value in named
            if name.startswith(prefix) or "." not in name
        ]


def _within(section: str, names: tuple[str, ...]) -> list[str]:
    return [section.format(name) for name in names]
