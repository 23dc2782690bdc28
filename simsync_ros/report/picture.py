"""A PNG picture of the cloud and the trajectory."""

from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from simsync_ros.arrays import Array
from simsync_ros.io.atomic import replacing
from simsync_ros.report.palette import COLORS
from simsync_ros.report.saved_run import SavedRun
from simsync_ros.report.scene import BACK_FACE_COSINE, Scene, build_scene
from simsync_ros.report.summary import alignment, camera_kind, figure, is_certified, placed

_MAX_POINTS = 2_000_000
_DPI = 100
_OVERSAMPLING = 2
_FILLED = (0.92, 0.8)  # of the picture's width and height; the rest is for the captions
_NEAREST = 0.05
_DIAMETERS = (3, 5, 7, 9, 13, 19)
_OVERLAP = 1.7  # of a point's diameter to its spacing
_FRUSTUM_STROKE = (0, 1, 2, 0, 3, 4, 1, 4, 0, 2, 3)


def draw_picture(
    run: SavedRun,
    path: Path | str,
    size: tuple[int, int] = (1400, 875),
    view_deg: tuple[float, float] | None = None,
) -> None:
    """Draw the run upright and from outside, `size` pixels wide and high.

    `view_deg` is the eye's azimuth and elevation, where zero is level behind the cameras.
    """
    scene = build_scene(run, _MAX_POINTS)
    if view_deg:
        scene = replace(scene, azimuth=np.radians(view_deg[0]), elevation=np.radians(view_deg[1]))
    lens = _Lens(scene, size)
    picture = Figure((size[0] / _DPI, size[1] / _DPI), _DPI)
    axes = picture.add_axes((0, 0, 1, 1))
    axes.set_axis_off()
    axes.imshow(_splatted(scene, lens, size), extent=(0, size[0], size[1], 0), aspect="auto")
    axes.set_autoscale_on(False)
    _draw_cameras(axes, scene, lens)
    _draw_caption(axes, run)
    with replacing(path) as temporary:
        picture.savefig(temporary, format="png", metadata={"Software": None})


class _Lens:
    """The scene's first view, zoomed and shifted so that the scene fills the picture."""

    def __init__(self, scene: Scene, size: tuple[int, int]) -> None:
        self.eye, self.axes = scene.view()
        self.focal, self.centre = 1.0, np.zeros(2)
        bounds = self.pixels(np.vstack([track.frusta.reshape(-1, 3) for track in scene.tracks]))
        if len(scene.points):
            seen = np.nanpercentile(self.pixels(scene.points[:20_000]), (0.2, 99.8), axis=0)
            bounds = np.vstack([bounds, seen])
        low, high = np.nanmin(bounds, axis=0), np.nanmax(bounds, axis=0)
        self.focal = float(np.min(np.multiply(_FILLED, size) / (high - low)))
        self.centre = np.array(size) * (0.5, 0.52) - self.focal * (low + high) / 2

    def depths(self, points: Array) -> Array:
        return (points - self.eye) @ self.axes[2]

    def pixels(self, points: Array) -> Array:
        """NaN for what is behind the eye."""
        seen = (points - self.eye) @ self.axes.T
        depths = np.where(seen[..., 2:] > _NEAREST, seen[..., 2:], np.nan)
        return self.focal * seen[..., :2] / depths + self.centre


def _splatted(scene: Scene, lens: _Lens, size: tuple[int, int]) -> Array:
    """Number the points from far to near, so that dilation lets near ones cover far ones."""
    width, height = (_OVERSAMPLING * side for side in size)
    pixels = _OVERSAMPLING * lens.pixels(scene.points)
    visible = ((pixels >= 0) & (pixels < (width, height))).all(axis=1)
    if scene.is_room:
        sights = lens.eye - scene.points
        facing = np.sum(scene.fronts * sights, axis=1) / np.linalg.norm(sights, axis=1)
        visible &= facing > BACK_FACE_COSINE
    order = np.flatnonzero(visible)[np.argsort(-lens.depths(scene.points[visible]))]
    columns, rows = pixels[order].astype(int).T
    spacings = _OVERSAMPLING * lens.focal * scene.spacings[order] / lens.depths(scene.points[order])
    sizes = np.searchsorted(_DIAMETERS[:-1], _OVERLAP * spacings)
    grown = np.zeros((height, width), np.float32)
    for size_class in np.unique(sizes):
        members, diameter = np.flatnonzero(sizes == size_class), _DIAMETERS[size_class]
        ranks = np.zeros_like(grown)
        ranks[rows[members], columns[members]] = members + 1
        disc = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (diameter, diameter))
        np.maximum(grown, cv2.dilate(ranks, disc), out=grown)
    background = np.frombuffer(bytes.fromhex(COLORS["stage"][1:]), np.uint8)
    image = np.vstack([background, scene.colors[order]])[grown.astype(np.int32)]
    return cv2.resize(image, size, interpolation=cv2.INTER_AREA)


def _draw_cameras(axes: Axes, scene: Scene, lens: _Lens) -> None:
    def lines(strokes: Array, color: str, label: str, width: float, **style: object) -> None:
        if strokes.size:
            pixels = list(lens.pixels(strokes))
            collection = LineCollection(pixels, colors=color, linewidths=width, label=label)
            collection.set(joinstyle="round", capstyle="round", **style)
            axes.add_collection(collection)

    outline = [withStroke(linewidth=3.4, foreground=COLORS["stage"], alpha=0.7)]
    first = scene.tracks[0]
    for track in scene.tracks:  # an empty label keeps a line out of the legend
        label = "keyframes" * (track.frustum_color != track.color)
        lines(track.frusta[:, _FRUSTUM_STROKE], track.frustum_color, label, 0.7, alpha=0.8)
    lines(scene.loops, COLORS["loop"], "loop closures", 0.9, alpha=0.8)
    for track in scene.tracks:
        label = "ground truth" * (track is first)
        lines(track.truth[None], COLORS["truth"], label, 1.0, linestyle=(0, (3, 3)))
    for track in scene.tracks:
        lines(track.path[None], track.color, track.label, 1.7, path_effects=outline)
    axes.legend(loc="lower right", ncols=4, frameon=False, labelcolor=COLORS["text"], fontsize=11)


def _draw_caption(axes: Axes, run: SavedRun) -> None:
    def write(y: float, text: str, color: str, size: float) -> None:
        axes.text(
            *(0.02, y, text.encode(errors="replace").decode()),
            transform=axes.transAxes,
            color=COLORS[color],
            fontsize=size,
            parse_math=False,
            path_effects=[withStroke(linewidth=4, foreground=COLORS["stage"])],
        )

    facts = [camera_kind(run), f"{placed(run)} frames"]
    if run.errors:
        facts.append(f"ATE {100 * run.errors.ate:.2f} cm after {alignment(run)} alignment")
    write(0.95, run.name, "text", 16)
    write(0.915, " \N{MIDDLE DOT} ".join(facts), "muted", 11.5)
    gap = f"suboptimality {figure(run.certificate['suboptimality'], '.1e')}"
    if is_certified(run) and not run.verdict.trusted:
        write(0.03, f"Certified, {gap}, but not trusted", "bad", 11.5)
    elif is_certified(run):
        write(0.03, f"Certified globally optimal, {gap}", "good", 11.5)
    else:
        write(0.03, f"Not certified, {gap}", "bad", 11.5)
