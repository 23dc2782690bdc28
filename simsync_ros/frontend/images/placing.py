"""An image's pose against the best of several guesses, and what is recorded of it."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.frontend.images.references import (
    Reference,
    with_depth,
)
from simsync_ros.geometry import Sim3
from simsync_ros.vision.records import (
    TrackedFrame,
)
from simsync_ros.vision.tracking.images import Image
from simsync_ros.vision.tracking.search import (
    FEWEST_INLIERS,
    Found,
    polish,
    search,
    search_blurred,
)

_CONFIDENT_SHARE = 0.6  # of the points in view; with fewer, other guesses get their turn
_FAIR_SHARE = 0.4
_SAME_RESULT, _PLENTY = 0.1, 80  # share of the inliers, and their count
_RECORDED_SIGHTINGS = 250

Guess = tuple[Reference, Sim3]  # a keyframe, and the camera's `target_from_host`


@dataclass(frozen=True, eq=False)
class Placed:
    """A frame with its pose. `found` is None when the frame is the reference itself."""

    image: Image
    reference: Reference
    map_from_camera: Sim3
    found: Found | None
    pace: Array = field(default_factory=lambda: np.zeros(6))  # in depths and radians a second


def place_best(image: Image, guesses: Iterable[Guess], costly: Iterable[Guess]) -> Placed | None:
    """The best result over ever costlier guesses, stopping at the first convincing one.

    The `costly` ones take the time of several frames, and are left out after a fair result.
    """
    best: Placed | None = None
    most, share, tried = 0, 0.0, []

    def needed() -> Iterator[Guess]:
        yield from guesses
        if most <= _PLENTY or share < _FAIR_SHARE:
            yield from costly

    for reference, guess in needed():
        tried.append((reference, guess))
        found = search(reference.landmarks, reference.pyramid, image.picture, guess)
        if found.inliers >= FEWEST_INLIERS / 2 and found.share < _CONFIDENT_SHARE:
            guess = found.fit.target_from_host
            found = polish(reference.landmarks, reference.pyramid, image.picture, guess)
        found = with_depth(reference, image, found)
        # Two guesses that end in the same result leave little for a third to find.
        confirmed = best is not None and abs(found.inliers - most) < _SAME_RESULT * most
        if found.convincing and found.inliers > most:
            best, most, share = place(image, reference, found), found.inliers, found.share
        if best and (found.share >= _CONFIDENT_SHARE or (confirmed and most > _PLENTY)):
            break
    return best or _place_blurred(image, tried)


def place(image: Image, reference: Reference, found: Found) -> Placed:
    """The image at the pose that was found against the reference."""
    pose = reference.map_from_camera @ found.fit.target_from_host.inverse()
    return Placed(image, reference, pose.orthonormal(), found)


def _place_blurred(image: Image, guesses: list[Guess]) -> Placed | None:
    """The last resort. Large patches agree by chance more easily, so more of them have to."""
    for reference, guess in guesses:
        found = search_blurred(reference.landmarks, reference.pyramid, image.picture, guess)
        found = with_depth(reference, image, found)
        if found.convincing and found.share >= _CONFIDENT_SHARE and found.inliers > _PLENTY:
            return place(image, reference, found)
    return None


def relative(reference: Reference, map_from_camera: Sim3) -> Sim3:
    """`reference_from_camera` with the reference's median depth as the unit of length."""
    pose = reference.map_from_camera.inverse() @ map_from_camera
    return replace(pose, translation=pose.translation / reference.landmarks.median_depth)


def record(placed: Placed) -> TrackedFrame:
    """The frame as the mapper gets it."""
    sightings = (placed.found or Found.itself(placed.reference.landmarks)).fit.sightings
    count = (
        min(len(sightings), _RECORDED_SIGHTINGS)
        if placed.found and not placed.found.by_depth
        else 0
    )
    kept = sightings.subset(np.linspace(0, len(sightings) - 1, count).astype(int))
    return TrackedFrame(
        placed.image.frame.stamp_ns,
        placed.reference.id,
        relative(placed.reference, placed.map_from_camera),
        kept.indices.astype(np.uint16),
        kept.pixels.astype(np.float32),
        kept.whitening.astype(np.float16),
    )
