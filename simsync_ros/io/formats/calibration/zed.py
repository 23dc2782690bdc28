"""The factory calibration of a ZED, `SN<serial>.conf`, which has sections for each resolution."""

import configparser
import re
from pathlib import Path

import numpy as np

from simsync_ros.errors import InputError
from simsync_ros.geometry import Sim3
from simsync_ros.geometry.rotations import exp_rotation
from simsync_ros.io.formats.calibration.keys import parse_number
from simsync_ros.io.formats.calibration.stated import (
    Calibration,
    Lens,
    Size,
    make_lens,
    naming,
    pinhole_matrix,
)

_LEFT_SECTION = re.compile(r"^\s*\[LEFT_CAM_(\w+)\]", re.MULTILINE)
_RESOLUTIONS = {
    (2208, 1242): "2K",
    (1920, 1200): "FHD1200",
    (1920, 1080): "FHD",
    (1280, 720): "HD",
    (960, 600): "SVGA",
    (672, 376): "VGA",
}


def looks_like_zed(text: str) -> bool:
    """Whether a file has a ZED's sections."""
    return _LEFT_SECTION.search(text) is not None


class ZedCalibration(Calibration):
    """The raw cameras at one resolution, which is the file's first until the images' is known."""

    def __init__(self, text: str, path: Path | str, resolution: str = "") -> None:
        self._text, self._path = text, path
        self._offered = _LEFT_SECTION.findall(text)
        self._resolution = resolution or self._offered[0]
        self._file = configparser.ConfigParser(interpolation=None, inline_comment_prefixes="#;")
        try:
            self._file.read_string("\n".join(line.strip() for line in text.splitlines()))
        except configparser.Error as error:
            cause = " ".join(error.message.split())
            raise InputError(f"{path} is not a valid ZED calibration: {cause}") from error

    def for_size(self, size: Size) -> Calibration:
        """The resolutions are different crops of the sensor, so none is scaled to another."""
        if _RESOLUTIONS.get(size) in self._offered:
            return ZedCalibration(self._text, self._path, _RESOLUTIONS[size])
        if len(self._offered) > 1:
            raise InputError(
                f"{self._path} is for a ZED's {', '.join(self._offered)} images, and these are "
                f"{size[0]}x{size[1]}; record at one of those resolutions"
            )
        return self

    def left(self) -> Lens:
        """The left camera."""
        return self._lens(f"LEFT_CAM_{self._resolution}")

    def right(self) -> tuple[Lens, Sim3] | None:
        """The right one, placed as in Stereolabs' sample for OpenCV."""
        turn, shift = (
            [self._number("STEREO", f"{name}_{self._resolution}", 0.0) for name in names]
            for names in (("RX", "CV", "RZ"), ("TY", "TZ"))
        )
        millimetres = np.array([-self._number("STEREO", "Baseline"), *shift])
        right_from_left = Sim3(1.0, exp_rotation(np.array(turn)), millimetres / 1000)
        return self._lens(f"RIGHT_CAM_{self._resolution}"), right_from_left.inverse()

    def _lens(self, section: str) -> Lens:
        k = pinhole_matrix(*(self._number(section, name) for name in ("fx", "fy", "cx", "cy")))
        terms = [self._number(section, name, 0.0) for name in ("k1", "k2", "p1", "p2", "k3")]
        with naming(self._path):
            return make_lens(None, k, "plumb_bob", terms)

    def _number(self, section: str, name: str, default: float | None = None) -> float:
        with naming(self._path):
            if self._file.has_option(section, name):
                return parse_number(name, self._file[section][name].strip('"'))
            if default is None:
                raise InputError(f"{name} is missing in [{section}]")
            return default
