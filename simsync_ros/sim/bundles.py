"""A generated bundle adjustment problem, for when no BAL file is at hand."""

from dataclasses import replace

import numpy as np

from simsync_ros.geometry.rotations import exp_rotation
from simsync_ros.io.formats.bal import Bundle

_INTRINSICS = (500.0, -0.05, 0.01)
_DISTANCE = 8.0
_VISIBLE_SHARE = 0.7
_STRAY_PIXELS = 100.0


def simulate_bundle(
    cameras: int = 12,
    points: int = 200,
    pixel_noise: float = 0.5,
    outlier_rate: float = 0.0,
    seed: int = 0,
) -> Bundle:
    """Cameras on a quarter circle around a normal cloud. All but the pixels are exact."""
    rng = np.random.default_rng(seed)
    turns = np.outer(np.linspace(0, np.pi / 2, cameras), [0, 1, 0])
    camera_of, point_of = np.nonzero(rng.random((cameras, points)) < _VISIBLE_SHARE)
    bundle = Bundle(
        exp_rotation(turns + 0.05 * rng.standard_normal(turns.shape)),
        np.array([0, 0, _DISTANCE]) + 0.2 * rng.standard_normal(turns.shape),
        np.tile(_INTRINSICS, (cameras, 1)),
        rng.standard_normal((points, 3)),
        camera_of,
        point_of,
        np.zeros((len(camera_of), 2)),
    )
    deviations = np.where(rng.random(len(camera_of)) < outlier_rate, _STRAY_PIXELS, pixel_noise)
    noise = deviations[:, None] * rng.standard_normal(bundle.pixels.shape)
    return replace(bundle, pixels=bundle.predicted_pixels() + noise)
