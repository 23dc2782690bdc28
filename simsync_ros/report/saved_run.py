"""A folder of results read back, for the report, the picture and the closing summary."""

import json
import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.errors import InputError
from simsync_ros.evaluation import Errors, evaluate, evaluate_median_scale
from simsync_ros.io.formats.ply import read_cloud
from simsync_ros.io.formats.trajectory import Trajectory, read_trajectory
from simsync_ros.io.text.decoding import MEGABYTE, read_text
from simsync_ros.report.reasons import grouped_reasons
from simsync_ros.report.robots import GroundTruth, Robot, joint_errors, read_robots

RUN_FILE, QUALITY_FILE, LIVE_FILE = "run.json", "quality.json", "live.txt"

_MAX_JSON_BYTES = 64 * MEGABYTE
_SAME_COST = 1e-6
_MAX_CLOUD_BYTES = 1000 * MEGABYTE  # past the largest cloud that the parameters allow


class Solve(NamedTuple):
    """One solve during the run."""

    stamp_ns: int
    suboptimality: float | None  # None where there was no finite bound
    certified: bool


@dataclass(frozen=True)
class Verdict:
    """What `quality.json` says."""

    trusted: bool
    reasons: list[str]  # one for each cause, the worst first
    why_not_metric: str = ""
    scale_deviation: float | None = None

    def __str__(self) -> str:
        return "trusted" if self.trusted else "\n  ".join(["NOT trusted", *self.reasons])


@dataclass(frozen=True, eq=False)
class SavedRun:
    """What a results folder says, and how that compares with the ground truth."""

    folder: Path
    name: str
    frames: int | None  # read from the input, if known
    start_ns: int  # of the input, if known, or else of the trajectory
    trajectory: Trajectory
    keyframes: Trajectory
    certificate: dict[str, Any]
    verdict: Verdict
    sensor_depth: bool
    metric: bool
    median_depth: float
    segments: int
    half_view: tuple[float, float]  # tangents of half the camera's field, across and down
    edges: int
    loops: Array  # (L, 2) rows of `keyframes`
    doubtful: Array  # (D, 2) the same
    solves: list[Solve]
    timings: dict[str, float]
    errors: Errors | None = None
    median_scale_errors: Errors | None = None
    not_compared: str = ""  # why there are no errors although there is ground truth
    scale_from: tuple[str, ...] = ()  # sensors beyond a depth image
    focal_length: float | None = None  # in pixels, if the camera was estimated
    focal_deviation: float | None = None  # as a share; None if it is still a guess
    robots: list[Robot] = field(default_factory=list)  # empty if there was one, without a name
    live_frames: int | None = None  # that had a pose at once; None if nobody listened
    live_errors: Errors | None = None  # of those poses, under an alignment of their own
    interrupted: bool = False  # whether the input was given up before its end
    world: dict[str, Any] = field(default_factory=dict)  # the frame of the files

    @property
    def clock_jumps(self) -> int:
        """How often the stamps of one robot's frames go back."""
        parts = [robot.frames for robot in self.robots] or [slice(None)]
        return sum(int((np.diff(self.trajectory.stamps_ns[part]) <= 0).sum()) for part in parts)

    def cloud(self) -> tuple[Array, Array]:
        """Read the points and their colours."""
        return read_cloud(self.folder / "cloud.ply", _MAX_CLOUD_BYTES)


def read_run(out_dir: Path | str, ground_truth: GroundTruth | None = None) -> SavedRun:
    """Read a results folder. Alignment to the truth is Sim(3) unless a sensor gave metres."""
    folder = Path(out_dir)
    about, certificate = _read_json(folder / RUN_FILE), _read_json(folder / "certificate.json")
    trajectory = read_trajectory(folder / "trajectory.txt")
    try:
        scale_from = tuple(about.get("scale_from", ()))
        with_scale = not (about["sensor_depth"] or scale_from)
        robots = read_robots(about.get("robots", []))
        return SavedRun(
            folder=folder,
            name=about["name"],
            frames=about["frames"],
            start_ns=_start_ns(folder),
            interrupted=about.get("interrupted") is True,
            world=about.get("world", {}),
            trajectory=trajectory,
            keyframes=read_trajectory(folder / "keyframes.txt"),
            certificate=certificate,
            verdict=read_verdict(folder, certificate.get("cost")),
            sensor_depth=about["sensor_depth"],
            metric=about["metric"],
            median_depth=about["median_depth"],
            segments=about["segments"],
            half_view=tuple(about["half_view"]),
            edges=about["edges"],
            loops=np.array(about["loops"], dtype=int).reshape(-1, 2),
            doubtful=np.array(about.get("doubtful", []), dtype=int).reshape(-1, 2),
            solves=[Solve(*(solve[key] for key in Solve._fields)) for solve in about["solves"]],
            timings=about["timings"],
            scale_from=scale_from,
            focal_length=about.get("focal_length"),
            focal_deviation=about.get("focal_deviation"),
            **_comparison(trajectory, robots, ground_truth, with_scale),
            live_frames=about.get("live_frames"),
            live_errors=_live_errors(folder, ground_truth, with_scale)
            if about.get("live_frames")
            else None,
        )
    except KeyError as error:
        raise InputError(f"{folder / RUN_FILE} lacks {error}") from error


def read_verdict(folder: Path, cost: float | None) -> Verdict:
    """The verdict on the solution of that cost. Without one, nothing is trusted."""
    path = folder / QUALITY_FILE
    if not path.exists():
        return Verdict(False, [f"there is no {QUALITY_FILE}, so no map was judged"])
    said = _read_json(path)
    if not isinstance(said, dict) or not isinstance(said.get("reasons"), list):
        raise InputError(f"{path} lacks its list of reasons")
    costs = [value if isinstance(value, int | float) else 0 for value in (said.get("cost"), cost)]
    if not math.isclose(*costs, rel_tol=_SAME_COST, abs_tol=_SAME_COST):
        return Verdict(False, [f"{QUALITY_FILE} is about another solution than this one"])
    try:
        reasons = grouped_reasons(said["doubts"], _start_ns(folder)) if said["doubts"] else []
    except (LookupError, TypeError, InputError):
        reasons = []
    reasons = reasons or [str(reason) for reason in said["reasons"]]
    why, deviation = str(said.get("why_not_metric", "")), said.get("scale_deviation")
    deviation = deviation if isinstance(deviation, float) else None
    return Verdict(said.get("trusted") is True, reasons, why, deviation)


def read_about(folder: Path) -> dict[str, Any]:
    """What run.json says. Empty if it is missing or is no such file."""
    try:
        about = _read_json(folder / RUN_FILE)
    except InputError:
        return {}
    return about if isinstance(about, dict) else {}


def _start_ns(folder: Path) -> int:
    if isinstance(start_ns := read_about(folder).get("start_ns"), int):
        return start_ns
    return int(read_trajectory(folder / "trajectory.txt").stamps_ns.min())


def _read_json(path: Path) -> Any:
    try:
        return json.loads(read_text(path, _MAX_JSON_BYTES))
    except json.JSONDecodeError as error:
        raise InputError(f"{path} is not valid JSON: {error}") from error


def _live_errors(folder: Path, truth: GroundTruth | None, with_scale: bool) -> Errors | None:
    if not isinstance(truth, Trajectory):
        return None
    try:
        return evaluate(read_trajectory(folder / LIVE_FILE), truth, with_scale)
    except InputError:
        return None


def _comparison(
    estimate: Trajectory, robots: list[Robot], truth: GroundTruth | None, with_scale: bool
) -> dict[str, Any]:
    """Ground truth that does not fit is no reason to lose the report."""
    found: dict[str, Any] = {}
    try:
        if robots and truth is not None:
            found["errors"], robots = joint_errors(estimate, robots, truth, with_scale)
        elif isinstance(truth, Trajectory):
            found["errors"] = evaluate(estimate, truth, with_scale)
            found["median_scale_errors"] = evaluate_median_scale(estimate, truth, with_scale)
    except InputError as error:
        found = found or {"not_compared": str(error)}
    return found | {"robots": robots}
