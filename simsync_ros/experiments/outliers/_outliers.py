"""What the outlier experiments share: their options, their shape and the papers' RANSAC."""

import argparse
import math
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.errors import InputError
from simsync_ros.experiments.framework import Row, timed
from simsync_ros.geometry import DegenerateError, Sim3
from simsync_ros.io.formats.ply import read_points
from simsync_ros.robust import register
from simsync_ros.robust.registration.matches import MINIMAL_MATCHES, Matches
from simsync_ros.sim.matches import SimulatedMatches, in_unit_cube, lumpy_shape

SUCCESS_DEG = 5.0
SUCCESS_DISTANCE = 0.1  # sides of the source's unit cube
_RANSAC_CONFIDENCE = 0.99
_FEWEST_POINTS = 100

Estimator = Callable[[Matches], Sim3 | None]


def add_sweep_arguments(parser: argparse.ArgumentParser, methods: Sequence[str]) -> None:
    """Options that narrow a sweep to some rates or methods."""
    parser.add_argument("--outliers", type=_percent, nargs="+", metavar="PERCENT")
    parser.add_argument("--methods", nargs="+", choices=methods, default=methods)


def add_shape_argument(parser: argparse.ArgumentParser) -> None:
    """The option that `load_shape` reads."""
    parser.add_argument(
        "--data", type=Path, help="a PLY scan such as the Stanford Bunny (default: a generated one)"
    )


def load_shape(path: Path | None) -> tuple[Array, str]:
    """Points in the unit cube, and a sentence that says which."""
    if path is None:
        return lumpy_shape(), "A generated shape stands in for the paper's scans."
    points = read_points(path)
    if len(np.unique(points, axis=0)) < _FEWEST_POINTS:
        raise InputError(f"{path}: the experiment needs {_FEWEST_POINTS} distinct points or more")
    return in_unit_cube(points), f"The shape is {path.name}, scaled to the unit cube."


def registration_by(method: str) -> Estimator:
    """One of `register`'s methods."""
    return lambda m: register(m.source, m.target, m.bounds, method, m.fixed_scale).transform


def measure(estimator: Estimator, truth: SimulatedMatches, matches: Matches) -> Row:
    """The errors and the CPU time of one registration."""
    estimate, seconds = timed(estimator, matches)
    rotation, distance = truth.errors(estimate)
    close = distance < SUCCESS_DISTANCE * truth.target_from_source.scale
    success = rotation < SUCCESS_DEG and close
    return {
        "success": success,
        "wrong": estimate is not None and not success,
        "rotation": rotation,
        "distance": distance,
        "milliseconds": 1e3 * seconds,
    }


def ransac(matches: Matches, iterations: int) -> Sim3 | None:
    """The papers' baseline: three-point samples up to 99% confidence, then one refit."""
    rng = np.random.default_rng(0)
    best = np.zeros(len(matches), dtype=bool)
    for done in range(1, iterations + 1):
        sample = matches.take(rng.choice(len(matches), MINIMAL_MATCHES, replace=False))
        try:
            inliers = matches.residuals(sample.solve(np.ones(MINIMAL_MATCHES))) <= matches.bounds
        except DegenerateError:
            continue
        best = max(best, inliers, key=np.count_nonzero)
        miss = 1 - (np.count_nonzero(best) / len(best)) ** MINIMAL_MATCHES
        if math.pow(miss, done) < 1 - _RANSAC_CONFIDENCE:
            break
    return refit(matches, best)


def refit(matches: Matches, inliers: Array) -> Sim3 | None:
    """The least-squares transform of a mask of matches, if they determine one."""
    try:
        return matches.solve(inliers.astype(float))
    except DegenerateError:
        return None


def _percent(text: str) -> int:
    if not (text.isdecimal() and int(text) < 100):
        raise argparse.ArgumentTypeError(f"must be a whole number from 0 to 99, got {text!r}")
    return int(text)
