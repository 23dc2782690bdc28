"""How much an aligned image's pose jitters, learned from the poses themselves.

The fit's covariance has the right shape. Its size is a hundred times too large for one camera and
twenty times too small for another, since depths err alike in every frame and blur is not in it.
The third difference of the path holds 20 variances of the jitter, and the true jerk besides, so it
bounds the size from above.
"""

from collections import deque

import numpy as np

from simsync_ros.arrays import Array

_KEPT = 15  # third differences
_FIRST, _LEAST, _MOST = 3.0, 0.05, 30.0  # factors on the fit's covariance
_MARGIN = 3.0  # on the median, for the tails
_UNSTEADY = 0.05  # share of a change of pace that blur and an inexact stamp turn into error


class StepNoise:
    """Takes the steps between successive images."""

    def __init__(self) -> None:
        self._steps: deque[Array] = deque(maxlen=3)
        self._ratios: deque[Array] = deque(maxlen=_KEPT)

    def of(self, step: Array, fitted: Array) -> Array:
        """The covariance (6, 6) of the pose after a shift and turn (6,), given that of its fit."""
        self._steps.append(step)
        change = step - self._steps[-2] if len(self._steps) > 1 else np.zeros(6)
        if len(self._steps) == 3:
            third = change - (self._steps[1] - self._steps[0])
            self._ratios.append(_by_kind(third**2) / (20 * _by_kind(fitted.diagonal())))
        factor = _FIRST
        if len(self._ratios) >= 3:
            medians = np.sort(self._ratios, axis=0)[len(self._ratios) // 2]
            factor = min(max(_MARGIN * float(medians.min()), _LEAST), _MOST)
        return factor * fitted + np.diag(np.repeat(_UNSTEADY**2 * _by_kind(change**2), 3))


def _by_kind(variances: Array) -> Array:
    """The sums (2,) for translation and rotation."""
    return variances.reshape(2, 3).sum(axis=1)
