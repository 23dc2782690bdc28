"""Keypoints with descriptors: SIFT, ORB, or XFeat from an ONNX file."""

from collections.abc import Callable

import cv2
import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.config import Config
from simsync_ros.errors import InputError
from simsync_ros.vision.networks import Network
from simsync_ros.vision.preprocessing.rectify import budget_factor
from simsync_ros.vision.records import Features

Extractor = Callable[[Array], Features]

_SIFT_SIDE = 400  # SIFT doubles its input; descriptors only have to give a rough pose
_XFEAT_STRIDE = 32
_XFEAT_LEAST_SCORE = 0.05


def make_extractor(config: Config) -> Extractor:
    """The function from a grey image to its features that the configuration names."""
    source, count = config.features.source, config.features.count
    if source == "sift":
        return lambda gray: _sift(gray, count)
    if source == "orb":
        return lambda gray: _orb(gray, count)
    if "." not in source and "/" not in source:
        raise InputError(f"features.source must be sift, orb or an ONNX file, got {source!r}")
    network = Network(source, config.depth.provider, config.depth.threads)
    if not {"descriptors", "scores", "reliability"} <= set(network.outputs):
        raise InputError(
            f"{source} is not XFeat: it needs the outputs descriptors, scores and reliability, "
            f"and has {', '.join(network.outputs)}"
        )
    return lambda gray: _xfeat(network, gray, count)


def unit_vectors(features: Features) -> Array:
    """The descriptors as float32 rows of length one, so that all kinds compare by dot product."""
    if features.kind == "orb":
        vectors = np.unpackbits(features.descriptors, axis=1).astype(np.float32) - 0.5
    elif features.kind == "sift":
        vectors = np.sqrt(features.descriptors.astype(np.float32))
    else:
        vectors = features.descriptors.astype(np.float32) - 127.5
    return vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), np.float32(1e-6))


def _sift(gray: Array, count: int) -> Features:
    shrink = min(1.0, budget_factor(gray.shape[1], gray.shape[0], _SIFT_SIDE))
    small = cv2.resize(gray, None, fx=shrink, fy=shrink, interpolation=cv2.INTER_AREA)
    found = _described("sift", cv2.SIFT.create(count, contrastThreshold=0.015), small, 128)
    return Features("sift", (found.pixels + 0.25) / shrink - 0.5, found.descriptors)


def _orb(gray: Array, count: int) -> Features:
    return _described("orb", cv2.ORB.create(count, edgeThreshold=19, fastThreshold=7), gray, 32)


def _described(kind: str, detector: cv2.Feature2D, gray: Array, width: int) -> Features:
    keypoints, descriptors = detector.detectAndCompute(gray, None)
    if not keypoints:
        return Features(kind, np.zeros((0, 2), np.float32), np.zeros((0, width), np.uint8))
    table = np.array([(-k.response, *k.pt, k.angle, k.size) for k in keypoints], np.float32)
    order = np.lexsort(table.T[::-1])
    return Features(kind, table[order, 1:3], descriptors[order].astype(np.uint8))


def _xfeat(network: Network, gray: Array, count: int) -> Features:
    size = [max(1, side // _XFEAT_STRIDE) * _XFEAT_STRIDE for side in gray.shape[::-1]]
    outputs = network.run(cv2.resize(gray, size).astype(np.float32)[None, None] / 255)
    scores = outputs["scores"][0, 0]
    peaks = (scores == cv2.dilate(scores, np.ones((5, 5)))) & (scores > _XFEAT_LEAST_SCORE)
    y, x = np.nonzero(peaks)
    quality = scores[y, x] * cv2.resize(outputs["reliability"][0, 0], size)[y, x]
    pixels = np.column_stack([x, y])[np.argsort(-quality, kind="stable")[:count]] + 0.5
    if not len(pixels):
        return Features("xfeat", np.zeros((0, 2), np.float32), np.zeros((0, 64), np.uint8))
    layers = outputs["descriptors"][0]
    cells = (pixels * layers.shape[:0:-1] / size - 0.5).astype(np.float32)[None]
    vectors = np.column_stack(
        [
            cv2.remap(layer, cells, np.empty(0), cv2.INTER_CUBIC, None, cv2.BORDER_REPLICATE)[0]
            for layer in layers
        ]
    )
    vectors /= np.maximum(np.abs(vectors).max(axis=1, keepdims=True), 1e-9)
    pixels = (pixels * gray.shape[::-1] / size - 0.5).astype(np.float32)
    return Features("xfeat", pixels, np.round(127.5 * vectors + 127.5).astype(np.uint8))
