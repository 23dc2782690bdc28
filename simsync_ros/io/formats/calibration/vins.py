"""The files of VINS-Fusion and VINS-Mono: camodocal's cameras, and the settings that place them."""

from pathlib import Path

from simsync_ros.errors import InputError
from simsync_ros.geometry import Sim3
from simsync_ros.io.formats.calibration.keys import Keys
from simsync_ros.io.formats.calibration.stated import (
    Calibration,
    Lens,
    StatedImu,
    make_lens,
    naming,
    pinhole_matrix,
)
from simsync_ros.io.formats.transforms import transform_of
from simsync_ros.io.text.decoding import read_text, shown
from simsync_ros.io.text.yaml_files import MAX_YAML_BYTES

# Each model as ROS names it, with camodocal's names for its pinhole and its distortion.
_MODELS = {
    "pinhole": ("plumb_bob", "fx fy cx cy", "k1 k2 p1 p2"),
    "pinhole_full": ("rational_polynomial", "fx fy cx cy", "k1 k2 p1 p2 k3 k4 k5 k6"),
    "kannala_brandt": ("equidistant", "mu mv u0 v0", "k2 k3 k4 k5"),
}
_POSE_UNKNOWN = "2"  # the value of estimate_extrinsic with which VINS ignores the stated pose


def looks_like_vins(keys: Keys) -> bool:
    """Whether a file is a camera of camodocal's, or names one."""
    is_camera = any(name.startswith("projection_parameters.") for name, _ in keys)
    return is_camera or keys.find("cam0_calib") is not None


class VinsCalibration(Calibration):
    """Its IMU noise is left out, since that is tuned for VINS and is not a density."""

    def __init__(self, keys: Keys, path: Path | str) -> None:
        self._keys, self._path = keys, Path(path)

    def left(self) -> Lens:
        """The camera in the file itself, or in the one that it names."""
        if self._keys.find("cam0_calib"):
            return self._named("cam0_calib")
        return _lens(self._keys, self._path)

    def right(self) -> tuple[Lens, Sim3] | None:
        """The second camera. Only the settings have it."""
        keys = self._keys
        if not keys.find("cam1_calib") or not keys.find("body_T_cam1"):
            return None
        with naming(self._path):
            pose = keys.transform("body_T_cam0").inverse() @ keys.transform("body_T_cam1")
        return self._named("cam1_calib"), pose

    def imu(self) -> StatedImu:
        """The IMU, which VINS calls the body."""
        keys = self._keys
        if keys.text("estimate_extrinsic") == _POSE_UNKNOWN:
            return StatedImu()
        with naming(self._path):
            if keys.find("body_T_cam0"):
                pose = keys.transform("body_T_cam0")
            elif turn := keys.optional("extrinsicRotation", count=9):
                shift = keys.numbers("extrinsicTranslation", counts=(3,))
                pose = transform_of(turn, shift, "extrinsicRotation")
            else:
                return StatedImu()
            (delay,) = keys.optional("td", count=1) or [0.0]
        return StatedImu(pose.inverse(), delay=delay)

    def _named(self, name: str) -> Lens:
        file = self._path.parent / self._keys.spelled(name)
        return _lens(Keys(read_text(file, MAX_YAML_BYTES), file), file)


def _lens(keys: Keys, path: Path) -> Lens:
    def numbers(names: str) -> list[float]:
        sections = "projection_parameters", "distortion_parameters"
        return [keys.number(*(f"{one}.{name}" for one in sections)) for name in names.split()]

    with naming(path):
        if (kind := keys.text("model_type") or "pinhole") not in _MODELS:
            raise InputError(
                f"VINS's camera model {shown(kind.upper())} is not read; calibrate the camera as "
                "PINHOLE or KANNALA_BRANDT"
            )
        model, pinhole, terms = _MODELS[kind]
        size = keys.number("image_width"), keys.number("image_height")
        return make_lens(size, pinhole_matrix(*numbers(pinhole)), model, numbers(terms))
