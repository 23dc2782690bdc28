"""How firmly the matches hold a map: what could move without their objecting."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.geometry.rotations import hat
from simsync_ros.mapping.quality.stabilisation import is_stabilised, matched_part
from simsync_ros.mapping.refine.bundle import FACTORS, Bundle, Term
from simsync_ros.mapping.refine.factors.depth_prior import DepthPrior
from simsync_ros.mapping.refine.factors.factor import Views
from simsync_ros.mapping.refine.factors.motion import MotionFactor
from simsync_ros.mapping.result import LensFit
from simsync_ros.mapping.state.graph import Graph
from simsync_ros.mapping.state.memo import of_neighbourhood
from simsync_ros.mapping.state.shelf import Arrays
from simsync_ros.mapping.state.vertex import Vertex
from simsync_ros.vision.calibration import RADIAL, ZOOM, is_estimated, prior_deviations

_PROBES = 12
_LENS = [ZOOM, RADIAL]
_PREDICTED_DEPTH_WEIGHT = 0.1
_LENS_INFLATION = 4.0  # real errors of a lens over the nominal ones
_STABILISED_FOCAL = 0.25  # deviation; a stabiliser's shifts bias it, however many matches agree
_WIDE_LENS_PRIOR = 0.3, 0.1  # prior deviations of zoom and distortion when they are questioned


@dataclass(frozen=True, eq=False)
class Stiffness:
    """What a map's normal equations leave open."""

    sway: float  # RMS of the positions after Sim(3) alignment, under the matches' nominal noise
    weakest: int  # the map gives most between this keyframe and the next
    lens: LensFit | None  # if there is one camera
    is_stabilised: bool = False  # looked for only where the camera is estimated


class _PredictedDepthPrior(DepthPrior):
    """A network errs over a whole image at once, so its hundreds of values count as a few."""

    def rows(self, views: Views, inverse_depths: Array) -> Array:
        return super().rows(views, inverse_depths) * _PREDICTED_DEPTH_WEIGHT


def _term(graph: Graph, bundle: Bundle, row: int, vertex: Vertex, *facts: int) -> Term:
    """A vertex's part of the normal equations, worked out again only near a change."""

    def work() -> tuple[Array, Arrays]:
        cost, hessian, gradient = bundle.term(row)
        return np.array(cost), (hessian[_lower(len(gradient))], gradient)

    entry = of_neighbourhood(graph, vertex, "term", work, hash(vertex.prior_weight), *facts)
    packed, gradient = entry.page.get()
    hessian, lower = np.empty((len(gradient),) * 2), _lower(len(gradient))
    hessian[lower] = hessian.T[lower] = packed
    return float(entry.summary), hessian, gradient


@cache
def _lower(size: int) -> Array:
    return np.tri(size, dtype=bool)


def stiffness(
    graph: Graph,
    vertices: Sequence[Vertex],
    motions: Sequence[MotionFactor] = (),
) -> Stiffness | None:
    """Probe a segment's normal equations. None if they leave something wholly open."""
    one_camera = all(vertex.camera == vertices[0].camera for vertex in vertices)
    predicted = not vertices[0].noise.fixed_scale
    kinds = [_PredictedDepthPrior if predicted and kind is DepthPrior else kind for kind in FACTORS]
    used = vertices[0].calibration
    priors = prior_deviations(0, *_WIDE_LENS_PRIOR, is_estimated(used)) * one_camera
    bundle = Bundle(graph, vertices, [vertices[0].id], priors, kinds, motions)
    system = bundle.system(
        _term(graph, bundle, row, vertex, predicted, len(priors))
        for row, vertex in enumerate(vertices)
    )
    poses = [vertex.map_from_camera for vertex in vertices]
    positions = np.array([pose.translation for pose in poses])
    rotations = np.array([pose.rotation for pose in poses])

    # Hutchinson's estimate of the positions' variance, with forces that no similarity absorbs
    forces = np.random.default_rng(0).standard_normal((positions.size, _PROBES))
    centred = positions - positions.mean(axis=0)
    gauge = np.concatenate(
        [np.tile(np.eye(3), (len(poses), 1, 1)), hat(centred), centred[..., None]], 2
    )
    gauge = gauge.reshape(-1, 7)
    forces = (forces - gauge @ np.linalg.lstsq(gauge, forces, rcond=None)[0]).reshape(
        -1, 3, _PROBES
    )
    loads = np.zeros((_PROBES + 3, *system.gradient.shape))
    loads[:_PROBES, : len(poses), :3] = (rotations.transpose(0, 2, 1) @ forces).transpose(2, 0, 1)
    loads[-1] = -system.gradient
    loads[[-3, -2], -1, _LENS] = 1
    moves = system.solve(loads, 1e-10, 1e-12)
    if moves is None:
        return None

    variance = (loads * moves)[:_PROBES].sum() / (_PROBES * len(poses))
    moved = rotations @ moves[:_PROBES, : len(poses), :3].transpose(1, 2, 0)
    bends = np.linalg.norm(np.diff(moved, 2, axis=0), axis=(1, 2))
    weakest = int(bends.argmax()) + 1 if len(bends) else 0
    fit, stabilised = None, False
    if one_camera:
        zoom, radial = vertices[0].calibration[_LENS] + moves[-1, -1, _LENS]
        deviations = _LENS_INFLATION * np.sqrt(np.abs(moves[[-3, -2], -1, _LENS]))
        zoom = max(1 + zoom, 0.1)
        stabilised = is_estimated(used) and is_stabilised(graph, vertices, priors)
        focal_deviation = max(deviations[0] / zoom, _STABILISED_FOCAL * stabilised)
        fit = LensFit(1 / zoom, focal_deviation, radial / zoom, deviations[1] / zoom, used)
    return Stiffness(float(np.sqrt(abs(variance))), weakest, fit, stabilised)


def lenses(graph: Graph, vertices: Sequence[Vertex]) -> Iterator[tuple[list[Vertex], LensFit]]:
    """In a map from several cameras, each one's lens, from its own largest piece of the map."""
    for camera in dict.fromkeys(vertex.camera for vertex in vertices):
        own = [vertex for vertex in vertices if vertex.camera == camera]
        part = matched_part(graph, own)
        largest = max(part.segments(), key=len)
        if len(largest) > 2 and (held := stiffness(part, largest)) and held.lens:
            yield own, held.lens
