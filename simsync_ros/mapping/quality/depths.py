"""The depth source, held against the map."""

from collections.abc import Sequence

import numpy as np

from simsync_ros.mapping.state.graph import Edge
from simsync_ros.mapping.state.turns import give_way
from simsync_ros.mapping.state.vertex import Vertex, relative_pose

_SAME_DEPTH = 0.08
_DISPARITY_SIGMAS = 3.0
_FEWEST_POINTS = 30


def depth_agreement(old: Vertex, new: Vertex, edge: Edge) -> float:
    """The share of an edge's points that both sensors' images put at one place; 1 if few tell."""
    errors = []
    for host, target in ((old, new), (new, old)):
        matches = edge.hosted_by(host.id)
        rows = matches.sightings.indices
        points = (
            host.camera.rays(host.keyframe.points[rows]) / host.keyframe.inverse_depths[rows, None]
        )
        depths = relative_pose(target, host).apply(points)[:, 2]
        allowed = np.full(len(rows), _SAME_DEPTH)
        if (seen := host.keyframe.disparities) is not None:
            # A disparity's error is in pixels, so its share of the depth grows with distance.
            allowed = np.hypot(allowed, _DISPARITY_SIGMAS * seen.deviations[rows] * depths)
        errors.append((depths * matches.target_priors - 1) / allowed)
    known = np.concatenate(errors)
    known = known[np.isfinite(known)]
    return float(np.mean(np.abs(known) < 1)) if len(known) >= _FEWEST_POINTS else 1.0


def depth_order(vertices: Sequence[Vertex]) -> float:
    """The usual rank correlation of a network's depths with triangulated ones; 1 if none tell."""
    correlations = []
    for vertex in vertices:
        give_way()
        sure = vertex.triangulated
        if sure.sum() >= _FEWEST_POINTS and np.ptp(vertex.priors[sure]) > 0:
            both = np.array([vertex.priors[sure], vertex.inverse_depths[sure]])
            correlations.append(np.asarray(np.corrcoef(both.argsort().argsort()))[0, 1])
    return float(np.median(correlations)) if correlations else 1.0
