"""The relative pose that an edge's matches give by themselves, beside the one that the map has."""

from dataclasses import dataclass, replace

import cv2
import numpy as np

from simsync_ros.geometry import Sim3
from simsync_ros.mapping.state.graph import Edge, Matches
from simsync_ros.mapping.state.vertex import Vertex, relative_pose
from simsync_ros.vision.tracking.pose import PoseFit, fit_pose, robust_cost, triangulate

CONFIDENCE_CHI2 = 150.0  # six degrees of freedom, widened because matches err together
_FEWEST_MATCHES = 12
_SURE_BASELINE = 10.0  # standard deviations, from which its length can compare two units


@dataclass(frozen=True, eq=False)
class OwnPose:
    """What an edge measured, given its points' depths."""

    old_from_new: Sim3  # the map's own, if that lies within the measurement's confidence region
    chi2: float  # of the map's pose under the measurement


def own_pose(old: Vertex, new: Vertex, edge: Edge) -> OwnPose:
    """Fit each direction of an edge afresh.

    SIM-Sync weighs all directions of a pose alike, so it would spread the noise of an edge's weak
    directions over the map. Within that noise the map's pose is as good, and is taken instead.
    """
    mapped = relative_pose(old, new)
    (forward, first), (back, second) = (
        _fit(old, new, edge.old_in_new),
        _fit(new, old, edge.new_in_old),
    )
    chi2 = max(first, second)
    if chi2 <= CONFIDENCE_CHI2:
        return OwnPose(mapped, chi2)
    # From a pose that is far off, one direction may have ended in the wrong valley.
    forward, back = (
        _refit(old, new, edge.old_in_new, forward, back),
        _refit(new, old, edge.new_in_old, back, forward),
    )
    lengths = [_sure_length(fit) for fit in (forward, back)]
    measured = old.noise.fixed_scale and new.noise.fixed_scale
    scale = 1.0
    if not measured:
        scale = lengths[0] / lengths[1] if all(lengths) else relative_unit(old, new, forward)
    if len(forward.sightings) >= len(back.sightings):
        return OwnPose(forward.target_from_host.inverse() @ Sim3(scale), chi2)
    return OwnPose(Sim3(scale) @ back.target_from_host, chi2)


def relative_unit(old: Vertex, new: Vertex, forward: PoseFit) -> float:
    """The new end's unit of length in the old end's, from the points that both have depth for."""
    if new.noise.fixed_scale:
        return 1.0
    theirs = forward.target_inverse_depths(old.landmarks())
    ratios = new.inverse_depths_at(forward.sightings.pixels) / np.maximum(theirs, 1e-12)
    ratios = ratios[(ratios > 0) & (theirs > 0)]
    return float(np.median(ratios)) if len(ratios) else old.median_depth / new.median_depth


def _fit(host: Vertex, target: Vertex, matches: Matches) -> tuple[PoseFit, float]:
    mapped = relative_pose(target, host)
    seen = replace(matches.sightings, pixels=matches.straight_pixels(host, target))
    landmarks = host.straight_landmarks()
    fit = fit_pose(landmarks, seen, target.camera, mapped, hold=False)
    if len(fit.sightings) < _FEWEST_MATCHES:
        return replace(fit, target_from_host=mapped), 0.0
    gap = mapped @ fit.target_from_host.inverse()
    step = np.r_[gap.translation, cv2.Rodrigues(gap.rotation)[0].ravel()]
    chi2 = float(step @ fit.information @ step)
    if chi2 > CONFIDENCE_CHI2:
        # A flat scene has two poses far apart that fit alike, which is no disagreement.
        chi2 = min(
            chi2, robust_cost(triangulate(landmarks, seen, target.camera, mapped)[2]) - fit.cost
        )
    return fit, chi2


def _refit(
    host: Vertex, target: Vertex, matches: Matches, fit: PoseFit, reverse: PoseFit
) -> PoseFit:
    seen = replace(matches.sightings, pixels=matches.straight_pixels(host, target))
    guess = reverse.target_from_host.inverse()
    other = fit_pose(host.straight_landmarks(), seen, target.camera, guess, hold=False)
    return other if other.beats(fit) and len(other.sightings) >= _FEWEST_MATCHES else fit


def _sure_length(fit: PoseFit) -> float:
    length = float(np.linalg.norm(fit.target_from_host.translation))
    return length if length**2 > _SURE_BASELINE**2 * np.trace(fit.covariance[:3, :3]) else 0.0
