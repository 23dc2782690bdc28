"""The cameras that trackers have only guessed, and the map estimates. Imports without ROS."""

from contextlib import suppress
from typing import Any

import numpy as np

from simsync_ros.errors import InputError
from simsync_ros.geometry import Camera
from simsync_ros.io.formats.calibration.camera_info import lens_from_info
from simsync_ros.mapping.camera_estimate import CameraEstimate, estimate_camera
from simsync_ros.mapping.result import MapResult
from simsync_ros.vision.calibration import is_unknown


class GuessedCameras:
    """Each robot's latest, at the size of its images."""

    def __init__(self, lens_error: float) -> None:
        self._lens_error = lens_error
        self._guesses: dict[str, Camera] = {}

    def hear(self, robot: str, info: Any) -> None:
        """Take a CameraInfo. One that describes no camera matches no keyframe either."""
        with suppress(InputError):
            self._guesses = self._guesses | {robot: lens_from_info(info).raw}

    def of(self, robot: str) -> Camera | None:
        """A robot's guess, if one has come."""
        return self._guesses.get(robot)

    def check(self, pinhole: Camera) -> None:
        """Refuse a keyframe's camera if it is a guess that this mapper would take as given."""
        if self._behind(pinhole) and not is_unknown(self._lens_error):
            raise InputError(
                "its camera is only a guess; set input.calibration to `auto` for the mapper too"
            )

    def estimate(self, result: MapResult) -> CameraEstimate | None:
        """The map's camera, if it began as a guess."""
        guess = self._behind(result.camera)
        return estimate_camera(guess, result) if guess else None

    def _behind(self, pinhole: Camera) -> Camera | None:
        """Shrinking keeps the principal point's place, and only undistorting zooms in."""
        for guess in self._guesses.values():
            small = guess.resized(pinhole.width, pinhole.height)
            zoom_fits = any(guess.distortion) or np.isclose(small.fx, pinhole.fx)
            if zoom_fits and np.allclose((small.cx, small.cy), (pinhole.cx, pinhole.cy)):
                return guess
        return None
