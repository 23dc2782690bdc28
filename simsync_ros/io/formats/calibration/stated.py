"""What a calibration states, and the checks that every source of one goes through."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.errors import InputError
from simsync_ros.geometry import Camera, Sim3
from simsync_ros.io.formats.transforms import LARGEST, transform_of
from simsync_ros.vision.sensors import ImuNoise

Size = tuple[int, int]

_MODEL_ALIASES = {
    **dict.fromkeys(("", "none", "radtan", "radial-tangential", "brown_conrady"), "plumb_bob"),
    # The RealSense SDK projects by the same series under all three of its names.
    **dict.fromkeys(("modified_brown_conrady", "inverse_brown_conrady"), "plumb_bob"),
    **dict.fromkeys(("equi", "fisheye", "kannala_brandt", "kannala_brandt4"), "equidistant"),
}
_ASPECT_TOLERANCE = 0.01
# In longer sides of the image. A pinhole at the first sees 152 degrees, at the second 0.3.
_FOCAL_LENGTHS = (0.125, 200.0)
_MOST_PIXEL_ASPECT = 3.0
_MOST_OFF_CENTRE = 0.2  # of a side, for a file that does not say which image size it is for
_LARGEST_SIDE = 100_000


@dataclass(frozen=True, eq=False)
class Lens:
    """One camera, and the pinhole that its images are rectified to, where that is stated too."""

    raw: Camera
    rectified: Camera | None = None
    rectified_from_raw: Sim3 = field(default_factory=Sim3)  # a rotation
    position: Array = field(default_factory=lambda: np.zeros(3))  # in a pair's rectified frame
    is_sized: bool = True  # False if the size is only a guess from the principal point

    def stated(self, rectified: bool) -> Camera:
        """The camera of raw or of rectified images, at the size of the calibration."""
        return self.rectified if rectified and self.rectified else self.raw

    def camera(self, size: Size, rectified: bool) -> Camera:
        """The same for images of this size."""
        camera = self.stated(rectified)
        if self.is_sized:
            return fit_camera(camera, *size)
        if np.abs(np.divide((camera.cx, camera.cy), size) - 0.5).max() > _MOST_OFF_CENTRE:
            raise InputError(
                f"the calibration gives no image size, and its principal point ({camera.cx:g}, "
                f"{camera.cy:g}) is far from the middle of the {size[0]}x{size[1]} images; add the "
                "size that it was made for"
            )
        return replace(camera, width=size[0], height=size[1])

    def camera_from_raw(self, rectified: bool) -> Sim3:
        """How the frame of those images is turned against that of the raw ones."""
        return self.rectified_from_raw if rectified and self.rectified else Sim3()


@dataclass(frozen=True, eq=False)
class StatedImu:
    """What a calibration knows of an IMU."""

    raw_from_imu: Sim3 | None = None  # into the unrectified left camera
    noise: ImuNoise | None = None
    delay: float = 0.0  # seconds by which its stamps are later than the camera's


class Calibration:
    """A source of calibration. Each part is parsed on demand, so an unused one may be faulty."""

    def for_size(self, size: Size) -> "Calibration":
        """The calibration of images of this size, where a source has one for each."""
        return self

    def left(self) -> Lens:
        """The only camera, or the left one."""
        raise NotImplementedError

    def right(self) -> tuple[Lens, Sim3] | None:
        """The second camera, and `left_from_right` between the raw ones."""
        return None

    def imu(self) -> StatedImu:
        """The IMU's pose and noise, as far as they are stated."""
        return StatedImu()

    def depth_scale(self) -> float | None:
        """The values in a metre of integer depth images, if that is stated."""
        return None


@dataclass(frozen=True, eq=False)
class OneLens(Calibration):
    """A camera that is known without a file."""

    lens: Lens

    def left(self) -> Lens:
        """That camera."""
        return self.lens


def size_of(image: Array) -> Size:
    """Width and height."""
    return image.shape[1], image.shape[0]


@contextmanager
def naming(source: Path | str) -> Iterator[None]:
    """Put the name of a file or topic before the errors about it."""
    try:
        yield
    except InputError as error:
        if str(source) in str(error):
            raise
        raise InputError(f"{source}: {error}") from error


def make_lens(
    size: Sequence[float] | None,
    k: Sequence[float],
    model: str = "",
    d: Sequence[float] = (),
    r: Sequence[float] = (),
    p: Sequence[float] = (),
) -> Lens:
    """A checked lens from the matrices of a CameraInfo, row by row. R and P may be zero."""
    if not (np.abs([*k, *d]) < LARGEST).all():
        raise InputError("the camera's calibration holds NaN, infinity or an absurd value")
    if size is not None and not all(float(side).is_integer() for side in size):
        raise InputError(f"the image size {size[0]:g}x{size[1]:g} is not in whole pixels")
    sides = size or [max(2 * centre + 1, 1) for centre in (k[2], k[5])]
    width, height = (round(min(side, _LARGEST_SIDE)) for side in sides)
    lens = Lens(_camera(width, height, k, model, list(d)), is_sized=size is not None)
    if not any(p) or not (np.abs(p) < LARGEST).all():
        return lens
    try:
        rectified = _camera(width, height, [*p[0:3], *p[4:7], *p[8:11]], "", [])
        turn = transform_of(r, (0, 0, 0), "R") if any(r) else Sim3()
    except InputError:
        return lens  # drivers fill these carelessly, and raw images do not need them
    position = -np.linalg.solve(rectified.matrix, p[3::4])
    return replace(lens, rectified=rectified, rectified_from_raw=turn, position=position)


def pinhole_matrix(fx: float, fy: float, cx: float, cy: float) -> list[float]:
    """K, row by row."""
    return [fx, 0, cx, 0, fy, cy, 0, 0, 1]


def pose_by_projection(left: Lens, right: Lens) -> Sim3:
    """`left_from_right` between the raw cameras, from the R and P that rectify them as a pair."""
    shift = Sim3(translation=right.position - left.position)
    return left.rectified_from_raw.inverse() @ shift @ right.rectified_from_raw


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


def _camera(width: int, height: int, k: Sequence[float], model: str, d: list[float]) -> Camera:
    if k[6] or k[7]:
        raise InputError("the camera matrix must be given row by row, ending in 0, 0, 1")
    model = model.strip().lower().replace(" ", "_")
    model = _MODEL_ALIASES.get(model, model)
    if model == "equidistant":
        # Drivers pad to five values. Even with all of them zero, this lens is no pinhole.
        d = d if any(d[4:]) else (d or [0.0] * 4)[:4]
    elif not any(d):
        model, d = "plumb_bob", []
    elif model in ("plumb_bob", "rational_polynomial"):
        # The two are one series, which OpenCV's files leave unnamed and drivers mislabel.
        model = "rational_polynomial" if len(d) >= 8 else "plumb_bob"
    camera = Camera(width, height, k[0], k[4], k[2], k[5], model, tuple(d))
    _check_possible(camera)
    return camera


def _check_possible(camera: Camera) -> None:
    focal, side = (camera.fx, camera.fy), max(camera.width, camera.height)
    if min(focal) < _FOCAL_LENGTHS[0] * side:
        raise InputError(
            f"a focal length of {min(focal):g} is impossible; it must be in pixels: "
            "millimetres times the image's width, divided by the sensor's width in millimetres"
        )
    if max(focal) > _FOCAL_LENGTHS[1] * side:
        raise InputError(f"a focal length of {max(focal):g} is impossible; it must be in pixels")
    if max(focal) > _MOST_PIXEL_ASPECT * min(focal):
        raise InputError(f"the focal lengths {camera.fx:g} and {camera.fy:g} are too far apart")
    # A crop can leave the principal point outside the image, but not in its corner or far away.
    off_centre = max(abs(camera.cx / camera.width - 0.5), abs(camera.cy / camera.height - 0.5))
    if max(abs(camera.cx), abs(camera.cy)) <= 1 or off_centre > 1.5:
        raise InputError(
            f"the principal point ({camera.cx:g}, {camera.cy:g}) is impossible; it "
            "must be in pixels from the top left corner"
        )
