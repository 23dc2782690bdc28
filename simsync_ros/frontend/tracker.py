"""The pose of every frame, and the choice of keyframes."""

from dataclasses import dataclass, field, replace

import cv2
import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.config import SENSOR, Config, DepthConfig
from simsync_ros.frontend.estimator.estimator import Estimator
from simsync_ros.frontend.estimator.measurements import ImageStep
from simsync_ros.frontend.estimator.motion import Motion
from simsync_ros.frontend.images.aligner import Aligner, masked, no_step
from simsync_ros.frontend.images.local_map import LocalMap
from simsync_ros.frontend.images.placing import Placed, record
from simsync_ros.frontend.images.world import learn
from simsync_ros.frontend.keyframes.maker import KeyframeMaker
from simsync_ros.geometry import Camera, Sim3
from simsync_ros.vision.calibration import READOUT, SIZE
from simsync_ros.vision.depth.choice import depth_source
from simsync_ros.vision.records import (
    Correction,
    Frame,
    Keyframe,
    KeyframeCandidate,
    TrackedFrame,
    TrackingState,
)
from simsync_ros.vision.sensors import Rig
from simsync_ros.vision.tracking.images import Image, Preprocessor
from simsync_ros.vision.tracking.search import Found

_PATIENCE_S, _MOST_PATIENCE_S = 0.15, 3.0  # lost for this long, a new segment starts
_STILL_PX, _LONGEST_STILL_S = 0.5, 0.99
# By how much news of the depths may change the unit of length, beyond what its median shows.
_ADOPTED_UNIT, _CORRECTED_UNIT = 0.3, 0.01


@dataclass(frozen=True, eq=False)
class Tracking:
    """The tracker's result for one frame."""

    state: TrackingState
    motion: Motion | None = None  # the camera's, in a frame in which it never jumps
    map_from_camera: Sim3 | None = None  # with corrections; None while apart from the main segment
    covariance: Array | None = None  # (6, 6) of that, given the keyframes; along the camera's axes
    frame: TrackedFrame | None = None
    candidate: KeyframeCandidate | None = None
    inlier_pixels: Array = field(default_factory=lambda: np.zeros((0, 2)))  # in `gray`
    gray: Array | None = None  # the undistorted image
    notice: str = ""  # something that the user should hear, given once

    @property
    def inliers(self) -> int:
        """How many points agree with the pose."""
        return len(self.inlier_pixels)


@dataclass
class _Loss:
    """The frames since the last one that was aligned."""

    frames: int = 0
    since_ns: int = 0
    patience_s: float = _PATIENCE_S

    def note(self, stamp_ns: int) -> bool:
        """Count a frame, and say whether it is time for a new segment."""
        self.since_ns = self.since_ns if self.frames else stamp_ns
        self.frames += 1
        return stamp_ns - self.since_ns >= 1e9 * self.patience_s


class Tracker:
    """Tracks frames against nearby keyframes. It never waits for a network or for the mapper."""

    def __init__(self, rig: Rig | Camera, config: Config, session: int = 0) -> None:
        rig, depth = rig if isinstance(rig, Rig) else Rig(rig), depth_source(config.depth)
        self.estimator = Estimator(rig, metric_map=depth.measures)
        self.map = LocalMap(config.tracking, depth.measures, session)
        self._preprocessor = Preprocessor(rig, config.tracking.image_size, depth)
        self._aligner = Aligner(config, self.map)
        self._keyframes = KeyframeMaker(rig, config, depth, self._preprocessor.rectifier, self.map)
        self._loss = _Loss()
        self._heading = np.eye(3)  # the images' turns, added up

    def track(self, frame: Frame, busy: bool = False) -> Tracking:
        """Place one frame. With `busy`, a keyframe is chosen only if it cannot wait."""
        self._keyframes.note(frame)
        if (last := self.map.last) and self._stands_still(frame, last):
            self.estimator.rest(frame, step := no_step(last))
            return self._report(replace(last, image=replace(last.image, frame=frame)), step.noise)
        self.estimator.propagate(frame)
        image = masked(
            self._preprocessor.prepare(frame, self._heading), self._preprocessor.rectifier
        )
        if last is None:
            return self._start_segment(image) or Tracking(TrackingState.WAITING, gray=image.gray)
        placed, candidate = self._align(image, last)
        if placed is None:
            return self._coast(image, candidate, busy)
        step = self._advance(placed := self.map.follow(placed))
        candidate = candidate or self._keyframes.consider(placed, busy)
        return self._report(placed, step.noise, candidate)

    def partner(self) -> KeyframeCandidate | None:
        """See `KeyframeMaker.partner`."""
        return self._keyframes.partner()

    def promote(self) -> KeyframeCandidate | None:
        """Make a keyframe of the last frame that was aligned, unless it is one."""
        return self._keyframes.promote(self.map.last) if self.map.last else None

    def equip(self, rig: Rig) -> None:
        """Go on with the same cameras and further sensors."""
        self._keyframes.rig = self.estimator.rig = rig

    def adopt(self, keyframe: Keyframe) -> None:
        """Take the depths and features that were computed for an earlier candidate."""
        if growth := self.map.adopt(keyframe):
            self.estimator.rescale(growth, _ADOPTED_UNIT)

    def correct(self, correction: Correction) -> bool:
        """Take the mapper's estimates, and say whether they concern the present segment."""
        if growth := self.map.correct(correction):
            self.estimator.rescale(growth, _CORRECTED_UNIT)
        return growth is not None

    def _stands_still(self, frame: Frame, last: Placed) -> bool:
        """Whether the last pose will do again, which spares a parked robot the search."""
        age_s = (frame.stamp_ns - last.image.frame.stamp_ns) / 1e9
        if self.map.keyframes < 2 or self._loss.frames or age_s > _LONGEST_STILL_S:
            return False
        flow_px = np.linalg.norm(self.estimator.last_step) * last.image.picture.camera.fx
        return bool(flow_px < _STILL_PX) and self._preprocessor.unchanged(frame, last.image)

    def _align(self, image: Image, last: Placed) -> tuple[Placed | None, KeyframeCandidate | None]:
        """If the keyframes fail, the last frame becomes one, as it is closer than any."""
        steps, misses = self.estimator.predictions(), self._loss.frames
        if (placed := self._aligner.align(image, steps, misses)) or misses:
            return placed, None
        if self._keyframes.obstructed(last):
            self._loss.patience_s = _MOST_PATIENCE_S  # what covers the view is likely to pass
            return None, None
        candidate = self._keyframes.promote(last)
        return self._aligner.align(image, steps, misses) if candidate else None, candidate

    def _advance(self, placed: Placed) -> ImageStep:
        step = self._aligner.measure(placed)
        self.estimator.update(step)
        self._heading = self._heading @ step.last_from_camera.rotation
        self.map.last, self._loss = placed, _Loss()
        self._keyframes.offer(placed, step.last_from_camera)
        assert placed.found is not None
        learn(placed.reference, placed.image, placed.found, placed.since_keyframe_s)
        return step

    def _coast(self, image: Image, candidate: KeyframeCandidate | None, busy: bool) -> Tracking:
        """For an image that shows nothing known."""
        estimator, last = self.estimator, self.map.last
        estimator.coast()
        is_time = self._loss.note(image.frame.stamp_ns) and not estimator.guides_search
        if is_time and not busy and candidate is None and (started := self._start_segment(image)):
            return started
        lost = Tracking(TrackingState.LOST, estimator.motion, candidate=candidate, gray=image.gray)
        if last is None or (reckoned := estimator.reckoned()) is None:
            return lost
        placed = Placed(image, last.reference, last.map_from_camera @ reckoned[0], None)
        carried = replace(
            self._report(placed, reckoned[1], candidate), inlier_pixels=lost.inlier_pixels
        )
        # Only wheels are good enough for a frame of the map.
        return (
            carried
            if estimator.sensing.wheel_step
            else replace(carried, state=lost.state, frame=None)
        )

    def _start_segment(self, image: Image) -> Tracking | None:
        is_first = self.map.last is None
        if (candidate := self._keyframes.start_segment(image)) is None or self.map.last is None:
            return None
        self.estimator.start_segment(self.map.last.reference.landmarks.median_depth)
        # Input that cannot be tracked at all must not flood the mapper with segments.
        patience_s = _PATIENCE_S if is_first else min(2 * self._loss.patience_s, _MOST_PATIENCE_S)
        self._loss = _Loss(patience_s=patience_s)
        return self._report(self.map.last, np.zeros((6, 6)), candidate)

    def _report(
        self, placed: Placed, covariance: Array, candidate: KeyframeCandidate | None = None
    ) -> Tracking:
        found = placed.found or Found.itself(placed.reference.landmarks)
        return Tracking(
            TrackingState.TRACKING,
            motion=self.estimator.motion,
            map_from_camera=placed.map_from_camera if self.map.in_main_segment else None,
            covariance=covariance,
            frame=record(placed),
            candidate=candidate,
            inlier_pixels=found.fit.sightings.pixels,
            gray=placed.image.gray,
            notice=self._preprocessor.notice(),
        )


def warm_up() -> None:
    """Compile or load the tracker's kernels, which would otherwise hold up the first frames."""
    image = np.random.default_rng(0).integers(0, 256, (24, 32, 3), dtype=np.uint8)
    image = cv2.resize(image, (160, 120), interpolation=cv2.INTER_CUBIC).astype(np.uint8)
    config = Config(depth=DepthConfig(source=SENSOR))
    tracker = Tracker(Camera(160, 120, 130.0, 130.0, 80.0, 60.0), config)
    tracker.map.calibration = np.eye(SIZE)[READOUT] / 1000
    for stamp_ns in range(2):
        tracker.track(Frame(stamp_ns, image, np.ones((120, 160), np.float32)))
