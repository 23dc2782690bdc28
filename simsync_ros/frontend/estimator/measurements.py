"""What images and wheels measure: a step of the camera since their last one.

Each keeps an anchor in the state, the pose that its steps have added up to. The anchor drifts with
the distance, and differs from the camera's true pose by noise that does not add up.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.frontend.estimator.state import (
    ANCHORS,
    IMAGES,
    SCALE,
    WHEELS,
    State,
    lever,
    log,
    rows_of,
)
from simsync_ros.geometry import Sim3

# Drift as a share of the way and of the turn, after one scene depth or one radian.
_IMAGE_DRIFT, _IMAGE_TURN_DRIFT = 0.006, 0.002
# The same after one metre or one radian. Wheels know nothing of bumps, nor of the exact stamp.
_WHEEL_DRIFT, _WHEEL_TURN_DRIFT = 0.02, 0.02
_WHEEL_NOISE = np.diag(np.repeat([0.002, 0.003], 3) ** 2)


@dataclass(frozen=True, eq=False)
class ImageStep:
    """From the last image that was aligned to this one, in the map's unit."""

    odometer: ClassVar[int] = IMAGES
    last_from_camera: Sim3
    noise: Array  # (6, 6) of this image's pose, along the camera's axes
    depth: float  # of the scene

    def drift(self, unit: float) -> Array:
        """Variances (6,) of the step, if the map's unit is so long."""
        way = float(np.linalg.norm(self.last_from_camera.translation)) / self.depth
        turn = float(np.linalg.norm(log(self.last_from_camera.rotation)))
        of_position = (_IMAGE_DRIFT * unit * self.depth) ** 2 * way
        return np.repeat([of_position, _IMAGE_TURN_DRIFT**2 * (way + turn)], 3)


@dataclass(frozen=True, eq=False)
class WheelStep:
    """From the last frame that had odometry to this one, in metres."""

    odometer: ClassVar[int] = WHEELS
    noise: ClassVar[Array] = _WHEEL_NOISE
    last_from_camera: Sim3
    stated: Array  # (2,) the driver's deviations of the shift and the turn, or zeros

    def drift(self) -> Array:
        """Variances (6,) of the step. A driver is believed when it says that they are larger."""
        way = float(np.linalg.norm(self.last_from_camera.translation))
        turn = float(np.linalg.norm(log(self.last_from_camera.rotation)))
        usual = _WHEEL_DRIFT**2 * way, _WHEEL_TURN_DRIFT**2 * (way + turn)
        return np.repeat(np.maximum(usual, self.stated**2), 3)


def advance(state: State, odometer: int, step: Sim3, drift: Array, by_scale: Array) -> None:
    """Add a step to an anchor. `by_scale` (3,) is how its shift depends on the scale."""
    block, before = ANCHORS[odometer], state.anchors[odometer]
    state.anchors[odometer] = after = before @ step
    F = lever(after.translation - before.translation) @ rows_of(block)
    F[:3, SCALE] = by_scale
    state.transform(block, F)
    state.covariance[block, block] += np.diag(drift)


def compare(state: State, odometer: int) -> tuple[Array, Array]:
    """An anchor's pose less the camera's (6,), and the Jacobian (6, SIZE) that would close it."""
    (camera, jacobian), anchor = state.camera(), state.anchors[odometer]
    turn = log(anchor.rotation @ camera.rotation.T)
    residual = np.concatenate([anchor.translation - camera.translation, turn])
    return residual, jacobian - rows_of(ANCHORS[odometer])


def reanchor(state: State, odometer: int, noise: Array | float = 0.0) -> None:
    """Start an odometer afresh from the camera's present pose."""
    block = ANCHORS[odometer]
    state.anchors[odometer], jacobian = state.camera()
    state.transform(block, jacobian)
    state.covariance[block, block] += noise
