"""The landmarks by which an adapted model knows its site, and from which it takes its metres.

A network that has learnt metres gives them for any image, and a room that merely looks alike gets
wrong ones. So the metres come from geometry: an image whose keypoints fit one pose among measured
landmarks has their depths, whichever calibrated camera took it.
"""

from __future__ import annotations

import base64
import io
import zipfile
from collections.abc import Sequence
from typing import NamedTuple

import cv2
import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.config import Config
from simsync_ros.geometry import Camera
from simsync_ros.vision.depth import depth_maps
from simsync_ros.vision.features.descriptors import make_extractor, unit_vectors
from simsync_ros.vision.features.matching import match_descriptors
from simsync_ros.vision.records import Features

LANDMARKS = "simsync.landmarks"  # the key in a model's metadata

_SKETCH, _SKETCHED = 32, 200  # dimensions, and keypoints of a view, by which views are shortlisted
_TRIED_VIEWS = 3
_TOLERANCE = 0.008  # of the focal length
_FEWEST_INLIERS = 25
# False matches miss by far. Many near misses mean the same things in other proportions.
_NEAR_MISS, _LEAST_EXACT = 0.04, 0.75
_GRID, _FEWEST_CELLS = 4, 6  # that the inliers cover
# A picture, a floor or a wallpaper may exist in another size, so one plane is no evidence.
_OFF_PLANE, _LEAST_OFF_PLANE, _PLANES = 0.04, 0.15, 64  # of inverse depth, and of the inliers
_MOST_MISFIT = 0.1  # median of the predicted depths' errors at the inliers
_SHIFT_DOUBT = 0.5  # in inliers: with less evidence the shift fades
_BEND_CELLS, _BEND_DOUBT = 12, 0.1  # across the image; in inliers per cell, as above


class SiteView(NamedTuple):
    """The landmarks of one keyframe."""

    descriptors: Array  # (n, 128) uint8 SIFT, the strongest first
    points: Array  # (n, 3) in its camera's frame, in metres


def describe(image: Array, mask: Array | None = None) -> Features:
    """An RGB image's keypoints, always SIFT, so that a model serves any `features.source`."""
    found = make_extractor(Config())(cv2.cvtColor(image, cv2.COLOR_RGB2GRAY))
    if mask is None:
        return found
    shown = mask[tuple(found.pixels.T[::-1].astype(int))]
    return Features(found.kind, found.pixels[shown], found.descriptors[shown])


class Site:
    """Keeps no state between images, so several threads may use it."""

    def __init__(self, views: Sequence[SiteView]) -> None:
        self._views = views
        vectors = [unit_vectors(_features(view))[:_SKETCHED] for view in views]
        self._owners = np.repeat(np.arange(len(views)), [len(own) for own in vectors])
        stacked = np.vstack(vectors)
        self._mean = stacked.mean(axis=0)
        self._axes = np.linalg.eigh(np.cov(stacked.T))[1][:, -_SKETCH:].astype(np.float32)
        self._sketches = self._sketch(stacked)

    @classmethod
    def from_text(cls, text: str) -> Site:
        """The inverse of `text`. ValueError if that is damaged."""
        try:
            with np.load(io.BytesIO(base64.b64decode(text)), allow_pickle=False) as stored:
                descriptors, points = stored["descriptors"], stored["points"]
                ends = stored["ends"][:-1]
            if (descriptors.shape[1:], points.shape) != ((128,), (len(descriptors), 3)):
                raise ValueError("the arrays do not fit each other")
        except (KeyError, EOFError, TypeError, zipfile.BadZipFile) as error:
            raise ValueError(str(error)) from error
        return cls(list(map(SiteView, np.split(descriptors, ends), np.split(points, ends))))

    def text(self) -> str:
        """The landmarks as a model's metadata can hold them."""
        np.savez_compressed(
            file := io.BytesIO(),
            descriptors=np.vstack([view.descriptors for view in self._views]),
            points=np.vstack([view.points for view in self._views]).astype(np.float32),
            ends=np.cumsum([len(view.points) for view in self._views]),
        )
        return base64.b64encode(file.getvalue()).decode()

    def in_metres(self, predicted: Array, seen: Features, camera: Camera) -> Array | None:
        """Relative inverse depths (h, w) in 1/m; None unless the keypoints show the site."""
        if len(seen.pixels) < _FEWEST_INLIERS:
            return None
        nearest = (self._sketch(unit_vectors(seen)[:_SKETCHED]) @ self._sketches.T).argmax(axis=1)
        votes = np.bincount(self._owners[nearest])
        views = (self._views[row] for row in np.argsort(-votes, kind="stable")[:_TRIED_VIEWS])
        found = [hit for view in views if (hit := _sighted(view, seen, camera))]
        if not found:
            return None
        pixels, measured = (np.concatenate(column) for column in zip(*found, strict=True))
        fitted = _fitted(predicted, depth_maps.sample(predicted, camera, pixels), measured)
        return None if fitted is None else _bent(fitted, camera, pixels, measured)

    def _sketch(self, vectors: Array) -> Array:
        sketch = (vectors - self._mean) @ self._axes
        return sketch / np.maximum(np.linalg.norm(sketch, axis=1, keepdims=True), np.float32(1e-6))


def _features(view: SiteView) -> Features:
    return Features("sift", view.points[:, :2], view.descriptors)


def _sighted(view: SiteView, seen: Features, camera: Camera) -> tuple[Array, Array] | None:
    """Pixels (n, 2) and inverse depths (n,) of a view's landmarks, if they fix the camera."""
    pairs = match_descriptors(_features(view), seen)
    if len(pairs) < _FEWEST_INLIERS:
        return None
    points, pixels = view.points[pairs[:, 0]].astype(float), seen.pixels[pairs[:, 1]].astype(float)
    settings = cv2.UsacParams()
    settings.threshold, settings.maxIterations = _TOLERANCE * camera.fx, 1000
    solved, _, turn, shift, inliers = cv2.solvePnPRansac(
        points, pixels, camera.matrix, np.zeros(4), params=settings
    )
    if not solved or inliers is None or len(inliers) < _FEWEST_INLIERS:
        return None
    points = points @ cv2.Rodrigues(turn)[0].T + shift.ravel()
    points, pixels = points[points[:, 2] > 0], pixels[points[:, 2] > 0]
    misses = np.linalg.norm(camera.project(points) - pixels, axis=1) / camera.fx
    fits = misses < _TOLERANCE
    if fits.sum() < max(_FEWEST_INLIERS, _LEAST_EXACT * (misses < _NEAR_MISS).sum()):
        return None
    pixels, depths = pixels[fits], points[fits, 2]
    cells = np.unique((_GRID * pixels / (camera.width, camera.height)).astype(int), axis=0)
    if len(cells) < _FEWEST_CELLS:
        return None
    return None if _is_flat(camera.rays(pixels), depths) else (pixels, 1 / depths)


def _is_flat(rays: Array, depths: Array) -> bool:
    """Whether a plane through three of the points holds nearly all."""
    points = rays * depths[:, None]
    triples = np.random.default_rng(0).integers(len(points), size=(_PLANES, 3))
    planes = np.linalg.pinv(points[triples]).sum(axis=2)  # n with n.p = 1
    return bool((np.abs(planes @ points.T - 1) > _OFF_PLANE).mean(axis=1).min() < _LEAST_OFF_PLANE)


def _fitted(predicted: Array, at_landmarks: Array, measured: Array) -> Array | None:
    """The prediction under the scale and shift that take it through the landmarks, if any do."""
    known = at_landmarks > 0
    if known.sum() < _FEWEST_INLIERS:
        return None
    unit = float(np.median(measured[known] / at_landmarks[known]))
    rows = np.c_[at_landmarks[known], np.ones(known.sum())] * unit / measured[known, None]
    fit = np.array([1.0, 0.0])
    for _ in range(5):
        weighted = rows.T / np.hypot(1, (rows @ fit - 1) / (_MOST_MISFIT / 4))
        fit = np.linalg.solve(weighted @ rows + np.diag([0, _SHIFT_DOUBT]), weighted.sum(axis=1))
    if fit[0] <= 0 or np.median(np.abs(rows @ fit - 1)) > _MOST_MISFIT:
        return None
    return (unit * np.maximum(fit[0] * predicted + fit[1], 0)).astype(np.float32)


def _bent(inverse_depths: Array, camera: Camera, pixels: Array, measured: Array) -> Array:
    """Without its smooth errors at the landmarks, which would otherwise bias the map's scale."""
    ratios = np.nan_to_num(depth_maps.sample(inverse_depths, camera, pixels) / measured, nan=1)
    errors = np.log(ratios.clip(np.exp(-2 * _MOST_MISFIT), np.exp(2 * _MOST_MISFIT)))
    bounds = [[0, camera.height], [0, camera.width]]
    y, x = pixels.T[::-1]
    sums = (np.histogram2d(y, x, _BEND_CELLS, bounds, weights=w)[0] for w in (errors, None))
    total, count = (cv2.GaussianBlur(grid, (5, 5), 1) for grid in sums)
    field = np.exp(-total / (count + _BEND_DOUBT)).astype(np.float32)
    return inverse_depths * cv2.resize(field, inverse_depths.shape[::-1])
