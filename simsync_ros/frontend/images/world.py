"""An image's pose against the world, where a keyframe's points do not all move as one."""

from dataclasses import replace

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.frontend.images.evidence import displaced, in_view
from simsync_ros.frontend.images.references import Reference
from simsync_ros.geometry import Sim3
from simsync_ros.vision.noise import INLIER_CHI2
from simsync_ros.vision.tracking.images import Image
from simsync_ros.vision.tracking.pose import fit_pose, robust_cost, triangulate
from simsync_ros.vision.tracking.search import FEWEST_INLIERS, Found, polish, search
from simsync_ros.vision.tracking.views import Landmarks

CONFIDENT_SHARE = 0.6  # of the points in view; with fewer, other guesses get their turn
CLEARLY = 1.5  # times the claim of the motion that has been followed so far
NEAR = 0.03  # median depths, between a pose and its prediction
_UNRIVALLED_SHARE = 0.8
_BACKGROUND = 0.85  # share of all say, in at most half of the points
_CROWDED = 0.05  # share of the points
_STRAIN_CHI2, _STRAIN_SHARE = (
    20.0,
    0.25,
)  # by which the other points may worsen the background's fit


def search_world(reference: Reference, image: Image, guess: Sim3) -> Found:
    """Search from a guess. If the points that disagree have the better claim, follow those."""
    landmarks, evidence = reference.landmarks, reference.evidence
    found = _search(reference, image, guess, evidence.current)
    if found.share <= _UNRIVALLED_SHARE or not evidence.ages_s.any():
        found = _by_background(reference, found, guess)
    if found.share > _UNRIVALLED_SHARE or found.inliers < FEWEST_INLIERS:
        return found
    agreeing = _agreeing(landmarks, found)
    others = in_view(landmarks, guess) & ~agreeing
    others &= displaced(landmarks, guess, image.depth_image) == 0
    own, theirs = evidence.standings(landmarks, agreeing, others)
    if theirs <= own:
        return found
    rival = _by_background(reference, _search(reference, image, guess, others), guess)
    following = _agreeing(landmarks, rival)
    if (following & ~agreeing).sum() < 2 * FEWEST_INLIERS:
        return found
    own, theirs = evidence.standings(landmarks, agreeing & ~following, following & ~agreeing)
    return rival if theirs > CLEARLY * own else found


def _search(reference: Reference, image: Image, guess: Sim3, leading: Array) -> Found:
    landmarks, pyramid = reference.landmarks, reference.pyramid
    found = search(landmarks, pyramid, image.picture, guess, leading)
    if found.inliers >= FEWEST_INLIERS / 2 and found.share < CONFIDENT_SHARE:
        return polish(landmarks, pyramid, image.picture, found.fit.target_from_host)
    return found


def _agreeing(landmarks: Landmarks, found: Found) -> Array:
    agreeing = np.zeros(len(landmarks.pixels), bool)
    agreeing[found.fit.sightings.indices] = True
    return agreeing


def kept_share(reference: Reference, image: Image, found: Found) -> float:
    """Of the points that were found lately and that nothing hides now, the share that agree.

    Unlike the share of all points, it stays high while people cover most of the view.
    """
    if not replace(found, share=1.0).convincing:
        return 0.0
    landmarks, pose = reference.landmarks, found.fit.target_from_host
    due = reference.evidence.current & in_view(landmarks, pose)
    due &= displaced(landmarks, pose, image.depth_image) == 0
    kept = np.count_nonzero(due[found.fit.sightings.indices])
    return kept / due.sum() if kept >= FEWEST_INLIERS else 0.0


def crowded(reference: Reference) -> bool:
    """Whether the keyframe's depth image holds so much that moves that it cannot be aligned."""
    return reference.evidence.gone > _CROWDED


def learn(reference: Reference, image: Image, found: Found, seconds: float) -> None:
    """Add an aligned frame, so long after the keyframe, to the evidence on its points."""
    landmarks, evidence, pose = reference.landmarks, reference.evidence, found.fit.target_from_host
    evidence.note(in_view(landmarks, pose), found.fit.sightings.indices, seconds)
    evidence.gone = evidence.covered = 0.0
    if image.depth_image and found.share < CONFIDENT_SHARE:
        sides = displaced(landmarks, pose, image.depth_image)
        evidence.gone, evidence.covered = float(np.mean(sides > 0)), float(np.mean(sides < 0))


def _by_background(reference: Reference, found: Found, guess: Sim3) -> Found:
    """The fit without the points that pull it away from the older and farther ones.

    A near thing that moves and a far wall fit one pose almost well: that of a camera which circles
    the wall. The wall alone then fits another pose far better.
    """
    landmarks, offered, camera = reference.landmarks, found.offered, reference.landmarks.camera
    if offered is None or found.inliers < 2 * FEWEST_INLIERS:
        return found
    claims = reference.evidence.says(landmarks)
    ranked = np.sort(claims[found.fit.sightings.indices])[::-1]
    enough = int(np.searchsorted(ranked.cumsum(), _BACKGROUND * ranked.sum()))
    least = ranked[max(min(enough, len(ranked) // 2), FEWEST_INLIERS)]
    background, pose = offered.subset(claims[offered.indices] >= least), found.fit.target_from_host
    alone = fit_pose(landmarks, background, camera, pose, hold=False)
    strain = robust_cost(triangulate(landmarks, background, camera, pose)[2]) - alone.cost
    if not strain > max(_STRAIN_CHI2, _STRAIN_SHARE * alone.cost):
        return found
    before, after = (
        np.linalg.norm((each @ guess.inverse()).translation)
        for each in (pose, alone.target_from_host)
    )
    if after > before + NEAR * landmarks.median_depth:
        return found  # a few far points alone can put the camera anywhere
    pose = alone.target_from_host
    agreeing = offered.subset(triangulate(landmarks, offered, camera, pose)[2] < INLIER_CHI2)
    fit = fit_pose(landmarks, agreeing, camera, pose, hold=False)
    if len(fit.sightings) < FEWEST_INLIERS:
        return found
    return Found(fit, found.share * len(fit.sightings) / found.inliers, agreeing)
