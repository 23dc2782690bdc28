"""KITTI's calibration files, whose rows are a name, a colon and the numbers of a matrix."""

import re
from pathlib import Path

from simsync_ros.errors import InputError
from simsync_ros.geometry import Sim3
from simsync_ros.io.formats.calibration.stated import (
    Calibration,
    Lens,
    StatedImu,
    make_lens,
    naming,
    pose_by_projection,
)
from simsync_ros.io.formats.transforms import transform_of
from simsync_ros.io.text.decoding import lines, number, read_text, split
from simsync_ros.io.text.yaml_files import MAX_YAML_BYTES

CAMERAS, LIDAR, IMU = "calib_cam_to_cam.txt", "calib_velo_to_cam.txt", "calib_imu_to_velo.txt"

_ROW = re.compile(r"""["']?(\w+)["']?[:\s,;]["']?[\s,;]*(.*)""")
_PROJECTION = re.compile(r'^[ \t"]*(P0|P_rect_00)[: \t,;"]+\d', re.MULTILINE)


def looks_like_kitti(text: str) -> bool:
    """Whether a text has the projection matrix of KITTI's first camera."""
    return _PROJECTION.search(text) is not None


class KittiCalibration(Calibration):
    """`calib.txt` or `calib_cam_to_cam.txt`, for the pair whose left camera is `index`: 0 or 2.

    Unless the images are `unrectified`, the rectified cameras count as the raw ones.
    """

    def __init__(self, path: Path, index: int = 0, unrectified: bool = False) -> None:
        self._path, self._index, self._unrectified = path, index, unrectified
        self._rows = _Rows(path)

    def left(self) -> Lens:
        """Camera `index`."""
        return self._lens(self._index)

    def right(self) -> tuple[Lens, Sim3]:
        """The camera after it."""
        left_from_first = self.first_from(self._index).inverse()
        return self._lens(self._index + 1), left_from_first @ self.first_from(self._index + 1)

    def imu(self) -> StatedImu:
        """The GPS/IMU, if the files that lead to it through the lidar lie beside this one."""
        chain = [self._path.with_name(name) for name in (LIDAR, IMU)]
        if "R_rect_00" not in self._rows.texts or not all(path.exists() for path in chain):
            return StatedImu()
        first_from_lidar, lidar_from_imu = (_Rows(path).transform("R", "T") for path in chain)
        if not self._unrectified:
            first_from_lidar = self._rows.transform("R_rect_00") @ first_from_lidar
        return StatedImu(self.first_from(self._index).inverse() @ first_from_lidar @ lidar_from_imu)

    def first_from(self, index: int) -> Sim3:
        """The pose of a camera in camera 0, to which KITTI's own poses refer."""
        if self._unrectified:
            return self._rows.transform(f"R_0{index}", f"T_0{index}").inverse()
        return pose_by_projection(self._lens(0), self._lens(index))

    def _lens(self, index: int) -> Lens:
        numbers = self._rows.numbers
        with naming(self._path):
            if self._unrectified:
                k, d = numbers(f"K_0{index}", 9), numbers(f"D_0{index}", 5)
                return make_lens(numbers(f"S_0{index}", 2), k, "", d)
            if f"P{index}" in self._rows.texts or "P0" in self._rows.texts:
                size, p = None, numbers(f"P{index}", 12)
            else:
                size, p = numbers(f"S_rect_0{index}", 2), numbers(f"P_rect_0{index}", 12)
            return make_lens(size, p[0:3] + p[4:7] + p[8:11], p=p)


class _Rows:
    """The rows of one file. Only those that are asked for need to hold numbers."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.texts: dict[str, tuple[int, str]] = {}
        for line_number, line in lines(read_text(path, MAX_YAML_BYTES)):
            row = _ROW.fullmatch(line)
            if row and self.texts.setdefault(row[1], (line_number, row[2]))[1] != row[2]:
                raise InputError(f"{path}, line {line_number}: {row[1]} is given twice")

    def numbers(self, name: str, count: int) -> list[float]:
        if name not in self.texts:
            raise InputError(f"{self._path} has no row {name}")
        line_number, text = self.texts[name]
        values = [number(field, self._path, line_number) for field in split(text)]
        if len(values) != count:
            raise InputError(
                f"{self._path}, line {line_number}: {name} has {len(values)} values, "
                f"expected {count}"
            )
        return values

    def transform(self, rotation: str, translation: str | None = None) -> Sim3:
        r, t = self.numbers(rotation, 9), self.numbers(translation, 3) if translation else [0] * 3
        return transform_of(r, t, f"{self._path}: {rotation}")
