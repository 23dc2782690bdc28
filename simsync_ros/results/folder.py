"""The folder that `run`, `replay` and the mapper's export write."""

from __future__ import annotations

import json
import math
import os
import tempfile
from collections.abc import Iterable, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

from simsync_ros.errors import InputError
from simsync_ros.io.atomic import replacing
from simsync_ros.io.formats.calibration import CALIBRATION_FILE, write_calibration
from simsync_ros.io.formats.occupancy import Grid, write_grid
from simsync_ros.io.formats.ply import write_cloud
from simsync_ros.io.formats.problem_files import save_certificate, save_problem, save_solution
from simsync_ros.io.formats.trajectory import Trajectory, concatenated, write_trajectory
from simsync_ros.report.page import render_page
from simsync_ros.report.robots import GroundTruth, trajectory_file
from simsync_ros.report.saved_run import LIVE_FILE, QUALITY_FILE, read_run
from simsync_ros.results.robots import Share, shares

if TYPE_CHECKING:
    from simsync_ros.mapping.camera_estimate import CameraEstimate
    from simsync_ros.mapping.result import Cloud, MapResult
    from simsync_ros.sync import Certificate

_REPORT = "report.html"
_CERTIFICATE = "certificate.json"
# The certificate is last, so that a folder which has one has all that it speaks of.
_DATA_FILES = (
    *("trajectory.txt", "keyframes.txt", "cloud.ply", "problem.npz", "solution.npz", "run.json"),
    *(QUALITY_FILE, _CERTIFICATE),
)


def prepare_output(out_dir: Path | str) -> None:
    """Create the folder and prove that results can be written to it. Call before the work."""
    out_dir = Path(out_dir)
    if out_dir.exists() and not out_dir.is_dir():
        raise InputError(f"cannot write the results to {out_dir}: it is a file, not a folder")
    for name in (*_DATA_FILES, _REPORT):
        if (out_dir / name).is_dir():
            raise InputError(f"cannot write the results to {out_dir}: its {name} is a folder")
    try:
        out_dir.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=out_dir, buffering=0) as probe:
            probe.write(b"\0")
    except OSError as error:
        raise InputError(f"cannot write the results to {out_dir}: {error.strerror}") from error


def write_results(
    out_dir: Path | str,
    result: MapResult,
    cloud: Cloud,
    history: Iterable[tuple[int, Certificate]],
    ground_truth: GroundTruth | None = None,
    *,
    grid: Grid | None = None,
    camera: CameraEstimate | None = None,
    name: str = "",
    frames: int | None = None,
    timings: Mapping[str, float] | None = None,
    robots: Mapping[int, str] | None = None,
    live: Trajectory | None = None,
) -> None:
    """Write every result file. Earlier results stay until all the new data is on disk.

    `frames` is how many were read, and `timings` are CPU seconds by stage. `robots` names the
    sessions. Ground truth reaches only the report.
    """
    out_dir, solution = Path(out_dir), result.solution
    out_dir.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=out_dir) as folder:
        stage = Path(folder)
        placed = result.trajectory
        parts = {share: share.trajectory(result) for share in shares(result, robots or {})}
        own_files = {trajectory_file(share.name): part for share, part in parts.items()}
        write_trajectory(stage / "trajectory.txt", concatenated([*parts.values()] or [placed]))
        for file, part in own_files.items():
            write_trajectory(stage / file, part)
        keyframes = Trajectory(result.keyframe_stamps_ns, solution.rotations, solution.translations)
        write_trajectory(stage / "keyframes.txt", keyframes)
        write_cloud(stage / "cloud.ply", cloud.points, cloud.colors)
        save_problem(stage / "problem.npz", result.problem)
        save_solution(stage / "solution.npz", solution)
        save_certificate(stage / _CERTIFICATE, result.certificate)
        _write_text(stage / QUALITY_FILE, json.dumps(_quality(result), indent=2) + "\n")
        about: dict[str, Any] = {"name": name, "frames": frames, "timings": dict(timings or {})}
        about |= _description(result, history) | {"robots": _robots(parts)}
        if live is not None:
            write_trajectory(stage / LIVE_FILE, live)
            about["live_frames"] = len(live)
        if camera:
            write_calibration(stage / CALIBRATION_FILE, camera.camera)
            about |= {"focal_length": camera.camera.fx, "focal_deviation": camera.focal_deviation}
        _write_text(stage / "run.json", json.dumps(about) + "\n")
        for stale in (
            _CERTIFICATE,
            QUALITY_FILE,
            _REPORT,
            LIVE_FILE,
            *_earlier_robots_files(out_dir),
        ):
            (out_dir / stale).unlink(missing_ok=True)
        write_grid(out_dir, grid)
        optional = [name for name in (CALIBRATION_FILE, LIVE_FILE) if (stage / name).exists()]
        for file in (*own_files, *optional, *_DATA_FILES):
            os.replace(stage / file, out_dir / file)
    write_report(out_dir, ground_truth)


def write_report(
    out_dir: Path | str,
    ground_truth: GroundTruth | None = None,
    *,
    name: str | None = None,
    frames: int | None = None,
    live_frames: int | None = None,
) -> None:
    """Write report.html from the folder's other files.

    `name` and the counts are for a caller who knows the input, which the mapper does not; they are
    added to run.json.
    """
    out_dir = Path(out_dir)
    known = {"name": name, "frames": frames, "live_frames": live_frames}
    if known := {key: value for key, value in known.items() if value is not None}:
        about = json.loads((out_dir / "run.json").read_text())
        _write_text(out_dir / "run.json", json.dumps(about | known) + "\n")
    _write_text(out_dir / _REPORT, render_page(read_run(out_dir, ground_truth)))


def _description(result: MapResult, history: Iterable[tuple[int, Certificate]]) -> dict[str, Any]:
    camera = result.camera
    return {
        "sensor_depth": bool(result.problem.fixed_scale),
        "metric": bool(result.metric),
        "scale_from": list(result.scale_from),
        "median_depth": float(result.median_depth),
        "segments": int(result.segments),
        "half_view": [float(camera.width / 2 / camera.fx), float(camera.height / 2 / camera.fy)],
        "edges": len(result.problem.edges),
        "loops": result.problem.edges[result.loop_edges.astype(bool)].tolist(),
        "doubtful": result.problem.edges[result.quality.doubtful_edges].tolist(),
        "solves": [
            {
                "stamp_ns": int(stamp_ns),
                "suboptimality": _finite(certificate.suboptimality),
                "certified": bool(certificate.certified),
            }
            for stamp_ns, certificate in history
        ],
    }


def _robots(parts: Mapping[Share, Trajectory]) -> list[dict[str, Any]]:
    return [
        {
            "name": share.name,
            "number": share.number,
            "frames": len(part),
            "keyframes": share.keyframes.tolist(),
        }
        for share, part in parts.items()
    ]


def _earlier_robots_files(out_dir: Path) -> list[str]:
    try:
        robots = json.loads((out_dir / "run.json").read_bytes())["robots"]
        return [trajectory_file(robot["name"]) for robot in robots]
    except (OSError, ValueError, LookupError, TypeError, AttributeError):
        return []


def _quality(result: MapResult) -> dict[str, Any]:
    return {
        "trusted": result.quality.trusted,
        "reasons": result.quality.reasons,
        "doubts": [asdict(doubt) for doubt in result.quality.doubts],
        "metric": bool(result.metric),
        "scale_deviation": _finite(result.scale_deviation),
        "why_not_metric": result.why_not_metric,
        "up": None if result.up is None else result.up.tolist(),
        "cost": _finite(result.certificate.cost),  # ties the verdict to the solution it is about
    }


def _finite(value: float) -> float | None:
    """JSON has no infinity."""
    return float(value) if math.isfinite(value) else None


def _write_text(path: Path, text: str) -> None:
    with replacing(path) as temporary:
        # A file name that is not valid UTF-8 arrives as lone surrogates.
        temporary.write_text(text, encoding="utf-8", errors="replace")
