"""KITTI's calibration files, whose rows are a name, a colon and the numbers of a matrix."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.errors import InputError
from simsync_ros.geometry import Camera, Sim3
from simsync_ros.io.formats.transforms import rigid_transform
from simsync_ros.io.text.decoding import MEGABYTE, lines, number, read_text, split

MAX_CALIBRATION_BYTES = MEGABYTE

_ROW = re.compile(r"""["']?(\w+)["']?\s*[:\s,;]["']?[\s,;]*(.*)""")


@dataclass(frozen=True, eq=False)
class KittiCalibration:
    """The rows of one file. Only those that are asked for need to hold numbers."""

    path: Path | str
    rows: dict[str, tuple[int, str]]  # the line number and the text after each name

    @classmethod
    def read(cls, path: Path | str) -> "KittiCalibration":
        """Read `calib.txt` or one of the `calib_*_to_*.txt`."""
        rows: dict[str, tuple[int, str]] = {}
        for line_number, line in lines(read_text(path, MAX_CALIBRATION_BYTES)):
            if row := _ROW.fullmatch(line):
                if row[1] in rows and rows[row[1]][1] != row[2]:
                    raise InputError(f"{path}, line {line_number}: {row[1]} is given twice")
                rows[row[1]] = (line_number, row[2])
        return cls(path, rows)

    def numbers(self, name: str, count: int) -> Array:
        """The `count` numbers of a row."""
        if name not in self.rows:
            raise InputError(f"{self.path} has no row {name}")
        line_number, text = self.rows[name]
        values = [number(field, self.path, line_number) for field in split(text)]
        if len(values) != count:
            raise InputError(
                f"{self.path}, line {line_number}: {name} has {len(values)} values, "
                f"expected {count}"
            )
        return np.array(values)

    def transform(self, rotation: str, translation: str | None = None) -> Sim3:
        """The rigid transform in these two rows."""
        shift = self.numbers(translation, 3) if translation else np.zeros(3)
        matrix = np.column_stack([self.numbers(rotation, 9).reshape(3, 3), shift])
        return rigid_transform(matrix.ravel().tolist(), f"{self.path}: {rotation}")

    def rectified(self, name: str, width: int, height: int) -> tuple[Camera, Sim3]:
        """The camera of a projection matrix, and its pose in the rectified camera 0."""
        projection = self.numbers(name, 12).reshape(3, 4)
        camera = self._camera(width, height, projection)
        return camera, Sim3(translation=-np.linalg.solve(camera.matrix, projection[:, 3]))

    def size(self, name: str) -> tuple[int, int]:
        """The width and height in a row."""
        width, height = self.numbers(name, 2)
        return int(width), int(height)

    def unrectified(self, index: str) -> tuple[Camera, Sim3]:
        """The camera `00` to `03` with its distortion, and its pose in the unrectified camera 0."""
        camera = self._camera(
            *self.size(f"S_{index}"),
            self.numbers(f"K_{index}", 9).reshape(3, 3),
            tuple(self.numbers(f"D_{index}", 5).tolist()),
        )
        return camera, self.transform(f"R_{index}", f"T_{index}").inverse()

    def _camera(
        self, width: int, height: int, matrix: Array, distortion: tuple[float, ...] = ()
    ) -> Camera:
        fx, fy, cx, cy = matrix[(0, 1, 0, 1), (0, 1, 2, 2)].tolist()
        try:
            return Camera(width, height, fx, fy, cx, cy, distortion=distortion)
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from error
