"""report.html: one file that needs no network. Whatever text a run carries is escaped here."""

import base64
import hashlib
import json
from html import escape
from pathlib import Path
from string import Template

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.io.text.tables import NANOSECONDS
from simsync_ros.report import charts
from simsync_ros.report.grid import grid_section
from simsync_ros.report.palette import COLORS
from simsync_ros.report.saved_run import SavedRun, Solve
from simsync_ros.report.scene import BACK_FACE_COSINE, Scene, build_scene
from simsync_ros.report.summary import (
    NOT_SCORED,
    alignment,
    anchoring,
    camera_kind,
    clock_jumps,
    extent,
    figure,
    is_certified,
    live_share,
    placed,
    scale,
    scored,
)

MAX_POINTS = 300_000

_ASSETS = Path(__file__).parent
_CLOUD_REACH = 4.0  # points are stored as 16-bit fractions of this many scene radii
_SHORTEST_DURATION = 1e-3


def render_page(run: SavedRun) -> str:
    """The whole page as text."""
    scene = build_scene(run, MAX_POINTS)
    stamps = [
        run.trajectory.stamps_ns.max(),
        *(run.live_errors.stamps_ns[-1:] if run.live_errors else ()),
        *(solve.stamp_ns for solve in run.solves),
    ]
    start_ns = run.start_ns
    duration = max(float(max(stamps) - start_ns) / NANOSECONDS, _SHORTEST_DURATION)
    script = (_ASSETS / "viewer.js").read_text(encoding="utf-8")
    variables = "".join(f"--{name}:{color};" for name, color in COLORS.items())
    return Template((_ASSETS / "page.html").read_text(encoding="utf-8")).substitute(
        name=escape(run.name or "Map"),
        style=f":root{{{variables}}}\n" + (_ASSETS / "page.css").read_text(encoding="utf-8"),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        subtitle=escape(_subtitle(run)),
        verdict_class="good" if is_certified(run) else "bad",
        verdict="Certified globally optimal" if is_certified(run) else "Not certified",
        trust_class="good" if run.verdict.trusted else "bad",
        trust="Trusted" if run.verdict.trusted else "Not trusted",
        doubts=_doubts(run),
        grid=grid_section(run.folder),
        tiles=_tiles(run),
        layers=_layers(scene, bool(run.robots)),
        error_plot=_error_plot(run, start_ns, duration),
        suboptimality_plot=_suboptimality_plot(run, start_ns, duration),
        certificate=_certificate(run),
        timings=charts.stage_bars(run.timings) if run.timings else _empty("Not recorded."),
        scene=_scene_json(scene, start_ns, duration),
    )


def _subtitle(run: SavedRun) -> str:
    parts = [f"{camera_kind(run)[0].upper()}{camera_kind(run)[1:]}", f"scale is {scale(run)}"]
    parts += [f"frame: {frame}"] if (frame := anchoring(run)) else []
    parts += ["interrupted before the end of the input"] * run.interrupted
    parts += [clock_jumps(run.clock_jumps)] * bool(run.clock_jumps)
    return "; ".join(parts)


def _doubts(run: SavedRun) -> str:
    if run.verdict.trusted:
        return ""
    items = "".join(f"<li>{escape(reason)}</li>" for reason in run.verdict.reasons)
    return (
        f'<section class="card"><h2>Why this map is not trusted</h2><ul>{items}</ul>'
        "<p>Times count from the start. quality.json has each doubt with its stamps.</p></section>"
    )


def _tiles(run: SavedRun) -> str:
    tiles = []
    if errors := run.errors:
        turn = f"{errors.rpe_rotation_deg:.2f}\N{DEGREE SIGN}"
        how = f"RMSE after {alignment(run)} alignment; {scored(errors)}"
        tiles.append(("Final ATE", f"{100 * errors.ate:.2f} cm", how))
        if live := run.live_errors:
            how = f"of the poses as first reported; {scored(live)}"
            tiles.append(("Live ATE", f"{100 * live.ate:.2f} cm", how))
        elif run.live_frames is not None:
            tiles.append(("Live ATE", "unknown", NOT_SCORED))
        shift = f"{100 * errors.rpe_translation:.2f} cm"
        tiles.append(("RPE", shift, f"and {turn} from frame to frame"))
    where = f"in {extent(run)}"
    if run.live_frames is not None:
        where += f"; {live_share(run)} had a live pose"
    tiles += [
        ("Suboptimality", figure(run.certificate["suboptimality"], ".1e"), "of the final solve"),
        ("Frames placed", placed(run), where),
        (
            "Keyframes",
            str(len(run.keyframes)),
            f"{run.edges} edges, {len(run.loops)} of them loops",
        ),
    ]
    return "".join(
        f'<div class="card tile"><h2>{title}</h2><b>{escape(value)}</b><p>{escape(note)}</p></div>'
        for title, value, note in tiles
    )


def _layers(scene: Scene, has_robots: bool) -> str:
    def switch(name: str, label: str, tint: str, is_on: bool = True) -> str:
        return (
            f'<label style="--tint:{tint}"><input type="checkbox" id="show-{name}"'
            f"{' checked' * is_on}>{escape(label)}</label>"
        )

    tracks, muted = scene.tracks, COLORS["muted"]
    layers = (
        ("cloud", "Cloud", len(scene.points), True),
        ("path", "Trajectory", True, True),
        ("keyframe", "Keyframes", True, True),
        ("loop", "Loops", len(scene.loops), True),
        ("doubt", "Doubtful links", len(scene.doubts), True),
        ("truth", "Ground truth", any(len(track.truth) for track in tracks), True),
        ("cutaway", "See through walls", len(scene.points), scene.is_room),
    )
    tints = COLORS | ({"path": muted, "keyframe": muted} if has_robots else {})
    switches = [
        switch(name, label, tints.get(name, muted), is_on)
        for name, label, count, is_on in layers
        if count
    ]
    if has_robots:
        switches += [switch(f"robot-{k}", one.label, one.color) for k, one in enumerate(tracks)]
    return "".join(switches)


def _error_plot(run: SavedRun, start_ns: int, duration: float) -> str:
    if not run.errors:
        return _empty(run.not_compared or "This input has no ground truth.")
    seconds = (run.errors.stamps_ns - start_ns) / NANOSECONDS
    parts = [(robot.color, robot.compared) for robot in run.robots]
    parts = parts or [(COLORS["path"], slice(None))]
    live = run.live_errors
    behind = ((live.stamps_ns - start_ns) / NANOSECONDS, live.distances) if live else None
    return charts.error_chart(seconds, run.errors.distances, duration, parts, behind)


def _suboptimality_plot(run: SavedRun, start_ns: int, duration: float) -> str:
    final = Solve(
        run.trajectory.stamps_ns.max(), run.certificate["suboptimality"], is_certified(run)
    )
    stamps_ns, gaps, certified = zip(*(run.solves or [final]), strict=True)
    seconds = (np.array(stamps_ns) - start_ns) / NANOSECONDS
    return charts.suboptimality_chart(seconds, np.array(gaps, float), np.array(certified), duration)


def _certificate(run: SavedRun) -> str:
    certificate = run.certificate
    rows = {
        "Cost": figure(certificate["cost"], ".12g"),
        "Lower bound": figure(certificate["lower_bound"], ".12g"),
        "Solve time": f"{figure(certificate['solve_seconds'], '.3f')} s",
    }
    if certificate.get("reason"):
        rows["Verdict"] = str(certificate["reason"])
    return "".join(
        f"<tr><th>{name}</th><td>{escape(text)}</td></tr>" for name, text in rows.items()
    )


def _empty(text: str) -> str:
    return f'<p class="empty">{escape(text)}</p>'


def _scene_json(scene: Scene, start_ns: int, duration: float) -> str:
    """Numbers, colours and base64 alone, so nothing in it can end its script element."""

    def packed(values: Array, kind: str) -> str:
        return base64.b64encode(values.astype(kind).tobytes()).decode()

    kept = (np.abs(scene.points) < _CLOUD_REACH).all(axis=1)
    step = _CLOUD_REACH / np.iinfo(np.int16).max
    spacing_step = float(scene.spacings.max(initial=0)) / np.iinfo(np.uint8).max or 1.0
    tracks = [
        {
            "color": track.color,
            "frustumColor": track.frustum_color,
            "progress": packed((track.stamps_ns - start_ns) / NANOSECONDS / duration, "<f4"),
            **{name: packed(getattr(track, name), "<f4") for name in ("path", "truth", "frusta")},
        }
        for track in scene.tracks
    ]
    return json.dumps(
        {
            "view": {name: getattr(scene, name) for name in ("azimuth", "elevation", "distance")},
            "spacingStep": spacing_step,
            "backFaceCosine": BACK_FACE_COSINE,
            "step": step,
            "points": packed(np.rint(scene.points[kept] / step), "<i2"),
            "colors": packed(scene.colors[kept], "u1"),
            "fronts": packed(np.rint(127 * scene.fronts[kept]), "i1"),
            "spacings": packed(np.rint(scene.spacings[kept] / spacing_step), "u1"),
            "loops": packed(scene.loops, "<f4"),
            "doubts": packed(scene.doubts, "<f4"),
            "tracks": tracks,
        }
    )
