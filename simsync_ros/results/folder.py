"""The folder that `run`, `replay` and the mapper's export write."""

from __future__ import annotations

import json
import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

from simsync_ros.io.atomic import write_text
from simsync_ros.io.formats.calibration import CALIBRATION_FILE, write_calibration
from simsync_ros.io.formats.occupancy import Grid, write_grid
from simsync_ros.io.formats.ply import write_cloud
from simsync_ros.io.formats.problem_files import save_certificate, save_problem, save_solution
from simsync_ros.io.formats.trajectory import Trajectory, concatenated, write_trajectory
from simsync_ros.report.page import render_page
from simsync_ros.report.robots import GroundTruth, trajectory_file
from simsync_ros.report.saved_run import LIVE_FILE, QUALITY_FILE, RUN_FILE, read_run
from simsync_ros.results.manifest import CERTIFICATE_FILE, REPORT_FILE, add_to_manifest, amend
from simsync_ros.results.placing import Placing
from simsync_ros.results.robots import Share, shares
from simsync_ros.results.staging import Stage, prepare_output

if TYPE_CHECKING:
    from simsync_ros.mapping.camera_estimate import CameraEstimate
    from simsync_ros.mapping.result import Cloud, MapResult
    from simsync_ros.sync import Certificate

__all__ = ["prepare_output", "write_data", "write_report", "write_results"]


def write_results(
    out_dir: Path | str,
    result: MapResult,
    cloud: Cloud,
    history: Iterable[tuple[int, Certificate]],
    ground_truth: GroundTruth | None = None,
    *,
    keep: Collection[Path] = (),
    origin: str = "",
    **more: Any,
) -> None:
    """Replace a folder's results as a whole. Ground truth reaches only the report.

    `keep` and `origin` are as for a `Stage`, and the rest as for `write_data`.
    """
    with Stage(out_dir, keep) as stage:
        write_data(stage.path, result, cloud, history, **more)
        write_report(stage.path, ground_truth)
        stage.commit(origin)


def write_data(
    folder: Path,
    result: MapResult,
    cloud: Cloud,
    history: Iterable[tuple[int, Certificate]],
    *,
    grid: Grid | None = None,
    camera: CameraEstimate | None = None,
    name: str = "",
    frames: int | None = None,
    timings: Mapping[str, float] | None = None,
    robots: Mapping[int, str] | None = None,
    live: Trajectory | None = None,
) -> None:
    """Write every file but the map and the report into the empty folder of a `Stage`.

    `frames` is how many were read, and `timings` are CPU seconds by stage. `robots` names the
    sessions.
    """
    solution, placing = result.solution, Placing(result)
    parts = {share: share.trajectory(result) for share in shares(result, robots or {})}
    placed = concatenated([*parts.values()] or [result.trajectory])
    write_trajectory(folder / "trajectory.txt", placing.trajectory(placed))
    placing.write_geodetic(folder, placed)
    for share, part in parts.items():
        write_trajectory(folder / trajectory_file(share.name), placing.trajectory(part))
    keyframes = Trajectory(result.keyframe_stamps_ns, solution.rotations, solution.translations)
    write_trajectory(folder / "keyframes.txt", placing.trajectory(keyframes))
    write_cloud(folder / "cloud.ply", placing.points(cloud.points), cloud.colors)
    save_problem(folder / "problem.npz", result.problem)
    save_solution(folder / "solution.npz", solution)
    save_certificate(folder / CERTIFICATE_FILE, result.certificate)
    write_text(folder / QUALITY_FILE, json.dumps(_quality(result, placing), indent=2) + "\n")
    if grid is not None:
        write_grid(folder, grid)
    about: dict[str, Any] = {"name": name, "frames": frames, "timings": dict(timings or {})}
    about |= _description(result, history) | {"robots": _robots(parts)}
    about["world"] = placing.description()
    about["median_depth"] *= float(placing.files_from_solver.scale)
    about["start_ns"] = int(placed.stamps_ns.min())
    if live is not None:
        write_trajectory(folder / LIVE_FILE, live)
        about["live_frames"] = len(live)
        about["start_ns"] = int(live.stamps_ns.min(initial=about["start_ns"]))
    if camera:
        write_calibration(folder / CALIBRATION_FILE, camera.camera)
        about |= {"focal_length": camera.camera.fx, "focal_deviation": camera.focal_deviation}
    write_text(folder / RUN_FILE, json.dumps(about) + "\n")


def write_report(folder: Path | str, ground_truth: GroundTruth | None = None, **facts: Any) -> None:
    """Write report.html from the folder's other files.

    `facts` are added to run.json, by a caller who knows the input, which the mapper does not.
    """
    folder = Path(folder)
    if facts:
        amend(folder, **facts)
    write_text(folder / REPORT_FILE, render_page(read_run(folder, ground_truth)))
    add_to_manifest(folder, REPORT_FILE)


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


def _quality(result: MapResult, placing: Placing) -> dict[str, Any]:
    turn = placing.files_from_solver.rotation
    return {
        "trusted": result.quality.trusted,
        "reasons": result.quality.reasons,
        "doubts": [asdict(doubt) for doubt in result.quality.doubts],
        "metric": bool(result.metric),
        "scale_deviation": _finite(result.scale_deviation),
        "why_not_metric": result.why_not_metric,
        "up": None if result.up is None else (turn @ result.up).tolist(),
        "cost": _finite(result.certificate.cost),  # ties the verdict to the solution it is about
    }


def _finite(value: float) -> float | None:
    """JSON has no infinity."""
    return float(value) if math.isfinite(value) else None
