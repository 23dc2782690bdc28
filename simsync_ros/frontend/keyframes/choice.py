"""When a frame should become a keyframe, and when a keyframe needs the depth network."""

import math

from simsync_ros.frontend.images.evidence import in_view
from simsync_ros.frontend.images.local_map import LocalMap
from simsync_ros.frontend.images.placing import Placed
from simsync_ros.frontend.images.references import Reference
from simsync_ros.vision.records import DepthLoan

_WEAK_SHARE, _WEAK_NOVELTY = 0.35, 0.3  # with fewer inliers, so little novelty is enough
_URGENT_NOVELTY = 1.8  # beyond this a keyframe is made however busy the builder is
_BUSY_VIEW, _MOSTLY_HIDDEN = 0.1, 0.65  # shares of the image
_FEW_LEFT = 75  # inliers
_LONGEST_WAIT_S = 3.0  # of a lone keyframe, for a partner with a clear view
_FIRST_LINK_S = 0.99  # a lone keyframe then gets a partner, so that a still camera has a map too
_FIRST_BASELINE = 0.02  # median depths
_FIRST_PREDICTED = 6  # keyframes of a segment, whose shape rests on the network
_LOAN_S, _LOAN_REACH = 1.5, 0.5  # the second in median depths
_TRIANGULATED_SHARE, _LENT_SHARE = 0.5, 0.75  # of a keyframe's points


def can_wait(local_map: LocalMap, placed: Placed, hidden: float) -> bool:
    """Whether a keyframe should wait for a clearer view, if something moves in a share of it."""
    if hidden < _BUSY_VIEW or _lone_for_long(local_map, placed, _LONGEST_WAIT_S):
        return False
    if placed.found and placed.found.inliers < _FEW_LEFT and hidden < _MOSTLY_HIDDEN:
        return False  # the part that is clear shows what no keyframe has
    _, novelty = local_map.nearest(placed.map_from_camera, placed.reference)
    return novelty < 1 + hidden / 2


def wants_keyframe(local_map: LocalMap, placed: Placed, busy: bool) -> bool:
    """With `busy`, only if it cannot wait."""
    assert placed.found is not None
    reference = placed.reference
    if reference.id == local_map.next_id - 1 and reference.loses_scale(placed.found):
        return True
    _, novelty = local_map.nearest(placed.map_from_camera, reference)
    if local_map.keyframes == 1 and reference.landmarks.guessed:
        step = math.hypot(*placed.found.fit.target_from_host.translation)
        if step > _FIRST_BASELINE * reference.landmarks.median_depth:
            return True  # on guessed depths, a longer step would be taken in part for a turn
    if busy:
        return novelty > _URGENT_NOVELTY
    if reference.hidden > _BUSY_VIEW and placed.found.inliers < _FEW_LEFT:
        # What moves now covers what was clear, and the next keyframe must still share some of it.
        return placed.found.inliers < len(reference.landmarks.pixels) * 2 / 3 or novelty > 1
    if novelty > 1 or _lone_for_long(local_map, placed, _FIRST_LINK_S):
        return True
    return placed.found.share < _WEAK_SHARE and novelty > _WEAK_NOVELTY


def depth_loan(local_map: LocalMap, lender_id: int, new: Reference) -> DepthLoan | None:
    """None where parallax is weak, a surface is new, or something moves."""
    lender = local_map.references.get(lender_id)
    if lender is None or local_map.keyframes <= _FIRST_PREDICTED or lender.hidden or new.hidden:
        return None
    theirs, ours = lender.landmarks, new.landmarks
    lender_from_new = lender.map_from_camera.inverse() @ new.map_from_camera
    if (
        new.stamp_ns - lender.stamp_ns > 1e9 * _LOAN_S
        or math.hypot(*lender_from_new.translation) > _LOAN_REACH * theirs.median_depth
        or min(theirs.known.mean(), ours.known.mean()) < _TRIANGULATED_SHARE
        or in_view(ours, lender_from_new).mean() < _LENT_SHARE
    ):
        return None
    pixels, inverse_depths = theirs.pixels[theirs.known], theirs.inverse_depths[theirs.known]
    return DepthLoan(lender.id, lender_from_new.inverse(), pixels, inverse_depths)


def _lone_for_long(local_map: LocalMap, placed: Placed, seconds: float) -> bool:
    return local_map.keyframes == 1 and placed.since_keyframe_s >= seconds
