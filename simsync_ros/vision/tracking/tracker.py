"""The pose of every frame, and the choice of keyframes."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import cv2
import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.config import Config
from simsync_ros.geometry import Camera, Sim3
from simsync_ros.vision.depth.choice import depth_source
from simsync_ros.vision.features.corners import choose_points
from simsync_ros.vision.features.descriptors import make_extractor
from simsync_ros.vision.features.matching import locate
from simsync_ros.vision.records import (
    NO_KEYFRAME,
    Correction,
    Frame,
    Keyframe,
    KeyframeCandidate,
    TrackedFrame,
    Tracking,
    TrackingState,
)
from simsync_ros.vision.sensors import Rig
from simsync_ros.vision.tracking.images import Image, Preprocessor
from simsync_ros.vision.tracking.references import (
    Origin,
    Reference,
    borrowed_landmarks,
    flat_landmarks,
    measured_landmarks,
    with_depth,
)
from simsync_ros.vision.tracking.search import (
    FEWEST_INLIERS,
    Found,
    carry_by_flow,
    polish,
    reconsider,
    search,
    search_blurred,
    step_covariance,
)
from simsync_ros.vision.tracking.views import novelty

_MOST_REFERENCES = 40
_CONFIDENT_SHARE = 0.6  # of the points in view; with fewer, other guesses get their turn
_SAME_RESULT, _PLENTY = 0.1, 80  # share of the inliers, and their count
_WEAK_SHARE = 0.35  # with fewer, the view has changed enough for a keyframe
_URGENT_NOVELTY = 1.8  # beyond this a keyframe is made however busy the builder is
_FIRST_LINK_FRAMES = 30  # a lone keyframe gets a partner, so that a still camera has a map too
_PATIENCE_FRAMES = 3  # lost for this long, a new segment starts
_RECALLED_PER_FRAME = 4
_RECORDED_SIGHTINGS = 250
_STILL_PX, _MOST_SKIPPED = 0.5, 9
_STILL_COVARIANCE = 1e-8 * np.eye(6)


@dataclass(frozen=True, eq=False)
class _Placed:
    """A frame with its pose. `found` is None when the frame is the reference itself."""

    image: Image
    reference: Reference
    map_from_camera: Sim3
    found: Found | None


class Tracker:
    """Tracks frames against nearby keyframes. It never waits for a network or for the mapper."""

    def __init__(self, rig: Rig | Camera, config: Config, session: int = 0) -> None:
        rig = rig if isinstance(rig, Rig) else Rig(rig)
        self._config = config
        self._extract = make_extractor(config)
        self._depth = depth_source(config.depth)
        self._preprocessor = Preprocessor(rig, config.tracking.image_size, self._depth)
        self._rectifier = self._preprocessor.rectifier
        self._first_id = self._next_id = session << 32
        self._references: dict[int, Reference] = {}
        self._last: _Placed | None = None
        self._spare: _Placed | None = None  # the segment's latest frame that could be a keyframe
        self._velocity = np.zeros(6)  # in the camera's frame: translation and rotation per second
        self._interval_s = 0.0
        self._odom_from_camera = Sim3()
        self._in_main_segment = session == 0
        self._segment_start = self._next_id
        self._segment_frames = 0
        self._lost_frames = self._skipped = 0
        self._patience = _PATIENCE_FRAMES

    def track(self, frame: Frame, busy: bool = False) -> Tracking:
        """Place one frame. With `busy`, a keyframe is chosen only if it cannot wait."""
        if self._last is not None and self._stands_still(frame, self._last):
            self._skipped += 1
            image = replace(self._last.image, frame=frame)
            return self._report(replace(self._last, image=image), None, _STILL_COVARIANCE)
        self._skipped = 0
        image = self._preprocessor.prepare(frame, self._odom_from_camera.rotation)
        gray = image.gray
        if self._last is None:
            return self._start_segment(image) or Tracking(TrackingState.WAITING, gray=gray)

        placed, candidate = self._follow(image, self._last), None
        if placed is None and self._lost_frames == 0:
            # The last frame is closer than any keyframe.
            candidate = self._promote_last()
            placed = self._follow(image, self._last) if candidate else None
        if placed is None:
            self._lost_frames += 1
            restart = self._lost_frames >= self._patience and not busy and candidate is None
            started = self._start_segment(image) if restart else None
            return started or Tracking(TrackingState.LOST, candidate=candidate, gray=gray)

        covariance = step_covariance(self._last.found, placed.found)
        self._advance(self._last, placed)
        if candidate is None and self._wants_keyframe(placed, busy):
            candidate = self._promote_last()
        return self._report(placed, candidate, covariance)

    def _stands_still(self, frame: Frame, last: _Placed) -> bool:
        """Whether the last pose will do again, which spares a parked robot the search."""
        settled = self._next_id > self._segment_start + 1 and not self._lost_frames
        if not settled or self._skipped >= _MOST_SKIPPED:
            return False
        rates = np.r_[
            self._velocity[:3] / last.reference.landmarks.median_depth, self._velocity[3:]
        ]
        flow_px = np.linalg.norm(rates) * self._interval_s * self._rectifier.camera.fx
        return bool(flow_px < _STILL_PX) and self._preprocessor.unchanged(frame, last.image)

    def partner(self) -> KeyframeCandidate | None:
        """A second keyframe for a segment that has only one, when no more frames may come."""
        spare, last = self._spare, self._last
        if spare is None or spare.found is None or self._next_id != self._segment_start + 1:
            return None
        self._last = _place(spare.image, spare.reference, spare.found)
        candidate = self._promote_last()
        self._last = last
        return candidate

    def _promote_last(self) -> KeyframeCandidate | None:
        """Make the last placed frame a keyframe, unless it is one or is unfit."""
        last = self._last
        if last is None or last.found is None:
            return None
        parent, picture = last.reference, last.image.picture
        if self._depth.covers(last.image.frame) and not self._depth.measures:
            found = reconsider(
                parent.landmarks, parent.pyramid, picture, last.found, self._config.seed
            )
            last = _place(last.image, parent, found)
        return self._add_keyframe(last.image, last.map_from_camera, last)

    def adopt(self, keyframe: Keyframe) -> None:
        """Take the depths and features that were computed for an earlier candidate."""
        if keyframe.id in self._references:
            alone = keyframe.id == self._segment_start == self._next_id - 1
            self._references[keyframe.id].adopt(keyframe, fixes_unit=alone)
            self._pass_on(keyframe.id, 1.0)

    def correct(self, correction: Correction) -> None:
        """Take the mapper's estimates, and forget older keyframes that it did not vouch for."""
        estimates = {estimate.id: estimate for estimate in correction.keyframes}
        pivot, last = self._references.get(correction.keyframe), self._last
        if pivot is None or last is None or pivot.id not in estimates:
            return
        if pivot.id < self._segment_start:
            return
        self._in_main_segment = correction.in_main_segment
        old_from_pivot, old_depth = pivot.map_from_camera, pivot.landmarks.median_depth
        pivot.correct(estimates[pivot.id])
        scale = 1.0 if self._depth.measures else pivot.landmarks.median_depth / old_depth
        new_from_old = pivot.map_from_camera @ Sim3(scale) @ old_from_pivot.inverse()
        for reference in list(self._references.values()):
            if reference is pivot:
                continue
            if reference.id in estimates:
                reference.correct(estimates[reference.id])
            elif reference.id > pivot.id or reference is last.reference:
                reference.move(new_from_old)
            else:
                del self._references[reference.id]
        self._pass_on(pivot.id, scale)

    def _pass_on(self, keyframe: int, scale: float) -> None:
        """Fit everything that came after a keyframe to its new depths and unit of length."""
        for reference in self._references.values():
            if reference.id > keyframe:
                reference.follow_origin()
        self._velocity[:3] *= scale
        last = self._last
        if last is not None and last.found is None:
            self._last = replace(last, map_from_camera=last.reference.map_from_camera)
        elif last is not None and last.found is not None:
            guess = last.found.fit.target_from_host
            guess = replace(guess, translation=scale * guess.translation)
            self._last = _place(
                last.image, last.reference, last.found.refit(last.reference.landmarks, guess)
            )

    def _follow(self, image: Image, last: _Placed) -> _Placed | None:
        """The best result over ever costlier guesses, stopping at the first convincing one."""
        best: _Placed | None = None
        most, tried = 0, []
        for reference, guess in self._guesses(image, last):
            tried.append((reference, guess))
            found = search(reference.landmarks, reference.pyramid, image.picture, guess)
            if found.inliers >= FEWEST_INLIERS / 2 and found.share < _CONFIDENT_SHARE:
                guess = found.fit.target_from_host
                found = polish(reference.landmarks, reference.pyramid, image.picture, guess)
            found = with_depth(reference, image, found)
            # Two guesses that end in the same result leave little for a third to find.
            confirmed = best is not None and abs(found.inliers - most) < _SAME_RESULT * most
            if found.convincing and found.inliers > most:
                best, most = _place(image, reference, found), found.inliers
            if best and (found.share >= _CONFIDENT_SHARE or (confirmed and most > _PLENTY)):
                break
        return best or _place_blurred(image, tried)

    def _guesses(self, image: Image, last: _Placed) -> Iterator[tuple[Reference, Sim3]]:
        elapsed_s = (image.frame.stamp_ns - last.image.frame.stamp_ns) / 1e9
        motion = self._velocity * np.clip(elapsed_s, 0, 4 * self._interval_s)
        predicted = last.map_from_camera @ Sim3(1.0, cv2.Rodrigues(motion[3:])[0], motion[:3])
        nearest, _ = self._nearest(predicted, last.reference)
        yield nearest, predicted.inverse() @ nearest.map_from_camera
        reference = last.reference
        start = last.found.fit if last.found else Found.itself(reference.landmarks).fit
        yield reference, carry_by_flow(reference.landmarks, start, last.image.gray, image.gray)
        features = self._extract(image.gray)
        for recalled in [reference, *self._recalled(reference)]:
            recalled.features = recalled.features or self._extract(recalled.gray)
            camera, depths = image.picture.camera, recalled.inverse_depths_at
            guess = locate(recalled.features, camera, depths, features, camera, self._config.seed)
            if guess is not None:
                yield recalled, guess

    def _recalled(self, current: Reference) -> list[Reference]:
        """Once tracking is lost, each frame tries a few more of the other keyframes."""
        others = [other for other in reversed(self._references.values()) if other is not current]
        if not self._lost_frames or not others:
            return []
        start = (self._lost_frames - 1) * _RECALLED_PER_FRAME % len(others)
        return (others[start:] + others[:start])[:_RECALLED_PER_FRAME]

    def _nearest(self, map_from_camera: Sim3, current: Reference) -> tuple[Reference, float]:
        """The keyframe whose view is most like this one, and the novelty that is left."""
        references = list(self._references.values())
        values = novelty(
            self._rectifier.camera,
            map_from_camera,
            [reference.map_from_camera for reference in references],
            current.landmarks.median_depth,
            self._config.tracking,
        )
        return references[int(values.argmin())], float(values.min())

    def _advance(self, last: _Placed, placed: _Placed) -> None:
        step = last.map_from_camera.inverse() @ placed.map_from_camera
        turn = cv2.Rodrigues(step.rotation)[0].ravel()
        self._odom_from_camera = self._odom_from_camera @ step
        elapsed_s = (placed.image.frame.stamp_ns - last.image.frame.stamp_ns) / 1e9
        if elapsed_s > 0:
            self._velocity, self._interval_s = np.r_[step.translation, turn] / elapsed_s, elapsed_s
        self._last, self._lost_frames, self._patience = placed, 0, _PATIENCE_FRAMES
        self._segment_frames += 1
        if self._depth.covers(placed.image.frame):
            self._spare = placed

    def _wants_keyframe(self, placed: _Placed, busy: bool) -> bool:
        assert placed.found is not None
        _, value = self._nearest(placed.map_from_camera, placed.reference)
        if placed.reference.id == self._next_id - 1 and placed.reference.loses_scale(placed.found):
            return True
        if busy:
            return value > _URGENT_NOVELTY
        alone = self._next_id == self._segment_start + 1
        if value > 1 or (alone and self._segment_frames >= _FIRST_LINK_FRAMES):
            return True
        return placed.found.share < _WEAK_SHARE and value > 0.3

    def _start_segment(self, image: Image) -> Tracking | None:
        last = self._last
        pose = last.map_from_camera if last else Sim3()
        candidate = self._add_keyframe(image, pose, None)
        if candidate is None or self._last is None:
            return None
        self._references = {candidate.id: self._last.reference}
        self._in_main_segment &= candidate.id == self._first_id
        self._segment_start, self._segment_frames, self._lost_frames = candidate.id, 0, 0
        self._velocity, self._spare = np.zeros(6), None
        # Input that cannot be tracked at all must not flood the mapper with segments.
        self._patience = _PATIENCE_FRAMES if last is None else min(2 * self._patience, 100)
        return self._report(self._last, candidate)

    def _add_keyframe(
        self, image: Image, pose: Sim3, tracked: _Placed | None
    ) -> KeyframeCandidate | None:
        """Make an image the newest reference, if it has texture and any depth that it needs."""
        frame, camera = image.frame, image.picture.camera
        if not self._depth.covers(frame):
            return None
        points = choose_points(image.gray, self._config.tracking.points, image.picture.mask)
        if len(points) < 2 * FEWEST_INLIERS:
            return None
        depth = self._depth.measure(frame, self._rectifier)
        measured = None if depth is None else measured_landmarks(camera, points, depth)
        parent, origin = tracked.reference if tracked else None, None
        if tracked is not None and tracked.found is not None:
            lender, fit = tracked.reference.landmarks, tracked.found.fit
            prior = measured or borrowed_landmarks(camera, points, lender, fit)
            origin = Origin.of(tracked.reference, tracked.found, prior, image.picture.pyramid)
            landmarks = origin.triangulated(prior, fit.target_from_host.inverse())
        elif measured is not None:
            landmarks = measured
        elif self._depth.measures:
            return None
        else:
            unit = self._last.reference.landmarks.median_depth if self._last else 1.0
            landmarks = flat_landmarks(camera, points, unit)
        reference = Reference(
            *(self._next_id, pose, landmarks, image.gray, image.picture.pyramid, origin),
            prior=measured,
            depth_image=image.depth_image,
        )
        self._references[reference.id] = reference
        if len(self._references) > _MOST_REFERENCES:
            self._references.pop(next(iter(self._references))).origin = None
        self._next_id += 1
        self._last = _Placed(image, reference, pose, None)
        return KeyframeCandidate(
            id=reference.id,
            stamp_ns=frame.stamp_ns,
            parent=parent.id if parent else NO_KEYFRAME,
            parent_from_camera=_relative(parent, pose) if parent else Sim3(),
            camera=camera,
            image=self._rectifier.image(frame.image),
            depth=depth,
            points=points,
            mask=image.picture.mask,
            inverse_depths=landmarks.inverse_depths if origin else None,
        )

    def _report(
        self, placed: _Placed, candidate: KeyframeCandidate | None, covariance: Array | None = None
    ) -> Tracking:
        sightings = (placed.found or Found.itself(placed.reference.landmarks)).fit.sightings
        count = (
            min(len(sightings), _RECORDED_SIGHTINGS)
            if placed.found and not placed.found.by_depth
            else 0
        )
        kept = sightings.subset(np.linspace(0, len(sightings) - 1, count).astype(int))
        return Tracking(
            TrackingState.TRACKING,
            odom_from_camera=self._odom_from_camera,
            map_from_camera=placed.map_from_camera if self._in_main_segment else None,
            frame=TrackedFrame(
                placed.image.frame.stamp_ns,
                placed.reference.id,
                _relative(placed.reference, placed.map_from_camera),
                kept.indices.astype(np.uint16),
                kept.pixels.astype(np.float32),
                kept.whitening.astype(np.float16),
            ),
            candidate=candidate,
            inliers=len(sightings),
            gray=placed.image.gray,
            step_covariance=covariance,
            notice=self._preprocessor.notice(),
        )


def _place(image: Image, reference: Reference, found: Found) -> _Placed:
    pose = reference.map_from_camera @ found.fit.target_from_host.inverse()
    return _Placed(image, reference, pose.orthonormal(), found)


def _place_blurred(image: Image, guesses: list[tuple[Reference, Sim3]]) -> _Placed | None:
    """The last resort. Large patches agree by chance more easily, so more of them have to."""
    for reference, guess in guesses:
        found = search_blurred(reference.landmarks, reference.pyramid, image.picture, guess)
        found = with_depth(reference, image, found)
        if found.convincing and found.share >= _CONFIDENT_SHARE and found.inliers > _PLENTY:
            return _place(image, reference, found)
    return None


def _relative(reference: Reference, map_from_camera: Sim3) -> Sim3:
    """`reference_from_camera` with the reference's median depth as the unit of length."""
    pose = reference.map_from_camera.inverse() @ map_from_camera
    return replace(pose, translation=pose.translation / reference.landmarks.median_depth)


def warm_up() -> None:
    """Compile or load the tracker's kernels, which would otherwise hold up the first frames."""
    image = np.random.default_rng(0).integers(0, 256, (24, 32, 3), dtype=np.uint8)
    image = cv2.resize(image, (160, 120), interpolation=cv2.INTER_CUBIC).astype(np.uint8)
    tracker = Tracker(Camera(160, 120, 130.0, 130.0, 80.0, 60.0), Config())
    for stamp_ns in range(2):
        tracker.track(Frame(stamp_ns, image))
