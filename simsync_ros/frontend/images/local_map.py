"""The keyframes at hand and the latest frame, kept in step with the builder and the mapper."""

from dataclasses import replace

import cv2
import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.config import TrackingConfig
from simsync_ros.frontend.images.placing import Placed
from simsync_ros.frontend.images.references import Reference
from simsync_ros.frontend.integrity import MapUncertainty
from simsync_ros.geometry import Sim3
from simsync_ros.vision.records import NO_KEYFRAME, SESSION_IDS, Correction, Keyframe
from simsync_ros.vision.tracking.views import novelty

_MOST_REFERENCES = 40
_ROUNDS = 2
_HIDDEN_NOVELTY, _USABLE_NOVELTY = 2.0, 2.0
_SHORTEST_PATH = 0.02  # median depths


class LocalMap:
    """One segment at a time. Methods that change the unit of length return the factor."""

    def __init__(self, config: TrackingConfig, metric: bool, session: int) -> None:
        self.references: dict[int, Reference] = {}
        self.last: Placed | None = None
        self.calibration: Array | None = None  # the mapper's, once it differs from the given one
        self.uncertainty = MapUncertainty()
        self.next_id = session * SESSION_IDS
        self.in_main_segment = session == 0  # any other has to hear that from the mapper
        self._segment_start = self._first_id = self.next_id
        self._config, self._metric = config, metric

    @property
    def keyframes(self) -> int:
        """How many the segment has had."""
        return self.next_id - self._segment_start

    def add(self, placed: Placed, starts_segment: bool) -> None:
        """Take the latest frame as a keyframe, with the id `next_id`."""
        if starts_segment:
            self.references, self._segment_start = {}, self.next_id
            self.uncertainty = MapUncertainty()
            self.in_main_segment &= self.next_id == self._first_id
        self.references[self.next_id], self.last = placed.reference, placed
        if len(self.references) > _MOST_REFERENCES:
            self.references.pop(next(iter(self.references))).origin = None
        self.next_id += 1

    def nearest(self, map_from_camera: Sim3, current: Reference) -> tuple[Reference, float]:
        """The keyframe whose view is most like this one, and the novelty that is left."""
        values, ranked = self._ranked(map_from_camera, current)
        return ranked[0], float(values.min())

    def alternatives(self, map_from_camera: Sim3, current: Reference) -> list[Reference]:
        """The next best keyframes, if something has lately moved in view."""
        values, ranked = self._ranked(map_from_camera, current)
        close = [one for one, value in zip(ranked, values, strict=True) if value < _USABLE_NOVELTY]
        return close[1:3] if any(one.hidden for one in close) else []

    def _ranked(self, map_from_camera: Sim3, current: Reference) -> tuple[Array, list[Reference]]:
        """The novelties and the keyframes, best first. One that is partly hidden counts less."""
        references, landmarks = list(self.references.values()), current.landmarks
        poses = [reference.map_from_camera for reference in references]
        values = novelty(
            landmarks.camera, map_from_camera, poses, landmarks.median_depth, self._config
        )
        hidden = np.array([reference.hidden for reference in references])
        order = np.argsort(values + _HIDDEN_NOVELTY * hidden, kind="stable")
        return values[order], [references[k] for k in order]

    def settle(self, placed: Placed, pace: Array) -> Placed:
        """A frame's pose by all that is known of the camera, if it moved at a pace."""
        if placed.found is None:
            return replace(placed, map_from_camera=placed.reference.map_from_camera)
        pose = placed.reference.locate(placed.found, pace, self.calibration)
        return replace(placed, map_from_camera=pose, pace=pace)

    def follow(self, placed: Placed) -> Placed:
        """The same for the frame after the last, whose pace follows from its own pose."""
        last = self.last
        assert last is not None
        for _ in range(0 if self.calibration is None else _ROUNDS):
            placed = self.settle(placed, last.pace if not _ else _pace(last, placed))
        pace = _pace(last, placed)
        if last.found is None:
            last.reference.pace = (last.reference.pace + pace) / 2
        return replace(placed, pace=pace)

    def adopt(self, keyframe: Keyframe) -> float | None:
        """Take the depths and features that were computed for an earlier candidate."""
        if (reference := self.references.get(keyframe.id)) is None:
            return None
        alone = keyframe.id == self._segment_start and self.keyframes == 1
        old_depth = reference.landmarks.median_depth
        reference.adopt(keyframe, alone, self.calibration)
        growth = reference.landmarks.median_depth / old_depth if alone else 1.0
        self._pass_on(keyframe.id, growth)
        return growth if alone and not self._metric else None

    def correct(self, correction: Correction) -> float | None:
        """Take the mapper's estimates, and forget older keyframes that it did not vouch for."""
        estimates = {estimate.id: estimate for estimate in correction.keyframes}
        pivot, last = self.references.get(correction.keyframe), self.last
        if pivot is None or last is None or pivot.id not in estimates:
            return None
        self.in_main_segment = correction.in_main_segment
        if correction.calibration is not None and correction.calibration.any():
            self.calibration = correction.calibration
        self.uncertainty = MapUncertainty(pivot.id - self._segment_start + 1, correction.drift)
        before = self._positions()
        old_from_pivot, old_depth = pivot.map_from_camera, pivot.landmarks.median_depth
        pivot.correct(estimates[pivot.id])
        growth = 1.0 if self._metric else pivot.landmarks.median_depth / old_depth
        new_from_old = pivot.map_from_camera @ Sim3(growth) @ old_from_pivot.inverse()
        for reference in list(self.references.values()):
            if reference is pivot:
                continue
            if reference.id in estimates:
                reference.correct(estimates[reference.id])
            elif reference.id > pivot.id or reference is last.reference:
                reference.move(new_from_old)
            else:
                del self.references[reference.id]
        self._pass_on(pivot.id, growth)
        return 1.0 if self._metric else _growth(before, self._positions(), growth, old_depth)

    def _positions(self) -> dict[int, Array]:
        """Of the last frame, and of the keyframes by id."""
        assert self.last is not None
        poses = {key: one.map_from_camera for key, one in self.references.items()}
        poses[NO_KEYFRAME] = self.last.map_from_camera
        return {key: pose.translation for key, pose in poses.items()}

    def _pass_on(self, keyframe: int, growth: float) -> None:
        """Fit everything that came after a keyframe to its new depths and unit of length."""
        for reference in self.references.values():
            if reference.id > keyframe:
                reference.follow_origin(self.calibration)
        if (last := self.last) is None:
            return
        if last.found is not None:
            guess = last.found.fit.target_from_host
            guess = replace(guess, translation=growth * guess.translation)
            last = replace(last, found=last.found.refit(last.reference.landmarks, guess))
        self.last = self.settle(last, last.pace)


def _growth(
    before: dict[int, Array], after: dict[int, Array], of_depths: float, depth: float
) -> float:
    """By how much a path has grown. A median depth also changes as depths become known, so it
    counts only while there is hardly any path."""
    old, new = (np.var([each[key] for key in after], axis=0).sum() for each in (before, after))
    prior = (_SHORTEST_PATH * depth) ** 2
    return float(np.sqrt((new + prior * of_depths**2) / (old + prior)))


def _pace(last: Placed, placed: Placed) -> Array:
    step = last.map_from_camera.inverse() @ placed.map_from_camera
    seconds = max(placed.image.frame.stamp_ns - last.image.frame.stamp_ns, 1) / 1e9
    shift = step.translation / placed.reference.landmarks.median_depth
    return np.concatenate([shift, cv2.Rodrigues(step.rotation)[0].ravel()]) / seconds
