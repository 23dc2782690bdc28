"""Turning a frame into a keyframe that can be tracked against at once."""

from collections import deque
from dataclasses import replace

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.config import STEREO, Config
from simsync_ros.errors import InputError
from simsync_ros.frontend.images.aligner import within
from simsync_ros.frontend.images.evidence import Evidence
from simsync_ros.frontend.images.local_map import LocalMap
from simsync_ros.frontend.images.placing import Placed, relative
from simsync_ros.frontend.images.references import (
    Origin,
    Reference,
    borrowed_landmarks,
    flat_landmarks,
    measured_landmarks,
)
from simsync_ros.frontend.keyframes.choice import can_wait, depth_loan, wants_keyframe
from simsync_ros.frontend.moving.regions import RecentFrames
from simsync_ros.geometry import Sim3
from simsync_ros.vision.depth.source import DepthSource
from simsync_ros.vision.features.corners import choose_points
from simsync_ros.vision.preprocessing.rectify import Rectifier
from simsync_ros.vision.records import NO_KEYFRAME, Disparities, Frame, KeyframeCandidate
from simsync_ros.vision.sensors import OdometryPoses, Readings, Rig, joined
from simsync_ros.vision.tracking.disparities import StereoMatcher, stereo_landmarks
from simsync_ros.vision.tracking.images import Image
from simsync_ros.vision.tracking.search import FEWEST_INLIERS, reconsider
from simsync_ros.vision.tracking.views import Landmarks

_KEPT_NS = 60 * 10**9  # of readings that wait for a keyframe, as on a robot that stands
_HIDDEN_FOR_NS = 2 * 10**8

_Measured = tuple[Array | None, Landmarks | None, Disparities | None]


class KeyframeMaker:
    """Adds keyframes to the local map. Each needs texture, and any depth that is measured."""

    def __init__(
        self, rig: Rig, config: Config, depth: DepthSource, rectifier: Rectifier, local: LocalMap
    ) -> None:
        self.rig = rig
        self._config, self._depth, self._rectifier, self._map = config, depth, rectifier, local
        self._readings: deque[tuple[int, Readings]] = deque()
        self._spare: Placed | None = None  # the segment's latest frame that could be a keyframe
        self._recent = RecentFrames()
        self._hidden = 0, 0.0  # when the share of the view that moves was last found, and that
        self._lender = NO_KEYFRAME  # the latest that was left to the network
        self._stereo = None
        if config.depth.source == STEREO:
            if rig.right is None:
                raise InputError("depth.source is stereo, but the rig has no second camera")
            self._stereo = StereoMatcher(rectifier.camera, rig.right, config.tracking.image_size)

    def note(self, frame: Frame) -> None:
        """Keep a frame's readings for the next keyframe to carry."""
        imu, mount = self.rig.imu, self.rig.base_from_camera
        samples, odometry = frame.imu if imu else None, None
        if pose := frame.odom_from_base and mount and frame.odom_from_base @ mount:
            matrix = np.column_stack([pose.rotation, pose.translation])
            odometry = OdometryPoses(np.array([frame.stamp_ns]), matrix[None])
        if samples is not None or odometry is not None:
            self._readings.append((frame.stamp_ns, Readings(imu, samples, odometry)))
            while frame.stamp_ns - self._readings[0][0] > _KEPT_NS:
                self._readings.popleft()

    def offer(self, placed: Placed, last_from_camera: Sim3) -> None:
        """Note a frame that was aligned, to tell what moves and in case `partner` needs it."""
        self._recent.add(placed.image, last_from_camera)
        if self._depth.covers(placed.image.frame):
            self._spare = placed

    def consider(self, placed: Placed, busy: bool) -> KeyframeCandidate | None:
        """Make a keyframe of the latest frame if one is due, and nothing is passing in front."""
        due = wants_keyframe(self._map, placed, busy) and not self.obstructed(placed)
        return self.promote(placed) if due else None

    def obstructed(self, placed: Placed) -> bool:
        """Whether the latest aligned frame shows a known view with things moving in front."""
        if placed.found is None:
            return False
        stamp_ns, (told_ns, hidden) = placed.image.frame.stamp_ns, self._hidden
        if stamp_ns - told_ns > _HIDDEN_FOR_NS or not can_wait(self._map, placed, hidden):
            self._hidden = stamp_ns, _hidden_share(self._recent.still_mask(placed))
        return can_wait(self._map, placed, self._hidden[1])

    def promote(self, placed: Placed) -> KeyframeCandidate | None:
        """Make a keyframe of an aligned frame, unless it is one."""
        if placed.found is None or not self._depth.covers(placed.image.frame):
            return None
        if not self._depth.measures:
            parent, picture, seed = placed.reference, placed.image.picture, self._config.seed
            found = reconsider(parent.landmarks, parent.pyramid, picture, placed.found, seed)
            placed = self._map.settle(replace(placed, found=found), placed.pace)
        return self._add(placed.image, placed.map_from_camera, placed)

    def start_segment(self, image: Image) -> KeyframeCandidate | None:
        """Make a keyframe with no parent, where the camera last was."""
        last = self._map.last
        if not self._depth.covers(image.frame):
            return None
        if candidate := self._add(image, last.map_from_camera if last else Sim3(), None):
            self._spare, self._recent = None, RecentFrames()
            self._recent.add(image, Sim3())
        return candidate

    def partner(self) -> KeyframeCandidate | None:
        """A second keyframe for a segment that has only one, when no more frames may come."""
        spare, last = self._spare, self._map.last
        if spare is None or spare.found is None or self._map.keyframes != 1:
            return None
        candidate = self.promote(self._map.settle(spare, spare.pace))
        self._map.last = last
        return candidate

    def _add(self, image: Image, pose: Sim3, tracked: Placed | None) -> KeyframeCandidate | None:
        whole, still = image, self._recent.still_mask(tracked) if tracked else None
        image = image if still is None else within(image, still)
        frame, picture = image.frame, image.picture
        points = choose_points(image.gray, self._config.tracking.points, picture.mask)
        if len(points) < 2 * FEWEST_INLIERS or (measured := self._measure(image, points)) is None:
            return None
        depth, prior, disparities = measured
        if tracked is None and prior is None and self._depth.measures:
            return None
        landmarks, origin = self._landmarks(image, points, prior, tracked)
        reference = Reference(
            *(self._map.next_id, frame.stamp_ns, pose, landmarks, image.gray, picture.pyramid),
            evidence=_evidence(landmarks, origin, frame.stamp_ns),
            hidden=_hidden_share(still),
            origin=origin,
            prior=prior,
            depth_image=image.depth_image,
            pace=tracked.pace if tracked else np.zeros(6),
        )
        self._map.add(
            Placed(whole, reference, pose, None, reference.pace), starts_segment=tracked is None
        )
        loan = None if self._depth.measures else depth_loan(self._map, self._lender, reference)
        self._lender = self._lender if loan else reference.id
        candidate = KeyframeCandidate(
            id=reference.id,
            stamp_ns=frame.stamp_ns,
            parent=tracked.reference.id if tracked else NO_KEYFRAME,
            parent_from_camera=relative(tracked.reference, pose) if tracked else Sim3(),
            camera=picture.camera,
            image=self._rectifier.image(frame.image),
            depth=depth,
            points=points,
            mask=picture.mask,
            inverse_depths=landmarks.inverse_depths if origin else None,
            disparities=disparities,
            readings=self._take_readings(),
            loan=loan,
        )
        if origin is not None:  # only now, as the candidate's step is in the parent's median depths
            origin.parent.take_parallax(origin.found.fit)
        return candidate

    def _measure(self, image: Image, points: Array) -> _Measured | None:
        """What a sensor or a second camera says. None if the pair does not match."""
        camera = image.picture.camera
        if self._stereo is None:
            depth = self._depth.measure(image.frame, self._rectifier)
            return depth, None if depth is None else measured_landmarks(camera, points, depth), None
        if (matched := self._stereo.match(image, points)) is None:
            return None
        return matched[0], stereo_landmarks(camera, points, matched[1]), matched[1]

    def _landmarks(
        self, image: Image, points: Array, measured: Landmarks | None, tracked: Placed | None
    ) -> tuple[Landmarks, Origin | None]:
        camera, last = image.picture.camera, self._map.last
        if tracked is None or tracked.found is None:
            unit = last.reference.landmarks.median_depth if last else 1.0
            return measured or flat_landmarks(camera, points, unit), None
        fit = tracked.found.fit
        prior = measured or borrowed_landmarks(camera, points, tracked.reference.landmarks, fit)
        origin = Origin.of(tracked.reference, tracked.found, prior, image.picture.pyramid)
        return origin.triangulated(prior, fit.target_from_host.inverse()), origin

    def _take_readings(self) -> Readings | None:
        parts, self._readings = [part for _, part in self._readings], deque()
        return joined(parts) if parts else Readings(self.rig.imu) if self.rig.imu else None


def _hidden_share(still: Array | None) -> float:
    return 0.0 if still is None else 1 - float(still.mean())


def _evidence(landmarks: Landmarks, origin: Origin | None, stamp_ns: int) -> Evidence:
    if origin is None:
        return Evidence.fresh(len(landmarks.pixels))
    parent, seen = origin.parent, origin.found.fit.sightings
    seconds = (stamp_ns - parent.stamp_ns) / 1e9
    return parent.evidence.handed_on(seen, landmarks, origin.in_parent.indices, seconds)
