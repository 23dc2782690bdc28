"""Descriptor matches, which no estimate is fitted to, held against the map's epipolar lines."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.geometry import Camera, Sim3
from simsync_ros.mapping.state.graph import Graph
from simsync_ros.mapping.state.memo import remembered
from simsync_ros.mapping.state.paging import Page
from simsync_ros.mapping.state.shelf import Arrays
from simsync_ros.mapping.state.vertex import Vertex, relative_pose
from simsync_ros.vision.depth import depth_maps
from simsync_ros.vision.features.matching import match_descriptors
from simsync_ros.vision.tracking.two_view import essential_pose

_BEST_PX, _MAP_PX = 1.5, 3.0  # the map gets more room, since it was not fitted to these matches
_ASTRAY_PX = 10.0  # from where a measured depth puts a match
_FEWEST_INLIERS = 30
_RIVAL_SHARE = 0.15
_FEWEST_SWITCHED, _SWITCHED_SHARE = 20, 0.12  # of the keypoints that stay with the best model
_LEAST_SHARE = 0.6  # of the best model's inliers


@dataclass(frozen=True, eq=False)
class TwoViewFit:
    """The descriptor matches of two keyframes, and the motion that most of them agree on."""

    pixels: Page[Arrays]  # in the old keyframe and in the new
    new_from_old: Sim3 | None  # with a baseline of one
    inliers: int
    rivals: int  # of the other matches, those that agree on a second motion
    sides: Page[Arrays]  # the keypoints' rows (k, 2) in the matches of either motion

    def share(self, old: Vertex, new: Vertex, new_from_old: Sim3) -> float:
        """How many matches a pose explains, over the best model's count; 1 if too few can tell."""
        if self.inliers < _FEWEST_INLIERS:
            return 1.0
        rays, seen = (
            end.camera.rays(end.straight(pixels, np.full(len(pixels), 1 / end.median_depth)))
            for end, pixels in zip((old, new), self.pixels.get(), strict=True)
        )
        return np.count_nonzero(_explained(rays, seen, new_from_old, new.camera)) / self.inliers

    def refutes(self, old: Vertex, new: Vertex, new_from_old: Sim3 | None = None) -> bool:
        """Whether most matches speak for another pose than this one, by default the map's."""
        return self.share(old, new, new_from_old or relative_pose(new, old)) < _LEAST_SHARE

    def hides_a_motion(self, old: Vertex, new: Vertex) -> bool:
        """Whether many of the best model's matches are not where their measured depths put them.

        What moves along its epipolar lines passes for a still thing at another depth.
        """
        rows = self.sides.get()[0]
        pixels, seen = (
            end.keyframe.features.pixels[rows[:, k]] for k, end in enumerate((old, new))
        )
        smooth = depth_maps.without_jumps(old.keyframe.inverse_depth_map)
        values = depth_maps.sample(smooth, old.camera, pixels)
        known = values > 0
        pixels, seen, values = pixels[known], seen[known], values[known]
        points = old.camera.rays(old.straight(pixels, values)) / values[:, None]
        expected = new.camera.project(relative_pose(new, old).apply(points))
        misses_px = np.linalg.norm(expected - new.straight(seen, values), axis=1)
        # Stereo gives far scenery no depth. Those matches still outweigh a few repeated posts.
        counted = len(values) if old.keyframe.disparities is None else len(rows)
        return _compete((misses_px > _ASTRAY_PX).sum(), counted)


def _compete(rivals: float, inliers: float) -> bool:
    return bool(rivals >= max(_FEWEST_INLIERS, _RIVAL_SHARE * inliers))


def divided(fits: Sequence[TwoViewFit]) -> bool:
    """Whether so much moves on its own that a map might have followed it."""
    return _compete(*np.mean([(each.rivals, each.inliers) for each in fits], axis=0))


def changed_sides(before: TwoViewFit, after: TwoViewFit) -> bool:
    """Whether many keypoints of the keyframe between two links go over to the other motion.

    Traffic that passes keeps to its side. But where a moving thing takes a map over, what was the
    world becomes the second motion, and may be too little of the view to make it `divided`.
    """
    if min(before.rivals, after.rivals) < _FEWEST_SWITCHED:
        return False  # a second motion in one link alone may be a repeated pattern
    main, rival = (pairs[:, 1] for pairs in before.sides.get())
    next_main, next_rival = (pairs[:, 0] for pairs in after.sides.get())
    switched = max(np.isin(main, next_rival).sum(), np.isin(rival, next_main).sum())
    stayed = np.isin(main, next_main).sum()
    return bool(switched >= max(_FEWEST_SWITCHED, _SWITCHED_SHARE * stayed))


class FreshMatches:
    """Matches two keyframes once, and remembers that for as long as the newer one lives."""

    def __init__(self, seed: int, graph: Graph | None = None) -> None:
        """The graph's shelf does the remembering."""
        self.seed, self._graph = seed, graph or Graph()

    def of(self, old: Vertex, new: Vertex) -> TwoViewFit:
        """What the descriptors say of two keyframes."""
        facts = self.seed, old.keyframe.fingerprint, new.keyframe.fingerprint
        entry = remembered(
            self._graph, new.id, f"views {old.id}", facts, lambda: self._fit(old, new)
        )
        (inliers, rivals), pose, page = entry.summary[:2].tolist(), entry.summary[2:], entry.page
        return TwoViewFit(
            Page(read=lambda: page.get()[:2]),
            Sim3(1.0, pose[:9].reshape(3, 3), pose[9:]) if len(pose) else None,
            int(inliers),
            int(rivals),
            Page(read=lambda: page.get()[2:]),
        )

    def _fit(self, old: Vertex, new: Vertex) -> tuple[Array, Arrays]:
        first, second = old.keyframe.features, new.keyframe.features
        pairs = match_descriptors(first, second).astype(np.uint16)
        pixels = first.pixels[pairs[:, 0]], second.pixels[pairs[:, 1]]
        rays = old.camera.rays(pixels[0]), new.camera.rays(pixels[1])
        tolerance = _BEST_PX / new.camera.fx
        pose, inliers, main, rival = None, 0, pairs[:0], pairs[:0]
        if best := essential_pose(*rays, tolerance, self.seed):
            pose, inliers = best[0], int(best[1].sum())
            rest = ~(best[1] | _explained(*rays, pose, new.camera))
            main = pairs[~rest]
            if other := essential_pose(rays[0][rest], rays[1][rest], tolerance, self.seed):
                rival = pairs[rest][other[1]]
        motion = () if pose is None else (*pose.rotation.ravel(), *pose.translation)
        return np.array([inliers, len(rival), *motion], float), (*pixels, main, rival)


def _explained(rays: Array, seen: Array, pose: Sim3, camera: Camera) -> Array:
    """Which matches lie by the half of their epipolar line that is in front of the camera."""
    turned, baseline = rays @ pose.rotation.T, pose.translation
    start = turned[:, :2] / np.maximum(turned[:, 2:], 1e-6)
    along, offset = baseline[:2] - start * baseline[2], seen[:, :2] - start
    reach = (offset * along).sum(axis=1) / ((along * along).sum(axis=1) + 1e-30)
    errors = np.linalg.norm(offset - np.maximum(reach, 0)[:, None] * along, axis=1)
    return errors * camera.fx < _MAP_PX
