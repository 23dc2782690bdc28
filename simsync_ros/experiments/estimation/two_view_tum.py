"""GNC and ADAPT: relative pose on a real sequence, beside RANSAC.

This is Figure 5 of the ADAPT paper, on a TUM sequence such as fr1_xyz. Each run is a pair of
frames.

The paper uses consecutive frames of EuRoC instead. Our restarts were designed on fr1_xyz, so their
lead there may not carry over.
"""

import argparse
import itertools
import math
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.errors import InputError
from simsync_ros.evaluation import MAX_STAMP_GAP_NS
from simsync_ros.experiments.estimation import _estimation, _relative_pose
from simsync_ros.experiments.framework import Report, Row, Study
from simsync_ros.geometry import Sim3
from simsync_ros.io.datasets.sequences import Sequence, open_sequence
from simsync_ros.io.formats.trajectory import nearest
from simsync_ros.vision.preprocessing.rectify import Rectifier

RUNS = 20

_BASELINE = 0.15
_LONGER_SIDE = 640
_KEYPOINTS = 1000
_CONTRAST = 0.015
_RATIO = 0.8


class _View(NamedTuple):
    image: Array
    world_from_camera: Sim3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--data", type=Path, required=True, metavar="DIR", help="a sequence with ground truth"
    )


def run(study: Study) -> Report:
    sequence = open_sequence(study.options.data)
    rectifier = Rectifier(sequence.camera, _LONGER_SIDE)
    methods = {name: _estimation.METHODS[name] for name in ("ADAPT", "GNC-TLS, restarts")}
    stride = max(len(sequence) // max(study.runs, RUNS), 1)
    pairs = list(itertools.islice(_pairs(sequence, stride), study.runs))
    if not pairs:
        raise InputError(
            f"{study.options.data} has no two frames whose ground truth is {_BASELINE} m apart"
        )
    rows: list[Row] = []
    for index, (first, second) in enumerate(study.progress(pairs, "pair")):
        truth = first.world_from_camera.inverse() @ second.world_from_camera
        pixels, partners = _match(rectifier.image(first.image), rectifier.image(second.image))
        spoiled = _half_exchanged(study.rng(index), partners)
        for name, seen in (("as found", partners), ("half made wrong", spoiled)):
            results = _relative_pose.compare_with_opencv(
                rectifier.camera, (pixels, seen), truth, methods
            )
            rows += [{"matches": name, "run": index, "count": len(seen), **row} for row in results]
    notes = [
        f"{len(pairs)} pairs of frames {_BASELINE} m apart from {sequence.name}; the paper uses "
        f"consecutive frames of EuRoC. A pair has {np.median([r['count'] for r in rows]):.0f} SIFT "
        "matches (median), some of them wrong as found.",
        _relative_pose.NOTE,
    ]
    return _estimation.report(
        "Two-view pose on real images",
        rows,
        ("matches", "matches"),
        _relative_pose.TRANSLATION,
        notes,
    )


def _pairs(sequence: Sequence, stride: int) -> Iterator[tuple[_View, _View]]:
    """One frame in `stride`, each with the first later frame that is a baseline away."""
    waiting: list[_View] = []
    for index, view in enumerate(_views(sequence)):
        position = view.world_from_camera.translation
        still_near = []
        for first in waiting:
            if math.dist(first.world_from_camera.translation, position) >= _BASELINE:
                yield first, view
            else:
                still_near.append(first)
        waiting = [*still_near, view] if index % stride == 0 else still_near


def _views(sequence: Sequence) -> Iterator[_View]:
    if sequence.ground_truth is None:
        raise InputError(f"{sequence.name} has no groundtruth.txt to compare with")
    truth = sequence.ground_truth.take(np.argsort(sequence.ground_truth.stamps_ns))
    for frame in sequence:
        (row,), (gap,) = nearest(np.array([frame.stamp_ns]), truth.stamps_ns)
        if gap <= MAX_STAMP_GAP_NS:
            gray = cv2.cvtColor(frame.image, cv2.COLOR_RGB2GRAY)
            yield _View(gray, Sim3(1.0, truth.rotations[row], truth.positions[row]))


def _match(first: Array, second: Array) -> tuple[Array, Array]:
    """The pixels (n, 2) in each image of the SIFT matches that pass the ratio test."""
    sift = cv2.SIFT.create(_KEYPOINTS, contrastThreshold=_CONTRAST)
    (first_points, first_vectors), (second_points, second_vectors) = (
        sift.detectAndCompute(image, None) for image in (first, second)
    )
    if min(len(first_points), len(second_points)) < 2:
        return np.empty((0, 2)), np.empty((0, 2))
    rows = [
        (*first_points[best.queryIdx].pt, *second_points[best.trainIdx].pt)
        for best, runner_up in cv2.BFMatcher().knnMatch(first_vectors, second_vectors, k=2)
        if best.distance < _RATIO * runner_up.distance
    ]
    # SIFT reports a keypoint once for each of its orientations.
    distinct = np.unique(np.reshape(rows, (-1, 4)), axis=0)
    return distinct[:, :2].copy(), distinct[:, 2:].copy()


def _half_exchanged(rng: np.random.Generator, partners: Array) -> Array:
    chosen = rng.permutation(len(partners))[: (len(partners) + 1) // 2]
    exchanged = partners.copy()
    exchanged[chosen] = partners[np.roll(chosen, 1)]
    return exchanged
