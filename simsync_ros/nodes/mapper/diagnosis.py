"""What the mapper says of its map, on /diagnostics and in the answers of its services."""

import math
from collections.abc import Mapping
from dataclasses import asdict

from simsync_ros.mapping.result import MapResult
from simsync_ros.nodes.common import topics
from simsync_ros.nodes.common.health import Health
from simsync_ros.nodes.mapper.map_in_use import MapInUse
from simsync_ros.report.reasons import grouped_reasons


def diagnose_map(health: Health, in_use: MapInUse, intake: Mapping[str, object]) -> None:
    """Publish the map's figures beside those of the intake, and report what is wrong with it."""
    opened, result = in_use.map, in_use.map.result
    values: dict[str, object] = {
        "map": in_use.path,
        "localize_only": opened.localize_only,
        "keyframes": opened.keyframes,
        **intake,
    }
    for subject in ("disk", "certificate", "quality", "scale", "segments"):
        health.clear(subject)
    if in_use.write_error:
        health.error(
            "disk",
            f"{in_use.write_error}; mapping waits until the disk has room and the file can be "
            "written, and simsync/save_map can copy the map meanwhile",
        )
    if notice := opened.store.take_notice():
        health.warn("file", notice)
    if result:
        certificate = result.certificate
        values |= {
            "certified": bool(certificate.certified),
            "suboptimality": certificate.suboptimality,
            "solve_seconds": certificate.solve_seconds,
            "trusted": bool(result.quality.trusted),
            "doubts": len(result.quality.doubts),
            "metric": bool(result.metric),
            "scale_deviation": float(result.scale_deviation),
            "edges": len(result.loop_edges),
            "loops": int(result.loop_edges.sum()),
            "segments": result.segments,
            "grid": opened.why_no_grid or "published",
        }
        if estimate := in_use.estimate_camera(result):
            values["focal_length"] = estimate.camera.fx
            values["focal_deviation"] = estimate.focal_deviation or math.inf
        _report_faults(health, result)
    health.publish("certified" if result else "waiting for keyframes", values)


def verdict(result: MapResult) -> str:
    """Both verdicts in a sentence."""
    return f"{_certified(result)}; {_trusted(result)}"


def _report_faults(health: Health, result: MapResult) -> None:
    if not result.certificate.certified:
        health.warn("certificate", _certified(result))
    if not result.quality.trusted:
        health.warn("quality", _trusted(result))
    if result.why_not_metric:
        health.warn("scale", f"the map is not in metres: {result.why_not_metric}")
    if result.segments > 1:
        health.warn(
            "segments",
            f"the map is in {result.segments} segments and only the main one is published; "
            "go back to a mapped place to join them",
        )


def _trusted(result: MapResult) -> str:
    if result.quality.trusted:
        return "it is trusted"
    doubts = map(asdict, result.quality.doubts)
    first, *others = grouped_reasons(doubts, int(result.frame_stamps_ns[0]))
    causes = f"{len(others)} more cause{'s' * (len(others) > 1)}"
    more = f" ({causes} on {topics.QUALITY.name})" if others else ""
    return f"the map is NOT trusted: {first}{more}"


def _certified(result: MapResult) -> str:
    certificate = result.certificate
    gap = f"suboptimality {certificate.suboptimality:.1e}"
    if certificate.certified:
        return f"the map is certified ({gap})"
    return f"the map is NOT certified ({gap}): {certificate.reason}"
