"""What the experiments on the non-minimal solvers share: the methods, and what is measured."""

import argparse
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.errors import InputError
from simsync_ros.estimators import reject_outliers
from simsync_ros.estimators.matches import Matches
from simsync_ros.experiments.framework import Column, Panel, Report, Row, timed
from simsync_ros.geometry import DegenerateError
from simsync_ros.geometry.rotations import rotation_angle
from simsync_ros.io.formats.ply import read_mesh
from simsync_ros.robust import rejection_bound
from simsync_ros.sim import car

# A method's label, and the options of reject_outliers that make it.
METHODS: dict[str, dict[str, Any]] = {
    "GNC-TLS": {"method": "gnc-tls", "restarts": 0},
    "GNC-GM": {"method": "gnc-gm", "restarts": 0},
    "ADAPT": {"method": "adapt", "restarts": 0},
    "GNC-TLS, restarts": {"method": "gnc-tls"},
}
MAX_ROTATION_ERROR_DEG = 5.0


class Judge(NamedTuple):
    """The true rotation, and how to measure a pose's translation error and how much may pass."""

    rotation: Array
    translation_error: Callable[[Any], float]
    max_translation_error: float

    def verdict(self, pose: Any) -> Row:
        """The errors of a pose, or of None for a method that gave none."""
        if pose is None:
            return {"rotation": math.inf, "translation": math.inf, "success": False}
        rotation = float(np.degrees(rotation_angle(pose.rotation.T @ self.rotation)))
        translation = float(self.translation_error(pose))
        success = rotation < MAX_ROTATION_ERROR_DEG and translation < self.max_translation_error
        return {"rotation": rotation, "translation": translation, "success": success}


def compare(
    matches: Matches[Any],
    noise_bound: float,
    judge: Judge,
    methods: Mapping[str, Mapping[str, Any]] = METHODS,
) -> Iterator[Row]:
    """One row for each method on these matches."""
    for label, options in methods.items():
        try:
            result, seconds = timed(reject_outliers, matches, noise_bound, **options)
        except DegenerateError:
            yield {"method": label, **judge.verdict(None)}
            continue
        fit = result.estimate
        yield {
            "method": label,
            **judge.verdict(fit.pose),
            "certified": fit.certified,
            "suboptimality": fit.suboptimality,
            "rejection_bound": rejection_bound(
                matches.solve, matches.residuals, len(matches), result.inliers
            ),
            "solves": result.iterations,
            "seconds": seconds,
        }


def report(
    title: str, rows: Sequence[Row], setting: tuple[str, str], translation: str, notes: list[str]
) -> Report:
    """The table and figure against one setting, given by its key and label."""
    key, label = setting
    return Report(
        title,
        rows,
        {key: label, "method": "method"},
        [
            Column("success", "successes", "count"),
            Column("rotation", "rotation error (deg)"),
            Column("translation", translation),
            Column("certified", "certified", "count"),
            Column("suboptimality", "suboptimality", "max"),
            Column("rejection_bound", "ADAPT's bound"),
            Column("solves", "solves"),
            Column("seconds", "CPU time (s)"),
        ],
        [
            Panel(key, "success"),
            Panel(key, "rotation", log_y=True),
            Panel(key, "translation", log_y=True),
            Panel(key, "solves"),
        ],
        [*notes, "A method that refuses to give a pose has an infinite error, which is not drawn."],
    )


def add_mesh_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--data", type=Path, metavar="PLY", help="a triangle mesh (default: a generated car)"
    )


def load_mesh(path: Path | None, papers_data: str) -> tuple[tuple[Array, Array], str]:
    """The mesh, centred and as long as the generated car, and a sentence that says which it is."""
    if path is None:
        return car.car_mesh(), f"A generated car, {car.LENGTH} m long, stands in for {papers_data}."
    vertices, triangles = read_mesh(path)
    first, second, third = vertices[triangles.T]
    if not np.cross(second - first, third - first).any():
        raise InputError(f"{path} has no triangle with an area")
    vertices = (vertices - vertices.mean(axis=0)) * car.LENGTH / np.ptp(vertices, axis=0).max()
    note = f"The mesh is {path.name}, scaled to {car.LENGTH} m; the paper uses {papers_data}."
    return (vertices, triangles), note
