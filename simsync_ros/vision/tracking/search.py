"""Finding an image's pose against one keyframe, from a guess."""

from dataclasses import dataclass, replace

import cv2
import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.geometry import Sim3
from simsync_ros.vision.tracking.patches import Pyramid
from simsync_ros.vision.tracking.pose import PoseFit, fit_pose
from simsync_ros.vision.tracking.two_view import in_depth_order, second_opinion, sweep
from simsync_ros.vision.tracking.views import Landmarks, Picture, Sightings, follow

FEWEST_INLIERS = 20
_LEAST_SHARE = 0.25
_WITH_DEPTH = 10, 0.08  # both of those, where depth images agree as well
_WIDEST_ANGLE = np.radians(2)  # standard deviation of a pose that is still worth the name
_COARSE_POINTS = 130
_FLOW_PX = 1.5
_AS_MANY = 0.9


@dataclass(frozen=True, eq=False)
class Found:
    """A fit, and the share of the points in view that agree with it."""

    fit: PoseFit
    share: float
    offered: Sightings | None = None  # every patch that was found, before the fit chose among them
    by_depth: bool = False  # whether depth images fixed what the patches left open

    @classmethod
    def among(cls, visible: int, fit: PoseFit, offered: Sightings | None = None) -> "Found":
        """A fit to some of so many points in view."""
        return cls(fit, len(fit.sightings) / max(visible, 1), offered)

    @classmethod
    def itself(cls, landmarks: Landmarks) -> "Found":
        """How a keyframe sees its own points."""
        count = len(landmarks.pixels)
        sightings = Sightings(np.arange(count), landmarks.pixels, np.tile([1.0, 0, 1], (count, 1)))
        return cls(PoseFit(Sim3(), sightings, landmarks.inverse_depths), 1.0)

    def refit(self, landmarks: Landmarks, guess: Sim3) -> "Found":
        """The pose that the same sightings give with other depths."""
        if self.by_depth:
            return self
        fit = fit_pose(landmarks, self.fit.sightings, landmarks.camera, guess)
        if len(fit.sightings) < FEWEST_INLIERS:
            sightings = self.fit.sightings
            fit = PoseFit(guess, sightings, landmarks.inverse_depths[sightings.indices])
        return replace(self, fit=fit)

    @property
    def inliers(self) -> int:
        """How many points agree."""
        return len(self.fit.sightings)

    @property
    def convincing(self) -> bool:
        """Whether chance is no explanation, and the points pin the pose down."""
        fewest, least = _WITH_DEPTH if self.by_depth else (FEWEST_INLIERS, _LEAST_SHARE)
        enough = self.inliers >= fewest and self.share >= least
        return enough and self.fit.angle_deviation <= _WIDEST_ANGLE


def search(
    landmarks: Landmarks, host: Pyramid, target: Picture, guess: Sim3, leading: Array | None = None
) -> Found:
    """Improve a guess of `target_from_host`: a few large patches first, then all of them.

    The first are picked from the mask `leading` (n,), if there is one.
    """
    rows = np.arange(len(landmarks.pixels)) if leading is None else np.flatnonzero(leading)
    some = rows[:: max(1, len(rows) // _COARSE_POINTS)].copy()  # or Numba compiles for the stride
    sightings, _ = follow(landmarks, host, target, guess, (3, 2), some)
    coarse = fit_pose(landmarks, sightings, target.camera, guess)
    return polish(landmarks, host, target, coarse.target_from_host)


def polish(landmarks: Landmarks, host: Pyramid, target: Picture, guess: Sim3) -> Found:
    """Improve a guess that is right to a few pixels, apart from what the depths leave open."""
    parallax = landmarks.median_deviation * np.linalg.norm(guess.translation)
    coarsest = int(min(max(np.log2(parallax * target.camera.fx + 1e-9), 1), 3))
    sightings, visible = follow(landmarks, host, target, guess, (coarsest, 0))
    fit = fit_pose(landmarks, sightings, target.camera, guess)
    return Found.among(visible, fit, sightings)


def reconsider(
    landmarks: Landmarks, host: Pyramid, target: Picture, found: Found, seed: int
) -> Found:
    """Let the two views overrule depths that are mostly guesses, and look for the points again."""
    if found.offered is None or not landmarks.guessed:
        return found
    fit = second_opinion(landmarks, found.offered, target.camera, found.fit, seed)
    pose = in_depth_order(landmarks, found.offered, target.camera, fit).target_from_host
    sightings, visible = sweep(landmarks, host, target, pose, found.offered)
    fit = fit_pose(landmarks, sightings, target.camera, pose, hold=False)
    again = Found.among(visible, fit, sightings)
    return again if again.inliers >= _AS_MANY * found.inliers else found


def look_back(landmarks: Landmarks, host: Pyramid, target: Picture, pose: Sim3) -> Found:
    """Find the points of the other image of a pair, whose pose is surer than their depths."""
    if not landmarks.guessed:
        return polish(landmarks, host, target, pose)
    sightings, visible = sweep(landmarks, host, target, pose)
    fit = fit_pose(landmarks, sightings, target.camera, pose, hold=False)
    return Found.among(visible, fit, sightings)


def search_blurred(landmarks: Landmarks, host: Pyramid, target: Picture, guess: Sim3) -> Found:
    """The same at a quarter of the resolution, where motion blur has left the image alone."""
    for levels in ((4, 3), (3, 2)):
        sightings, visible = follow(landmarks, host, target, guess, levels)
        fit = fit_pose(landmarks, sightings, target.camera, guess)
        guess = fit.target_from_host
    return Found.among(visible, fit)


def carry_by_flow(landmarks: Landmarks, last: PoseFit, last_gray: Array, gray: Array) -> Sim3:
    """A guess from optical flow since the last frame, which needs no model of the motion."""
    start = last.sightings.pixels.astype(np.float32)
    images = (cv2.pyrDown(image) for image in (last_gray, gray))
    moved, status, _ = cv2.calcOpticalFlowPyrLK(
        next(images), next(images), start / 2, np.empty(0), winSize=(17, 17), maxLevel=4
    )
    whitening = np.tile([1 / _FLOW_PX, 0, 1 / _FLOW_PX], (len(start), 1))
    sightings = Sightings(last.sightings.indices, 2 * moved, whitening).subset(status.ravel() > 0)
    inverse_depths = landmarks.inverse_depths.copy()
    inverse_depths[last.sightings.indices] = last.inverse_depths
    landmarks = replace(landmarks, inverse_depths=inverse_depths)
    return fit_pose(landmarks, sightings, landmarks.camera, last.target_from_host).target_from_host
