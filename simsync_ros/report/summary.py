"""The lines that a run ends with, and the phrases that the page and the picture share with them."""

from collections.abc import Mapping
from typing import Any

from simsync_ros.evaluation import Errors
from simsync_ros.report.saved_run import SavedRun

NOT_SCORED = "the live poses are too few, or too close together, to align"
_FRAMES = {"markers": "the site's, by its markers", "origin": "the origin that was set"}


def summary(run: SavedRun) -> str:
    """Frames placed, errors, both verdicts, time by stage and where the files are."""
    rows = {"Frames": f"{placed(run)} placed, {len(run.keyframes)} keyframes, {extent(run)}"}
    if run.robots:
        rows["Robots"] = ", ".join(
            f"{robot.label} ({len(run.trajectory.stamps_ns[robot.frames])} frames)"
            for robot in run.robots
        )
    if run.clock_jumps:
        rows["Clock"] = clock_jumps(run.clock_jumps)
    if run.live_frames is not None:
        rows["Live poses"] = live_share(run)
    if run.errors:
        if run.live_frames is not None:
            rows["Live ATE"] = _ate(run, run.live_errors)
        rows["ATE"] = _ate(run, run.errors)
        if run.median_scale_errors:
            rows["ATE"] += f" ({run.median_scale_errors.ate:.4f} m in the paper's protocol)"
        rows["RPE"] = (
            f"{run.errors.rpe_translation:.4f} m and {run.errors.rpe_rotation_deg:.3f} deg RMSE "
            "from frame to frame"
        )
        if drift := run.errors.drift:
            rows["Drift"] = (
                f"{drift.translation_percent:.2f}% and {drift.rotation_deg_per_m:.4f} deg/m, "
                "as KITTI measures it"
            )
    elif run.not_compared:
        rows["ATE"] = f"unknown: {run.not_compared}"
    certificate = run.certificate
    rows["Certificate"] = (
        f"{'certified' if is_certified(run) else 'NOT certified'}, suboptimality "
        f"{figure(certificate['suboptimality'], '.1e')} (cost {figure(certificate['cost'])}, "
        f"lower bound {figure(certificate['lower_bound'])})"
    )
    if not is_certified(run) and certificate.get("reason"):
        rows["Certificate"] += f": {certificate['reason']}"
    rows["Quality"] = str(run.verdict)
    rows["Scale"] = scale(run)
    if frame := anchoring(run):
        rows["Frame"] = frame
    if run.focal_length:
        rows["Camera"] = f"{focal_length(run.focal_length, run.focal_deviation)}, in camera.yaml"
    if run.timings:
        rows["CPU time"] = ", ".join(f"{stage} {time:.1f} s" for stage, time in run.timings.items())
    rows["Results"] = f"{run.folder} (open report.html)"
    return labelled(rows)


def _ate(run: SavedRun, errors: Errors | None) -> str:
    if errors is None:
        return f"unknown: {NOT_SCORED}"
    return f"{errors.ate:.4f} m RMSE after {alignment(run)} alignment, {scored(errors)}"


def labelled(rows: Mapping[str, object]) -> str:
    """Lines with their labels in a column, printable even if a file's name is not UTF-8."""
    text = "\n".join(f"{label:<12} {text}" for label, text in rows.items())
    return text.encode(errors="replace").decode()


def is_certified(run: SavedRun) -> bool:
    """Nothing but the certificate's own `true` counts."""
    return run.certificate.get("certified") is True


def placed(run: SavedRun) -> str:
    """Such as `790 of 798`."""
    return f"{len(run.trajectory)} of {run.frames}" if run.frames else str(len(run.trajectory))


def live_share(run: SavedRun) -> str:
    """Such as `780 of 798 frames (97.7%)`: those that had a pose in the map at once."""
    if not run.frames:
        return f"{run.live_frames} frames"
    return f"{run.live_frames} of {run.frames} frames ({(run.live_frames or 0) / run.frames:.1%})"


def clock_jumps(count: int) -> str:
    """What they do to the files."""
    return (
        f"time jumped back {'once' if count == 1 else f'{count} times'}, so the stamps in "
        "trajectory.txt go back too; it has every pose, in the order of recording"
    )


def scored(errors: Errors) -> str:
    """How much of a trajectory the ground truth covers."""
    return f"{errors.scored} of {errors.poses} poses scored"


def extent(run: SavedRun) -> str:
    """Whether the results cover the whole map."""
    return "one segment" if run.segments <= 1 else f"the largest of {run.segments} segments"


def alignment(run: SavedRun) -> str:
    """The kind of transform that was fitted to the ground truth."""
    return "rigid" if run.sensor_depth or run.scale_from else "Sim(3)"


def camera_kind(run: SavedRun) -> str:
    """Where the depth came from."""
    return "stereo" if "stereo" in run.scale_from else "RGB-D" if run.sensor_depth else "monocular"


def scale(run: SavedRun) -> str:
    """What the unit of length is."""
    if run.verdict.why_not_metric:
        return f"not metric: {run.verdict.why_not_metric}"
    if run.scale_from:
        deviation = figure(run.verdict.scale_deviation, ".1%")
        return f"metric, from {' and '.join(run.scale_from)} (standard deviation {deviation})"
    if run.sensor_depth:
        return "metric, from the depth sensor"
    return "metric, as the network predicts it" if run.metric else "arbitrary, not metric"


def anchoring(run: SavedRun) -> str:
    """Where the files' frame lies. Empty if it is the first camera's and no other was asked for."""
    parts = [_FRAMES.get(run.world.get("anchor", ""))]
    if datum := run.world.get("datum"):
        if run.world["anchor"] == "gnss":
            parts = ["east, north and up from {:.7f}, {:.7f} at {:.2f} m".format(*datum)]
        parts.append("geodetic.csv has latitude and longitude")
    if why_not := run.world.get("why_not"):
        parts.append(f"NOT anchored: {why_not}")
    return "; ".join(filter(None, parts))


def focal_length(pixels: float, deviation: float | None) -> str:
    """What is known of an estimated camera."""
    if deviation is None:
        return f"focal length {pixels:.1f} px, only a guess"
    return f"estimated focal length {pixels:.1f} px (standard deviation {deviation:.1%})"


def figure(value: Any, form: str = ".7g") -> str:
    """A number from a certificate, which may have none."""
    return format(value, form) if isinstance(value, int | float) else "unknown"
