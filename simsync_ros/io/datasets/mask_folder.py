"""A folder with a mask for each image, as a segmenter writes it."""

import re
from bisect import bisect
from pathlib import Path

from simsync_ros.arrays import Array
from simsync_ros.errors import InputError
from simsync_ros.io.datasets.image_files import listed
from simsync_ros.io.datasets.image_folder import STAMP_AS_NAME
from simsync_ros.io.datasets.recording import Shot
from simsync_ros.io.formats.calibration.stated import naming
from simsync_ros.io.formats.images import MAX_IMAGE_BYTES, decode_color
from simsync_ros.io.formats.index import IMAGE_SUFFIXES
from simsync_ros.io.sensors.rig import SAME_STAMP_NS, not_black
from simsync_ros.io.text.decoding import read_bytes
from simsync_ros.io.text.tables import stamp_ns

_VIDEO_FRAME = re.compile(r", frame (\d+)$")


class MaskFolder:
    """Pairs by the image's name, or else by its stamp, or else by the numbers in its name."""

    def __init__(self, folder: Path | str) -> None:
        if not (files := listed(Path(folder))):
            raise InputError(f"--masks takes a folder of images, and {str(folder)!r} holds none")
        self._by_name = {file.stem: file for file in files}
        timed = [file for file in files if STAMP_AS_NAME.fullmatch(file.stem)]
        self._by_stamp = {stamp_ns(file.stem, file, 1): file for file in timed}
        self._stamps_ns = sorted(self._by_stamp)
        self._by_numbers = {} if timed else {_numbers(file.stem): file for file in files}
        self._by_numbers.pop((), None)

    def load(self, shot: Shot) -> Array | None:
        """(h, w) bool that is False where the shot's mask is black. None if it has none."""
        if (file := self._file(shot)) is None:
            return None
        with naming(file):
            return not_black(decode_color(read_bytes(file, MAX_IMAGE_BYTES)))

    def _file(self, shot: Shot) -> Path | None:
        image, frame = Path(shot.origin), _VIDEO_FRAME.search(shot.origin)
        names = [frame[1]] if frame else []
        if image.suffix.lower() in IMAGE_SUFFIXES:
            names = [image.stem, image.name]
        at = bisect(self._stamps_ns, shot.stamp_ns)
        near = self._stamps_ns[max(at - 1, 0) : at + 1]
        files = [
            *map(self._by_name.get, names),
            *(self._by_stamp[k] for k in near if abs(k - shot.stamp_ns) <= SAME_STAMP_NS),
            *(self._by_numbers.get(_numbers(name)) for name in names[:1]),
        ]
        return next(filter(None, files), None)


def _numbers(name: str) -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d+", name)))
