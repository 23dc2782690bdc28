"""Video files, through OpenCV's FFmpeg."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import cv2

from simsync_ros.errors import InputError
from simsync_ros.io.datasets.recording import DEFAULT_FPS, Layout, ReadOptions, Recording, Shot
from simsync_ros.io.formats.images import to_rgb
from simsync_ros.io.text.tables import NANOSECONDS

_SUFFIXES = (".mp4", ".mov", ".mkv", ".avi", ".webm", ".m4v", ".mpg", ".mpeg", ".mts", ".wmv")

_FFMPEG_QUIET = "-8"
_MAX_PLAUSIBLE_FRAMES = 10**8
# Containers estimate their length, so only a clear shortfall means that the file is cut.
_WHOLE_FRACTION = 0.9


def _open(path: Path, options: ReadOptions) -> Recording:
    """The frames of a video, stamped by its own clock from zero unless `options.fps` is given."""
    with _capture(path) as capture:
        count = int(capture.get(cv2.CAP_PROP_FRAME_COUNT))
        rate = capture.get(cv2.CAP_PROP_FPS)
        clockwise = capture.get(cv2.CAP_PROP_ORIENTATION_META)
        if not 0 < count < _MAX_PLAUSIBLE_FRAMES:
            count = 0
            while count != options.max_frames and capture.grab():
                count += 1
    period_ns = NANOSECONDS / (options.fps or (rate if rate > 0 else DEFAULT_FPS))

    def shots() -> Iterator[Shot]:
        with _capture(path) as capture:
            index, stamp_ns = 0, 0
            while (frame := capture.read())[0]:
                if options.fps:
                    stamp_ns = round(index * period_ns)
                elif index:
                    clock_ns = 1000 * round(1000 * capture.get(cv2.CAP_PROP_POS_MSEC))
                    stamp_ns = clock_ns if clock_ns > stamp_ns else stamp_ns + round(period_ns)
                yield Shot(stamp_ns, f"{path}, frame {index}", partial(to_rgb, frame[1], "bgr8"))
                index += 1
        if index < _WHOLE_FRACTION * count:
            raise InputError(f"{path} ends after {index} of its {count} frames")

    return Recording(count, shots, quarter_turns=-round(clockwise / 90) % 4)


@contextmanager
def _capture(path: Path) -> Iterator[cv2.VideoCapture]:
    os.environ.setdefault("OPENCV_FFMPEG_LOGLEVEL", _FFMPEG_QUIET)
    # An absolute path keeps FFmpeg from reading a colon in the name as a protocol.
    capture = cv2.VideoCapture(str(path.absolute()))
    try:
        if not capture.isOpened():
            raise InputError(f"{path} is damaged, or in a video format that OpenCV cannot read")
        capture.set(cv2.CAP_PROP_ORIENTATION_AUTO, 0)  # the pixels as the sensor gave them
        yield capture
    finally:
        capture.release()


LAYOUT = Layout(
    f"a video ({' '.join(_SUFFIXES)})",
    lambda path: path.is_file() and path.suffix.lower() in _SUFFIXES,
    _open,
)
