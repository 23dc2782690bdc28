"""How firmly the matches hold a map: what could move without their objecting."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from simsync_ros.arrays import Array
from simsync_ros.geometry.rotations import hat
from simsync_ros.mapping.refine.bundle import FACTORS, normal_equations
from simsync_ros.mapping.refine.factors.depth_prior import DepthPrior
from simsync_ros.mapping.refine.factors.factor import Views
from simsync_ros.mapping.refine.factors.motion import MotionFactor
from simsync_ros.mapping.result import LensFit
from simsync_ros.mapping.state.calibration import RADIAL, ZOOM
from simsync_ros.mapping.state.graph import Graph
from simsync_ros.mapping.state.vertex import Vertex
from simsync_ros.sync.sparse.cholesky import solve_spd

_PROBES = 12
_HEARSAY = 0.1
_LENS_INFLATION = 4.0  # real errors of a lens over the nominal ones
_OPEN_MIND = np.array([0, 0.3, 0.1])  # the calibration's prior deviations when it is questioned


@dataclass(frozen=True, eq=False)
class Stiffness:
    """What a map's normal equations leave open."""

    sway: float  # RMS of the positions after Sim(3) alignment, under the matches' nominal noise
    weakest: int  # the map gives most between this keyframe and the next
    lens: LensFit | None  # if there is one camera


class _Hearsay(DepthPrior):
    """A network errs over a whole image at once, so its hundreds of values count as a few."""

    def rows(self, views: Views, inverse_depths: Array) -> Array:
        return super().rows(views, inverse_depths) * _HEARSAY


def stiffness(
    graph: Graph, vertices: Sequence[Vertex], motions: Sequence[MotionFactor] = ()
) -> Stiffness | None:
    """Probe a segment's normal equations. None if they leave something wholly open."""
    one_camera = all(vertex.camera == vertices[0].camera for vertex in vertices)
    predicted = not vertices[0].noise.fixed_scale
    kinds = [_Hearsay if predicted and kind is DepthPrior else kind for kind in FACTORS]
    hessian, gradient, columns = normal_equations(
        graph, vertices, _OPEN_MIND * one_camera, kinds, motions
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
    shifts, lens = columns[1 : len(poses), :3], columns[-1, [ZOOM, RADIAL]]
    loads = np.zeros((len(gradient), _PROBES + 3))
    loads[shifts, :_PROBES] = (rotations.transpose(0, 2, 1) @ forces)[1:]
    loads[:, -1] = -gradient
    loads[lens, [-3, -2]] = one_camera
    damping = scipy.sparse.diags(1e-10 * np.abs(hessian.diagonal()) + 1e-12)
    moves = solve_spd(scipy.sparse.csc_matrix(hessian) + damping, loads)
    if moves is None:
        return None

    variance = (loads * moves)[:, :_PROBES].sum() / (_PROBES * len(poses))
    moved = np.vstack([np.zeros((1, 3, _PROBES)), rotations[1:] @ moves[shifts, :_PROBES]])
    bends = np.linalg.norm(np.diff(moved, 2, axis=0), axis=(1, 2))
    weakest = int(bends.argmax()) + 1 if len(bends) else 0
    fit = None
    if one_camera:
        zoom, radial = vertices[0].calibration[[ZOOM, RADIAL]] + moves[lens, -1]
        deviations = _LENS_INFLATION * np.sqrt(np.abs(moves[lens, [-3, -2]]))
        zoom = max(1 + zoom, 0.1)
        fit = LensFit(1 / zoom, deviations[0] / zoom, radial / zoom, deviations[1] / zoom)
    return Stiffness(float(np.sqrt(abs(variance))), weakest, fit)


def lenses(graph: Graph, vertices: Sequence[Vertex]) -> Iterator[tuple[list[Vertex], LensFit]]:
    """In a map from several cameras, each one's lens, from its own largest piece of the map."""
    for camera in dict.fromkeys(vertex.camera for vertex in vertices):
        own, part = [vertex for vertex in vertices if vertex.camera == camera], Graph()
        for vertex in own:
            part.add_vertex(vertex)
        for edge in graph.edges(own):
            if not edge.bridge:
                part.add_edge(edge)
        largest = max(part.segments(), key=len)
        if len(largest) > 2 and (held := stiffness(part, largest)) and held.lens:
            yield own, held.lens
