"""A first guess at a camera that nobody has calibrated."""

import math
from contextlib import suppress

from PIL import ExifTags, Image

from simsync_ros.geometry import Camera
from simsync_ros.io.formats.calibration.stated import Size

AUTO = "auto"
UNKNOWN_LENS = {"mapping.lens_error": 0.3}  # the parameters under which a guess is refined
_FILM_DIAGONAL_MM = 43.27
_USUAL_MM = 28.0  # a phone's or a webcam's focal length, as on 35 mm film
_PLAUSIBLE_MM = 8, 600


def guess_camera(size: Size, image_file: str = "") -> Camera:
    """A centred pinhole with the focal length in the image's EXIF, or else a usual one."""
    millimetres = _USUAL_MM
    with suppress(OSError, ValueError, TypeError, KeyError), Image.open(image_file) as image:
        exif = image.getexif().get_ifd(ExifTags.IFD.Exif)
        stated = float(exif[ExifTags.Base.FocalLengthIn35mmFilm])
        if _PLAUSIBLE_MM[0] <= stated <= _PLAUSIBLE_MM[1]:
            millimetres = stated
    focal = millimetres * math.hypot(*size) / _FILM_DIAGONAL_MM
    return Camera(*size, focal, focal, (size[0] - 1) / 2, (size[1] - 1) / 2)
