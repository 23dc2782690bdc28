"""How far a network's depths are trusted where the camera only turns.

Refinement keeps them loose, so that parallax can overrule them. With little parallax, loose depths
instead absorb what the model lacks, such as a rolling shutter's shear or an error of the lens, and
take the camera's steps with them. There they are held, unless the matches contradict them.
"""

import numpy as np

from simsync_ros.geometry.rotations import rotation_angle
from simsync_ros.mapping.refine.factors.factor import match_links
from simsync_ros.mapping.state.graph import Graph
from simsync_ros.mapping.state.turns import give_way
from simsync_ros.mapping.state.vertex import Vertex, relative_pose

FIRM, HELD = 0.05, 0.1  # deviations of an inverse depth, as shares of it
_SHORT_BASELINE = 0.1  # median depths
_NEAR_SHARE, _DEPTH_RANGE = 0.1, 2.0
_AHEAD = 0.7  # cosine between a step and the optical axis
_CONTRADICTED = 0.15  # the median error of held depths, as a share


def only_turned(graph: Graph, vertex: Vertex) -> bool:
    """Whether a linked vertex has predicted depths, and most of its edges are short.

    So are those of a drive round a bend before far scenery, but they point ahead.
    """
    give_way()
    if vertex.noise.fixed_scale:
        return False
    pose = vertex.map_from_camera
    others = [graph.vertices[k].map_from_camera.translation for k in graph.adjacent[vertex.id]]
    steps = (others - pose.translation) @ pose.rotation
    baselines = np.linalg.norm(steps, axis=1)
    if np.median(baselines) > _SHORT_BASELINE * _scene_depth(vertex):
        return False
    return bool(np.median(np.abs(steps[:, 2]) - _AHEAD * baselines) <= 0) or _pivots(graph, vertex)


def hold(vertex: Vertex, deviation: float) -> None:
    """Narrow a vertex's depth prior to a deviation."""
    vertex.prior_weight = vertex.noise.point / deviation


def weigh_prior(graph: Graph, vertex: Vertex) -> None:
    """Hold a new vertex's depths if it only turned, and let them go when that no longer fits."""
    if not vertex.revision and only_turned(graph, vertex) and _pivots(graph, vertex):
        hold(vertex, HELD)
    elif vertex.prior_weight == 1:
        return
    elif not only_turned(graph, vertex) or _contradicted(graph, vertex):
        vertex.prior_weight = 1.0


def _scene_depth(vertex: Vertex) -> float:
    """The median, unless some points are far nearer. Those show a step that the rest hide."""
    nearest = 1 / float(np.quantile(vertex.inverse_depths, 1 - _NEAR_SHARE))
    return min(vertex.median_depth, _DEPTH_RANGE * nearest)


def _pivots(graph: Graph, vertex: Vertex) -> bool:
    """Whether the turn's centre is near the camera. A drive's first edges may be short too."""
    step = relative_pose(vertex, graph.neighbours(vertex.id, 1)[0])
    reach = _SHORT_BASELINE * rotation_angle(step.rotation) * _scene_depth(vertex)
    return bool(np.linalg.norm(step.translation) < reach)


def _contradicted(graph: Graph, vertex: Vertex) -> bool:
    """Whether the matches have pulled a vertex's depths far from the network's."""
    rows = np.unique(match_links(vertex, list(graph.adjacent[vertex.id].values()))[:, 0])
    errors = np.abs(vertex.own_inverse_depths - vertex.priors)
    errors /= np.maximum(vertex.priors, np.median(vertex.priors))
    return bool(len(rows) and np.median(errors[rows]) > _CONTRADICTED)
