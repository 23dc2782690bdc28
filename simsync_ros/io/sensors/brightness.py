"""16-bit images as 8-bit ones."""

import cv2
import numpy as np

from simsync_ros.arrays import Array

_STUCK_PERCENT = 1.0  # of the pixels at each end are left out of the range
_SAMPLING = 13  # a prime, so that the samples keep to no column or channel
_SMALL = 10_000
_LEAST_FILL = 1 / 8
_NARROWEST = 32.0  # a blank wall's noise must not become texture
_MARGIN = 0.1


class Window:
    """The range of values that becomes 0 to 255.

    It is kept for as long as it suits the images, so that their brightness does not flicker.
    """

    def __init__(self) -> None:
        self._range: tuple[float, float] | None = None

    def eight_bits(self, image: Array) -> Array:
        """An image (H, W, 3) of uint8 or uint16 as uint8."""
        if image.dtype == np.uint8:
            return image
        sample = image.ravel()[:: _SAMPLING if image.size > _SMALL else 1]
        low, high = np.percentile(sample, (_STUCK_PERCENT, 100 - _STUCK_PERCENT)).tolist()
        if self._range is None or not _suits(*self._range, low, high):
            self._range = _range_for(low, high)
        start, stop = self._range
        span = stop - start
        # Stuck pixels would be tracked as points that move with the camera.
        if (stuck := (image < start - span) | (image > stop + span)).any():
            image = np.where(stuck, cv2.medianBlur(image, 3), image)
        return ((image.astype(np.float32) - start) * (256 / span)).clip(0, 255).astype(np.uint8)


def _suits(start: float, stop: float, low: float, high: float) -> bool:
    slack = _MARGIN * (stop - start)
    fills = max(high - low, _NARROWEST) >= _LEAST_FILL * (stop - start)
    return fills and start - slack <= low and high <= stop + slack


def _range_for(low: float, high: float) -> tuple[float, float]:
    """All 8, 10, 12, 14 or 16 bits if the values use them, and else the values' own range."""
    bits = int(high).bit_length()
    full = 2.0 ** max(bits + bits % 2, 8)
    if high - low >= _LEAST_FILL * full:
        return 0.0, full
    middle, half = (low + high) / 2, max(high - low, _NARROWEST) * (0.5 + _MARGIN)
    return middle - half, middle + half
