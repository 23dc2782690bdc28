"""When a frame should become a keyframe."""

from simsync_ros.frontend.images.local_map import LocalMap
from simsync_ros.frontend.images.placing import Placed

_WEAK_SHARE, _WEAK_NOVELTY = 0.35, 0.3  # with fewer inliers, so little novelty is enough
_URGENT_NOVELTY = 1.8  # beyond this a keyframe is made however busy the builder is
_FIRST_LINK_S = 0.99  # a lone keyframe then gets a partner, so that a still camera has a map too


def wants_keyframe(local_map: LocalMap, placed: Placed, busy: bool) -> bool:
    """With `busy`, only if it cannot wait."""
    assert placed.found is not None
    reference = placed.reference
    if reference.id == local_map.next_id - 1 and reference.loses_scale(placed.found):
        return True
    _, novelty = local_map.nearest(placed.map_from_camera, reference)
    if busy:
        return novelty > _URGENT_NOVELTY
    age_s = (placed.image.frame.stamp_ns - reference.stamp_ns) / 1e9
    if novelty > 1 or (local_map.keyframes == 1 and age_s >= _FIRST_LINK_S):
        return True
    return placed.found.share < _WEAK_SHARE and novelty > _WEAK_NOVELTY
