"""From lessons and a network to an adapted model, tested on keyframes that it has not learnt."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np
from tqdm import tqdm

from simsync_ros.adaptation.examples import Example, Lesson
from simsync_ros.adaptation.graph import Backbone
from simsync_ros.adaptation.head import Affine, Head, View, principal_axes, projected, train
from simsync_ros.arrays import Array
from simsync_ros.config import DepthConfig
from simsync_ros.errors import InputError
from simsync_ros.evaluation import depth_error
from simsync_ros.vision.depth import depth_maps
from simsync_ros.vision.depth.network import DepthNetwork
from simsync_ros.vision.depth.site import LANDMARKS, Site, SiteView, describe
from simsync_ros.vision.records import DepthKind

MOST_KEYFRAMES = 300
LEAST_GAIN = 0.05  # share of the error
MOST_SCALE_ERROR = 0.05
_FEWEST_KEYFRAMES = 8
_STRETCH, _HELD_OUT_EVERY = 3, 4  # least keyframes in a stretch; stretches
_MOST_STRETCHES = 12
_VIEWS, _MOST_VARIED = 64, 3  # few keyframes are varied until there are about as many views
_CELLS = 1500  # of each view
_FOR_AXES = 12  # views
_STEPS_PER_VIEW, _FEWEST_STEPS = 10, 400
_LANDMARKS, _FEWEST_LANDMARKS = 600, 25  # of one keyframe


@dataclass(frozen=True)
class Trial:
    """How a model did on the keyframes that were held out, against their maps."""

    keyframes: int
    held_out: int
    error_before: float  # AbsRel, after a scale and a shift for each image
    error_after: float
    metric_held_out: int  # those of maps in metres
    scale_errors: tuple[float, ...]  # in those where the site was recognised, as shares
    was_metric: bool  # whether the given network has metres of its own

    @property
    def is_sharper(self) -> bool:
        """Whether the head is worth having."""
        return self.error_after < (1 - LEAST_GAIN) * self.error_before

    @property
    def gives_metres(self) -> bool:
        """Whether the landmarks are."""
        return bool(self.scale_errors) and bool(np.median(self.scale_errors) < MOST_SCALE_ERROR)


def adapt(lessons: Sequence[Lesson], config: DepthConfig, out: Path, scratch: Path) -> Trial:
    """Write to `out` the parts that pass the trial, learnt again from all keyframes.

    Nothing is written if none does.
    """
    examples = [example for lesson in lessons for example in lesson.examples]
    if len(examples) < _FEWEST_KEYFRAMES:
        raise InputError(
            f"the maps have {len(examples)} keyframes with confirmed depth, and learning and "
            f"testing need {_FEWEST_KEYFRAMES}; map more of the site"
        )
    tested = [examples[row] for row in held_out(len(examples))]
    learnt = [example for example in examples if example not in tested]
    backbone, rng = Backbone(config, examples[0].image, scratch), np.random.default_rng(0)
    projections = _projections(backbone, learnt, rng)
    views = {
        example: _views(backbone, projections, example, _VIEWS // len(examples), rng)
        for example in tqdm(examples, "running the network", unit="keyframe", disable=None)
    }
    metric = [e for lesson in lessons if not lesson.why_no_metres for e in lesson.examples]
    landmarks = {
        e: view for e in metric if len((view := _landmarks(e)).points) >= _FEWEST_LANDMARKS
    }

    def head_of(some: Sequence[Example], task: str) -> Head:
        own = [view for example in some for view in views[example]]
        steps = max(_FEWEST_STEPS, _STEPS_PER_VIEW * len(own))
        with tqdm(desc=task, total=steps, unit="step", disable=None) as bar:
            return Head(projections, train(own, steps, rng, bar.update))

    backbone.save(candidate := scratch / "candidate.onnx", head_of(learnt, "learning"), {})
    known = [landmarks[example] for example in learnt if example in landmarks]
    trial = _trial(
        *(backbone.network, backbone.opened(candidate), Site(known) if known else None),
        *(tested, metric, len(examples)),
    )
    if trial.is_sharper or trial.gives_metres:
        head = head_of(examples, "learning from all") if trial.is_sharper else None
        site = {LANDMARKS: Site([*landmarks.values()]).text()} if trial.gives_metres else {}
        backbone.save(out, head, site)
    return trial


def held_out(count: int) -> list[int]:
    """A quarter of so many keyframes, in stretches, since neighbours show nearly the same."""
    rounds = np.clip(count // (_STRETCH * _HELD_OUT_EVERY), 1, _MOST_STRETCHES // _HELD_OUT_EVERY)
    stretches = np.array_split(np.arange(count)[::-1], rounds * _HELD_OUT_EVERY)
    return sorted(np.concatenate(stretches[::_HELD_OUT_EVERY]).tolist())


def _projections(
    backbone: Backbone, examples: Sequence[Example], rng: np.random.Generator
) -> list[Affine]:
    samples = []
    for example in examples[:: 1 + (len(examples) - 1) // _FOR_AXES]:
        layers = backbone.layers(example.image)
        cells = tuple(rng.integers(layers[0].shape[:2], size=(_CELLS // 2, 2)).T)
        samples.append([layer[cells] for layer in layers])
    return [principal_axes(np.vstack(layer)) for layer in zip(*samples, strict=True)]


def _views(
    backbone: Backbone,
    projections: Sequence[Affine],
    example: Example,
    count: int,
    rng: np.random.Generator,
) -> list[View]:
    """The keyframe as it is, and varied."""
    varied = [example.varied(rng) for _ in range(min(count - 1, _MOST_VARIED))]
    views = []
    for image, depths in [(example.image, example.depths), *varied]:
        layers = backbone.layers(image)
        on_grid = cv2.resize(depths, layers[0].shape[1::-1], interpolation=cv2.INTER_NEAREST_EXACT)
        if len(known := np.argwhere(on_grid > 0)):
            cells = tuple(rng.choice(known, _CELLS).T)
            errors = -np.log(on_grid[cells]) - layers[0][cells][:, 0]
            views.append(View(projected([layer[cells] for layer in layers], projections), errors))
    return views


def _landmarks(example: Example) -> SiteView:
    vertex, seen = example.vertex, describe(example.image)
    smooth = depth_maps.without_jumps(1 / example.confirmed)
    inverse_depths = depth_maps.sample(smooth, vertex.camera, seen.pixels)
    rows = np.flatnonzero(inverse_depths > 0)[:_LANDMARKS]
    pixels = vertex.straight(seen.pixels[rows].astype(float), inverse_depths[rows])
    return SiteView(seen.descriptors[rows], vertex.camera.rays(pixels) / inverse_depths[rows, None])


def _trial(
    before: DepthNetwork,
    after: DepthNetwork,
    site: Site | None,
    tested: Sequence[Example],
    metric: Sequence[Example],
    keyframes: int,
) -> Trial:
    errors, scale_errors = [], []
    for example in tqdm(tested, "testing", unit="keyframe", disable=None):
        image, camera = example.image, example.vertex.camera
        old, new = (network.predict(image, camera.fx) for network in (before, after))
        errors.append([depth_error(predicted, example.depths) for predicted in (old, new)])
        if site and example in metric:
            found = site.in_metres(new, describe(image), camera)
            scale_errors += [] if found is None else [_scale_error(found, example.depths)]
    old_error, new_error = np.mean(errors, axis=0).tolist()
    return Trial(
        *(keyframes, len(tested), old_error, new_error, sum(e in metric for e in tested)),
        *(tuple(scale_errors), before.kind is DepthKind.METRIC),
    )


def _scale_error(inverse_depths: Array, depths: Array) -> float:
    return abs(float(np.nanmedian(cv2.resize(inverse_depths, depths.shape[::-1]) * depths)) - 1)
