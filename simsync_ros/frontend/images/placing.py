"""An image's pose against the best of several guesses, and what is recorded of it."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.frontend.images.references import (
    COVERED,
    Reference,
    contradicted,
    with_depth,
)
from simsync_ros.frontend.images.world import (
    CLEARLY,
    CONFIDENT_SHARE,
    NEAR,
    crowded,
    kept_share,
    search_world,
)
from simsync_ros.geometry import Sim3
from simsync_ros.vision.records import (
    TrackedFrame,
)
from simsync_ros.vision.tracking.images import Image
from simsync_ros.vision.tracking.search import (
    Found,
    search_blurred,
)

_FAIR_SHARE = 0.4
_KEPT_SHARE, _SURE_KEPT, _ENOUGH = 0.2, 0.8, 50  # shares of the points found lately; inliers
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

    @property
    def since_keyframe_s(self) -> float:
        """The time from the reference to this frame."""
        return (self.image.frame.stamp_ns - self.reference.stamp_ns) / 1e9


def place_best(
    image: Image, guesses: Iterable[Guess], costly: Iterable[Guess], misses: int
) -> Placed | None:
    """The best result over ever costlier guesses, stopping at the first convincing one.

    The `costly` ones take the time of several frames, and are left out after a fair result.
    """
    best: Placed | None = None
    most, share, best_say, tried = 0, 0.0, 0.0, []

    def needed() -> Iterator[tuple[Guess, bool]]:
        yield from ((guess, True) for guess in guesses)
        if most <= _PLENTY or share < _FAIR_SHARE:
            yield from ((guess, False) for guess in costly)

    for (reference, guess), predicted in needed():
        tried.append((reference, guess))
        found = search_world(reference, image, guess)
        steady = predicted and _near(place(image, reference, found), tried[0], misses)
        kept = kept_share(reference, image, found) if steady else 0.0
        if not crowded(reference) and not (reference.hidden and kept >= _KEPT_SHARE):
            found = with_depth(reference, image, found)
        stands = kept >= _KEPT_SHARE or _stands_alone(reference, image, found)
        # Two guesses that end in the same result leave little for a third to find.
        confirmed = best is not None and abs(found.inliers - most) < _SAME_RESULT * most
        say = reference.evidence.says(reference.landmarks)[found.fit.sightings.indices].sum()
        if stands and say > best_say:
            best = place(image, reference, found)
            best_say = say * (CLEARLY if kept >= _KEPT_SHARE else 1)
            most, share = found.inliers, found.share
        sure = found.share >= CONFIDENT_SHARE or (kept >= _SURE_KEPT and found.inliers > _ENOUGH)
        if best and ((stands and sure) or (confirmed and most > _PLENTY)):
            break
    return best or _place_blurred(image, tried)


def _near(placed: Placed, guess: Guess, misses: int) -> bool:
    """Whether a pose is about where a guess has it, after so many frames without one."""
    reference, camera_from_reference = guess
    offset = camera_from_reference @ reference.map_from_camera.inverse() @ placed.map_from_camera
    reach = NEAR * np.sqrt(1 + misses) * reference.landmarks.median_depth
    return bool(np.linalg.norm(offset.translation) < reach)


def _stands_alone(reference: Reference, image: Image, found: Found) -> bool:
    """Whether a pose is convincing whatever the frames before it showed."""
    if reference.evidence.covered > COVERED:
        found = replace(found, by_depth=False)  # the depth images show mostly what covers the view
    return found.convincing and not contradicted(reference, image, found)


def place(image: Image, reference: Reference, found: Found) -> Placed:
    """The image at the pose that was found against the reference."""
    pose = reference.map_from_camera @ found.fit.target_from_host.inverse()
    return Placed(image, reference, pose.orthonormal(), found)


def _place_blurred(image: Image, guesses: list[Guess]) -> Placed | None:
    """The last resort. Large patches agree by chance more easily, so more of them have to."""
    for reference, guess in guesses:
        found = search_blurred(reference.landmarks, reference.pyramid, image.picture, guess)
        found = with_depth(reference, image, found)
        many = found.share >= CONFIDENT_SHARE and found.inliers > _PLENTY
        if many and _stands_alone(reference, image, found):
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
