"""The metre by an adapted model, from the keyframes in which it has recognised its site."""

from collections.abc import Sequence

import numpy as np

from simsync_ros.mapping.fusion.votes import Vote
from simsync_ros.mapping.state.vertex import Vertex
from simsync_ros.vision.calibration import ZOOM
from simsync_ros.vision.records import DepthKind

SITE = "the adapted model's site"
LENT_DEVIATION = 0.02  # a map whose scale is known less well gives a model no metres
_FEWEST = 3  # keyframes
_LEAST_ON_SITE = 0.4  # of the keyframes; beyond the site, one camera's scale drifts unchecked
_SAME_SCALE, _LEAST_AGREEING = 0.06, 0.75


def site_vote(vertices: Sequence[Vertex]) -> tuple[Vote | None, str]:
    """The metres in the vertices' unit, or else why not. Neither without such a model."""
    kinds = [vertex.keyframe.depth_kind for vertex in vertices]
    count, elsewhere = kinds.count(DepthKind.ON_SITE), kinds.count(DepthKind.OFF_SITE)
    if not count + elsewhere:
        return None, ""
    if count < max(_FEWEST, _LEAST_ON_SITE * (count + elsewhere)):
        return None, (
            f"the adapted model recognises its site in {count} of {count + elsewhere} keyframes, "
            "too few to know the scale"
        )
    logs = np.array([_log_scale(v) for v in vertices if v.keyframe.depth_kind is DepthKind.ON_SITE])
    agreeing = logs[np.abs(logs - np.median(logs)) < _SAME_SCALE]
    if len(agreeing) < max(_FEWEST, _LEAST_AGREEING * count):
        return None, (
            f"of the {count} keyframes that look like the adapted model's site, only "
            f"{len(agreeing)} agree on the scale"
        )
    deviation = np.hypot(LENT_DEVIATION, agreeing.std() / np.sqrt(len(agreeing)))
    return Vote(SITE, float(agreeing.mean()), float(deviation)), ""


def _log_scale(vertex: Vertex) -> float:
    """The landmarks were located with the given focal length, and their depths grow with it."""
    ratio = np.median(vertex.inverse_depths / vertex.priors) / (1 + vertex.calibration[ZOOM])
    return float(np.log(max(ratio, 1e-12)))
