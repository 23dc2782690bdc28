"""How well the motion between two frames is known."""

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.vision.tracking.search import Found

# Matches err together, and the more so the worse they fit. benchmarks/covariance.py checks this.
_INFLATION, _POWER = 7.0, 4
_LEVELS = 0.25, 3.0  # robust cost per match
_UNSTEADY = 0.2  # share of a change of velocity that blur and rolling shutter turn into error


def step_covariance(before: Found | None, after: Found | None, change: Array) -> Array:
    """Of translation and rotation (6, 6). None stands for a keyframe, which has no error.

    `change` (6,) is how this step differs from the one before.
    """
    fits = [found for found in (before, after) if found is not None]
    level = np.clip(fits[-1].fit.cost / len(fits[-1].offered or fits[-1].fit.sightings), *_LEVELS)
    unsteady = np.repeat([change[:3] @ change[:3], change[3:] @ change[3:]], 3)
    fitted = sum((found.fit.covariance for found in fits), np.zeros((6, 6)))
    return _INFLATION * level**_POWER * fitted + np.diag(_UNSTEADY**2 * unsteady)
