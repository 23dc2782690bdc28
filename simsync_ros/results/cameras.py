"""The calibrations that a saved map gives for the cameras that it began by guessing."""

from collections.abc import Mapping
from dataclasses import astuple, replace

import numpy as np

from simsync_ros.geometry import Camera
from simsync_ros.mapping.camera_estimate import CameraEstimate, estimate_camera
from simsync_ros.mapping.quality.stiffness import lenses
from simsync_ros.mapping.result import MapResult
from simsync_ros.mapping.state.map_state import MapState


def estimated_cameras(
    state: MapState, result: MapResult, guesses: Mapping[Camera, Camera]
) -> dict[int, CameraEstimate]:
    """One for each guessed camera of the main segment, by the first session that used it."""
    vertices = state.main_segment()
    sessions = {vertex.camera: vertex.session for vertex in reversed(vertices)}
    known = {
        pinhole: guess
        for pinhole in dict.fromkeys(vertex.camera for vertex in vertices)
        if (guess := guess_behind(pinhole, guesses))
    }
    fits = {result.camera: result.quality.lens}
    if known and len(sessions) > 1:
        fits = {own[0].camera: lens for own, lens in lenses(state.graph, vertices)}
    return {
        sessions[pinhole]: estimate_camera(
            guess,
            replace(
                result, camera=pinhole, quality=replace(result.quality, lens=fits.get(pinhole))
            ),
        )
        for pinhole, guess in known.items()
    }


def guess_behind(pinhole: Camera, guesses: Mapping[Camera, Camera]) -> Camera | None:
    """A merge may have changed the last bit of a pinhole, to tell two lenses apart."""
    for known, guess in guesses.items():
        if np.allclose(astuple(known)[:6], astuple(pinhole)[:6], rtol=1e-12, atol=0):
            return guess
    return None
