"""Whether the gyroscope turns as the images do. A wrong mount, sign or unit makes it not."""

import numpy as np

from simsync_ros.arrays import Array

_MEMORY_S = 5.0
_TELLING = 0.1  # rad/s by which the rate must vary, since a constant one may be bias
_LEAST_S = 1.0
_WRONG, _RIGHT_AGAIN = 0.4, 0.15  # by which the slope misses 1; a late stamp takes a little off


class GyroscopeCheck:
    """Regresses the images' rates on the gyroscope's, whose noise is too small to bias that."""

    def __init__(self) -> None:
        self.contradicted = False
        self._seconds = 0.0
        self._means = np.zeros((2, 3))
        self._moments = np.zeros(2)  # of the gyroscope with itself, and with the images

    def add(self, felt: Array, seen: Array, seconds: float) -> None:
        """Take the mean rates (3,) of one interval, along the same axes."""
        self._seconds = min(self._seconds + seconds, _MEMORY_S)
        share = min(seconds / self._seconds, 1.0)
        offsets = np.array([felt, seen]) - self._means
        self._means += share * offsets
        self._moments = (1 - share) * (self._moments + share * offsets @ offsets[0])
        own, common = self._moments
        if self._seconds >= _LEAST_S and own > _TELLING**2:
            # It may have been the images that were wrong, so the verdict is not for ever.
            limit = _RIGHT_AGAIN if self.contradicted else _WRONG
            self.contradicted = bool(abs(common / own - 1) > limit)
