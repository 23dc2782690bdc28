"""Any recording as a calibrated sequence of frames."""

import logging
import math
from collections import abc
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.errors import InputError
from simsync_ros.geometry import Camera
from simsync_ros.io.datasets import bags, euroc, image_folder, kitti_odometry, kitti_raw, tum, video
from simsync_ros.io.datasets.recording import MAX_DEPTH_GAP_NS, ReadOptions, Recording, Shot
from simsync_ros.io.formats.calibration import fit_camera, read_calibration, tum_camera
from simsync_ros.io.formats.trajectory import Trajectory, read_trajectory
from simsync_ros.vision.records import Frame

# The first that recognises an input reads it, so the least particular come last.
LAYOUTS = (
    tum.LAYOUT,
    euroc.LAYOUT,
    kitti_odometry.LAYOUT,
    kitti_raw.LAYOUT,
    bags.LAYOUT,
    video.LAYOUT,
    image_folder.LAYOUT,
)

_CALIBRATION_FILE = "camera.yaml"
_KINECT_FACTORY_FOCAL_LENGTH = 525.0
_PROBED_FRAMES = 1000
_PLAUSIBLE_MEDIAN_DEPTH = (0.02, 200.0)
_MAX_WARNINGS = 5
_SEARCHED_FOLDERS = 50

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Sequence:
    """Frames in the order of time, decoded as they are asked for.

    Damage after the first frame costs a warning and the frames it affects, not the whole run, so
    `len` is an upper bound. For a video it is the container's estimate.
    """

    name: str
    camera: Camera
    ground_truth: Trajectory | None
    _recording: Recording
    _max_frames: int | None

    def __len__(self) -> int:
        return min(self._recording.count, self._max_frames or self._recording.count)

    def __iter__(self) -> abc.Iterator[Frame]:
        defects = 0

        def warn(message: str) -> None:
            nonlocal defects
            defects += 1
            if defects <= _MAX_WARNINGS:
                _log.warning("%s", message)

        previous_ns = -1
        try:
            for shot in islice(self._recording.shots(), self._max_frames):
                try:
                    image = self._image(shot, previous_ns)
                except InputError as error:
                    warn(f"skipped {shot.origin}: {error}")
                    continue
                try:
                    depth = shot.load_depth() if shot.load_depth else None
                except InputError as error:
                    warn(f"skipped the depth image {error}")
                    depth = None
                previous_ns = shot.stamp_ns
                yield Frame(shot.stamp_ns, image, depth)
        except InputError as error:
            _log.warning("stopped reading early: %s", error)
        if defects > _MAX_WARNINGS:
            _log.warning("skipped %d images of %s in all", defects, self.name)

    def _image(self, shot: Shot, previous_ns: int) -> Array:
        if shot.stamp_ns <= previous_ns:
            raise InputError("its stamp is not later than the one before")
        image = shot.load_image()
        if image.shape[:2] != (self.camera.height, self.camera.width):
            raise InputError(
                f"it is {image.shape[1]}x{image.shape[0]}, and the first image is "
                f"{self.camera.width}x{self.camera.height}"
            )
        return image


def open_sequence(
    path: Path | str,
    calibration: Path | str | None = None,
    intrinsics: abc.Sequence[float] | None = None,
    depth_scale: float | None = None,
    with_depth: bool = False,
    max_frames: int | None = None,
    image_topic: str | None = None,
    depth_topic: str | None = None,
    fps: float | None = None,
    ground_truth: Path | str | None = None,
) -> Sequence:
    """Open a recording in any of the `LAYOUTS`, and check what can be checked now.

    `intrinsics` are fx, fy, cx, cy of a pinhole; `depth_scale` is in units per metre.
    """
    path = Path(path)
    for name, value in (("depth-scale", depth_scale), ("max-frames", max_frames), ("fps", fps)):
        if value is not None and not 0 < value < math.inf:
            raise InputError(f"--{name} must be positive, got {value}")
    if calibration is not None and intrinsics is not None:
        raise InputError("give --calibration or --intrinsics, not both")
    options = ReadOptions(with_depth, depth_scale, max_frames, image_topic, depth_topic, fps)
    recording = _open_recording(path, options)
    height, width = _probe(path, recording, options)
    if intrinsics is not None:
        camera = _pinhole(width, height, *intrinsics)
    else:
        stated = read_calibration(calibration) if calibration else _find_camera(path, recording)
        camera = fit_camera(stated, width, height)
        if camera is not stated:
            _log.warning(
                "scaled the calibration from %dx%d to the images' %dx%d",
                *(stated.width, stated.height, width, height),
            )
    truth = _find_ground_truth(path, recording, ground_truth)
    return Sequence(path.resolve().name, camera, truth, recording, max_frames)


def _open_recording(path: Path, options: ReadOptions) -> Recording:
    if not path.exists():
        raise InputError(f"{path} does not exist")
    layout = next((layout for layout in LAYOUTS if layout.recognises(path)), None)
    if layout is None:
        raise InputError(_unrecognised(path))
    if layout is not bags.LAYOUT and (options.image_topic or options.depth_topic):
        raise InputError(f"{path} is not a bag, so it has no topics to choose from")
    return layout.open(path, options)


def _unrecognised(path: Path) -> str:
    """A data set's top folder is a natural thing to give, so look a little way into it."""
    below = islice(chain(path.glob("*/"), path.glob("*/*/")), _SEARCHED_FOLDERS)
    for folder in sorted(below):
        if any(layout.recognises(folder) for layout in LAYOUTS):
            return f"{path} is not a recording itself; give one inside it, such as {folder}"
    *others, last = (layout.name for layout in LAYOUTS)
    return f"{path} holds no images: it is not {', '.join(others)} or {last}"


def _find_ground_truth(
    path: Path, recording: Recording, given: Path | str | None
) -> Trajectory | None:
    if given:
        return read_trajectory(given)
    if recording.load_ground_truth:
        return recording.load_ground_truth()
    beside = path.absolute().parent / f"{path.stem}-groundtruth.txt"  # as TUM names it for a bag
    return read_trajectory(beside) if beside.is_file() else None


def _probe(path: Path, recording: Recording, options: ReadOptions) -> tuple[int, int]:
    """Decode the first image and the first depth, and return the image's height and width."""
    size = None
    limit = min(options.max_frames or _PROBED_FRAMES, _PROBED_FRAMES)
    for shot in islice(recording.shots(), limit):
        try:
            size = size or shot.load_image().shape[:2]
        except InputError as error:
            raise InputError(f"{shot.origin}: {error}") from error
        if shot.load_depth:
            _check_unit(shot.load_depth())
        if shot.load_depth or not options.with_depth:
            return size
    if size is None:
        raise InputError(f"{path} holds no images")
    raise InputError(
        f"no image at the start of {path} has a depth image within {MAX_DEPTH_GAP_NS / 1e6:g} ms"
    )


def _check_unit(depth: Array) -> None:
    nearest, farthest = _PLAUSIBLE_MEDIAN_DEPTH
    if depth.any() and not nearest <= (median := np.median(depth[depth > 0])) <= farthest:
        _log.warning("the first depth image has a median of %.3g m; check --depth-scale", median)


def _pinhole(width: int, height: int, fx: float, fy: float, cx: float, cy: float) -> Camera:
    camera = Camera(width, height, fx, fy, cx, cy)
    if not (1 < cx < width and 1 < cy < height):
        raise InputError(
            f"the principal point ({cx:g}, {cy:g}) is not inside the {width}x{height} images; "
            "--intrinsics takes FX FY CX CY in pixels"
        )
    return camera


def _find_camera(path: Path, recording: Recording) -> Camera:
    if (path / _CALIBRATION_FILE).exists():
        return read_calibration(path / _CALIBRATION_FILE)
    named = tum_camera(path.absolute().name) or tum_camera(path.resolve().name)
    if recording.load_camera:
        own = recording.load_camera()
        # A Kinect's driver publishes these defaults when it has not been given the calibration.
        is_default = own.fx == _KINECT_FACTORY_FOCAL_LENGTH and not own.distortion
        return named if named and is_default else own
    if named:
        return named
    if path.is_file() and path.with_name(_CALIBRATION_FILE).exists():
        return read_calibration(path.with_name(_CALIBRATION_FILE))
    raise InputError(
        f"no calibration for {path}: give --calibration YAML or --intrinsics FX FY CX CY, or put "
        f"a {_CALIBRATION_FILE} {'in' if path.is_dir() else 'beside'} it"
    )
