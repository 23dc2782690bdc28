"""The pose of every frame, and the choice of keyframes."""

from collections.abc import Iterator
from dataclasses import replace

import cv2
import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.config import STEREO, Config
from simsync_ros.errors import InputError
from simsync_ros.geometry import Camera, Sim3
from simsync_ros.vision.depth.choice import depth_source
from simsync_ros.vision.features.corners import choose_points
from simsync_ros.vision.features.descriptors import make_extractor
from simsync_ros.vision.features.matching import locate
from simsync_ros.vision.records import (
    NO_KEYFRAME,
    SESSION_IDS,
    Correction,
    Frame,
    Keyframe,
    KeyframeCandidate,
    Tracking,
    TrackingState,
)
from simsync_ros.vision.sensors import Rig
from simsync_ros.vision.tracking.disparities import StereoMatcher, stereo_landmarks
from simsync_ros.vision.tracking.images import Image, Preprocessor
from simsync_ros.vision.tracking.motion import MotionSensors
from simsync_ros.vision.tracking.placing import Guess, Placed, place, place_best, record, relative
from simsync_ros.vision.tracking.references import (
    Origin,
    Reference,
    borrowed_landmarks,
    flat_landmarks,
    measured_landmarks,
)
from simsync_ros.vision.tracking.search import (
    FEWEST_INLIERS,
    Found,
    carry_by_flow,
    reconsider,
)
from simsync_ros.vision.tracking.uncertainty import step_covariance
from simsync_ros.vision.tracking.views import novelty

_MOST_REFERENCES = 40
_WEAK_SHARE = 0.35  # with fewer, the view has changed enough for a keyframe
_URGENT_NOVELTY = 1.8  # beyond this a keyframe is made however busy the builder is
_FIRST_LINK_FRAMES = 30  # a lone keyframe gets a partner, so that a still camera has a map too
_PATIENCE_FRAMES = 3  # lost for this long, a new segment starts
_RECALLED_PER_FRAME = 4
_RECKONED_COVARIANCE = 1e-4 * np.eye(6)
_STILL_PX, _MOST_SKIPPED = 0.5, 29
_STILL_COVARIANCE = 1e-8 * np.eye(6)


class Tracker:
    """Tracks frames against nearby keyframes. It never waits for a network or for the mapper."""

    def __init__(self, rig: Rig | Camera, config: Config, session: int = 0) -> None:
        rig = rig if isinstance(rig, Rig) else Rig(rig)
        self._config = config
        self._extract = make_extractor(config)
        self._depth = depth_source(config.depth)
        self._preprocessor = Preprocessor(rig, config.tracking.image_size, self._depth)
        self._rectifier = self._preprocessor.rectifier
        self._stereo = None
        if config.depth.source == STEREO:
            if rig.right is None:
                raise InputError("depth.source is stereo, but the rig has no second camera")
            camera, size = self._rectifier.camera, config.tracking.image_size
            self._stereo = StereoMatcher(camera, rig.right, size)
        self._sensors = MotionSensors(rig, self._depth.measures)
        self._first_id = self._next_id = session * SESSION_IDS
        self._references: dict[int, Reference] = {}
        self._last: Placed | None = None
        self._spare: Placed | None = None  # the segment's latest frame that could be a keyframe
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
        self._sensors.note(frame)
        if self._last is not None and self._stands_still(frame, self._last):
            self._skipped += 1
            image = replace(self._last.image, frame=frame)
            return self._report(replace(self._last, image=image), None, _STILL_COVARIANCE)
        self._skipped = 0
        image = self._preprocessor.prepare(frame, self._odom_from_camera.rotation)
        gray = image.gray
        if self._last is None:
            return self._start_segment(image) or Tracking(TrackingState.WAITING, gray=gray)

        placed, candidate = self._place(image, self._last), None
        if placed is None and self._lost_frames == 0:
            # The last frame is closer than any keyframe.
            candidate = self._promote_last()
            placed = self._place(image, self._last) if candidate else None
        if placed is None:
            self._lost_frames += 1
            restart = self._lost_frames >= self._patience and not busy and candidate is None
            restart &= not self._sensors.carries(self._last.image.frame, frame)
            reckoned = self._reckon(image, self._last, candidate)
            started = self._start_segment(image) if restart else None
            return (
                started or reckoned or Tracking(TrackingState.LOST, candidate=candidate, gray=gray)
            )

        before, velocity = self._last.found, self._velocity
        self._advance(self._last, placed)
        change = (self._velocity - velocity) * self._interval_s
        covariance = step_covariance(before, placed.found, change)
        if candidate is None and self._wants_keyframe(placed, busy):
            candidate = self._promote_last()
        return self._report(placed, candidate, covariance)

    def _reckon(
        self, image: Image, last: Placed, candidate: KeyframeCandidate | None
    ) -> Tracking | None:
        """A pose by the base's odometry alone, for an image that shows nothing known."""
        if (driven := self._sensors.drive_on()) is not None:
            self._odom_from_camera = self._odom_from_camera @ driven
        step = self._sensors.reckon(last.image.frame, image.frame)
        if step is None or driven is None:
            return None
        placed = Placed(image, last.reference, last.map_from_camera @ step, None)
        reckoned = self._report(placed, candidate, _RECKONED_COVARIANCE)
        return replace(reckoned, inlier_pixels=np.zeros((0, 2)))

    def _stands_still(self, frame: Frame, last: Placed) -> bool:
        """Whether the last pose will do again, which spares a parked robot the search."""
        settled = self._next_id > self._segment_start + 1 and not self._lost_frames
        if not settled or self._skipped >= _MOST_SKIPPED:
            return False
        rates = self._velocity.copy()
        rates[:3] /= last.reference.landmarks.median_depth
        flow_px = np.linalg.norm(rates) * self._interval_s * self._rectifier.camera.fx
        return bool(flow_px < _STILL_PX) and self._preprocessor.unchanged(frame, last.image)

    def partner(self) -> KeyframeCandidate | None:
        """A second keyframe for a segment that has only one, when no more frames may come."""
        spare, last = self._spare, self._last
        if spare is None or spare.found is None or self._next_id != self._segment_start + 1:
            return None
        self._last = place(spare.image, spare.reference, spare.found)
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
            last = place(last.image, parent, found)
        return self._add_keyframe(last.image, last.map_from_camera, last)

    def adopt(self, keyframe: Keyframe) -> None:
        """Take the depths and features that were computed for an earlier candidate."""
        if keyframe.id in self._references:
            alone = keyframe.id == self._segment_start == self._next_id - 1
            self._references[keyframe.id].adopt(keyframe, fixes_unit=alone)
            self._pass_on(keyframe.id, 1.0)
            if alone:
                self._sensors.rescale(None)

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
        self._sensors.rescale(scale)
        last = self._last
        if last is not None and last.found is None:
            self._last = replace(last, map_from_camera=last.reference.map_from_camera)
        elif last is not None and last.found is not None:
            guess = last.found.fit.target_from_host
            guess = replace(guess, translation=scale * guess.translation)
            self._last = place(
                last.image, last.reference, last.found.refit(last.reference.landmarks, guess)
            )

    def _place(self, image: Image, last: Placed) -> Placed | None:
        return place_best(image, self._by_motion(image, last), self._by_descriptors(image, last))

    def _by_motion(self, image: Image, last: Placed) -> Iterator[Guess]:
        elapsed_s = (image.frame.stamp_ns - last.image.frame.stamp_ns) / 1e9
        motion = self._velocity * min(max(elapsed_s, 0), 4 * self._interval_s)
        steady = Sim3(1.0, cv2.Rodrigues(motion[3:])[0], motion[:3])
        sensed = self._sensors.predict(last.image.frame, image.frame, steady)
        for step in (sensed, steady) if sensed else (steady,):
            predicted = last.map_from_camera @ step
            nearest, _ = self._nearest(predicted, last.reference)
            yield nearest, predicted.inverse() @ nearest.map_from_camera
        reference = last.reference
        start = last.found.fit if last.found else Found.itself(reference.landmarks).fit
        yield reference, carry_by_flow(reference.landmarks, start, last.image.gray, image.gray)

    def _by_descriptors(self, image: Image, last: Placed) -> Iterator[Guess]:
        features = self._extract(image.gray)
        for recalled in [last.reference, *self._recalled(last.reference)]:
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

    def _advance(self, last: Placed, placed: Placed) -> None:
        step = last.map_from_camera.inverse() @ placed.map_from_camera
        turn = cv2.Rodrigues(step.rotation)[0].ravel()
        moved = self._sensors.learn(last.image.frame, placed.image.frame, step)
        self._odom_from_camera = self._odom_from_camera @ moved
        elapsed_s = (placed.image.frame.stamp_ns - last.image.frame.stamp_ns) / 1e9
        if elapsed_s > 0:
            self._velocity = np.concatenate([step.translation, turn]) / elapsed_s
            self._interval_s = elapsed_s
        self._last, self._lost_frames, self._patience = placed, 0, _PATIENCE_FRAMES
        self._segment_frames += 1
        if self._depth.covers(placed.image.frame):
            self._spare = placed

    def _wants_keyframe(self, placed: Placed, busy: bool) -> bool:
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
        self._sensors.rescale(None)
        # Input that cannot be tracked at all must not flood the mapper with segments.
        self._patience = _PATIENCE_FRAMES if last is None else min(2 * self._patience, 100)
        return self._report(self._last, candidate)

    def _add_keyframe(
        self, image: Image, pose: Sim3, tracked: Placed | None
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
        disparities = None
        if self._stereo is not None:
            if (matched := self._stereo.match(image, points)) is None:
                return None
            depth, disparities = matched
            measured = stereo_landmarks(camera, points, disparities)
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
        self._last = Placed(image, reference, pose, None)
        return KeyframeCandidate(
            id=reference.id,
            stamp_ns=frame.stamp_ns,
            parent=parent.id if parent else NO_KEYFRAME,
            parent_from_camera=relative(parent, pose) if parent else Sim3(),
            camera=camera,
            image=self._rectifier.image(frame.image),
            depth=depth,
            points=points,
            mask=image.picture.mask,
            inverse_depths=landmarks.inverse_depths if origin else None,
            disparities=disparities,
            readings=self._sensors.take(),
        )

    def _report(
        self, placed: Placed, candidate: KeyframeCandidate | None, covariance: Array | None = None
    ) -> Tracking:
        found = placed.found or Found.itself(placed.reference.landmarks)
        return Tracking(
            TrackingState.TRACKING,
            odom_from_camera=self._odom_from_camera,
            map_from_camera=placed.map_from_camera if self._in_main_segment else None,
            frame=record(placed),
            candidate=candidate,
            inlier_pixels=found.fit.sightings.pixels,
            gray=placed.image.gray,
            step_covariance=covariance,
            notice=self._preprocessor.notice(),
        )


def warm_up() -> None:
    """Compile or load the tracker's kernels, which would otherwise hold up the first frames."""
    image = np.random.default_rng(0).integers(0, 256, (24, 32, 3), dtype=np.uint8)
    image = cv2.resize(image, (160, 120), interpolation=cv2.INTER_CUBIC).astype(np.uint8)
    tracker = Tracker(Camera(160, 120, 130.0, 130.0, 80.0, 60.0), Config())
    for stamp_ns in range(2):
        tracker.track(Frame(stamp_ns, image))
