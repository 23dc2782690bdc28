"""Making an edge between two keyframes: match, refine the two views, reject outliers."""

from dataclasses import dataclass, replace
from functools import lru_cache

import cv2
import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.config import Config
from simsync_ros.errors import InputError
from simsync_ros.geometry import Sim3
from simsync_ros.mapping.certify.lifting import Pairs, lift_raw, lift_refined
from simsync_ros.mapping.certify.own_pose import relative_unit
from simsync_ros.mapping.refine.bundle import refine
from simsync_ros.mapping.state.graph import Edge, Graph, Matches
from simsync_ros.mapping.state.paged_keyframe import PagedKeyframe
from simsync_ros.mapping.state.vertex import Vertex, relative_pose
from simsync_ros.robust import register
from simsync_ros.vision.depth import depth_maps
from simsync_ros.vision.features.matching import locate
from simsync_ros.vision.noise import INLIER_CHI2
from simsync_ros.vision.preprocessing.blanks import unblanked
from simsync_ros.vision.records import Keyframe
from simsync_ros.vision.tracking.patches import build_pyramid
from simsync_ros.vision.tracking.search import FEWEST_INLIERS, Found, look_back, reconsider, search
from simsync_ros.vision.tracking.surface import DepthImage, contradicts
from simsync_ros.vision.tracking.views import Picture, Sightings

_CACHED_IMAGES = 24
_TWO_VIEW_ITERATIONS = 3
_FILTER_BUDGET_S = 1.0  # for the clique searches of TEASER and GMCR
_WORTH_A_LOOK_BACK = 8


@dataclass(frozen=True, eq=False)
class Link:
    """A verified edge, and the relative pose that its two views alone support."""

    edge: Edge
    old_from_new: Sim3  # from the new vertex's unit of length to the old one's
    share: float  # of the points in view that were matched


class Linker:
    """Links pairs of vertices without changing them. It keeps the latest images decoded."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._decoded = lru_cache(_CACHED_IMAGES)(_decode)

    def by_descriptors(self, old: Vertex, new: Vertex) -> Link | None:
        """Link two vertices whose relative pose is unknown."""
        guess = locate(
            old.keyframe.features,
            old.camera,
            old.inverse_depths_at,
            new.keyframe.features,
            new.camera,
            self._config.seed,
        )
        return None if guess is None else self.from_guess(old, new, guess)

    def from_guess(self, old: Vertex, new: Vertex, new_from_old: Sim3) -> Link | None:
        """Link two vertices from a rough rigid pose in the old one's unit."""
        old_picture, old_depths = self._decoded(old.keyframe)
        new_picture, new_depths = self._decoded(new.keyframe)
        landmarks = old.landmarks()
        forward = search(landmarks, old_picture.pyramid, new_picture, new_from_old)
        if forward.inliers < _WORTH_A_LOOK_BACK:
            return None
        forward = reconsider(
            landmarks, old_picture.pyramid, new_picture, forward, self._config.seed
        )
        old_in_new = _matches(forward, new_depths)

        # From here on, copies of the two vertices stand in the old one's frame and unit.
        first, second = old.summary(), new.summary()
        pose = forward.fit.target_from_host.inverse()
        second.place(old.map_from_camera @ pose @ Sim3(relative_unit(old, new, forward.fit)))
        back = look_back(second.landmarks(), new_picture.pyramid, old_picture, pose)
        edge = Edge(old.id, new.id, old_in_new, _matches(back, old_depths))
        if len(edge) < FEWEST_INLIERS:
            return None
        pairs = self._two_view_pairs(first, second, edge)
        edge = self._filtered(edge, pairs, new.noise.fixed_scale)
        if len(edge) < FEWEST_INLIERS:
            return None
        moved = relative_pose(second, first)
        # People who stood in the parent's view have left, and the tracker has followed the world.
        followed = new.keyframe.parent == old.id and new_picture.mask is not None
        if new.noise.fixed_scale and not followed and contradicts(old_depths, new_depths, moved):
            return None
        scale = (
            1.0
            if new.noise.fixed_scale
            else float(np.median(new.inverse_depths / second.inverse_depths))
        )
        share = (forward.share + back.share) / 2
        return Link(edge, relative_pose(first, second) @ Sim3(scale), share)

    def _two_view_pairs(self, old: Vertex, new: Vertex, edge: Edge) -> Pairs:
        if self._config.mapping.preset == "paper":
            return lift_raw(old, new, edge)
        pair = Graph()
        pair.add_vertex(old)
        pair.add_vertex(new)
        pair.add_edge(edge)
        refine(pair, [old, new], {old.id}, _TWO_VIEW_ITERATIONS)
        return lift_refined(old, new, edge, relative_pose(old, new))

    def _filtered(self, edge: Edge, pairs: Pairs, fixed_scale: bool) -> Edge:
        """The edge without the matches that no single similarity explains."""
        rows = np.flatnonzero(np.isfinite(pairs.deviations))
        bounds = np.sqrt(INLIER_CHI2) * pairs.deviations[rows]
        method = self._config.mapping.edge_filter
        consensus = register(
            pairs.new[rows],
            pairs.old[rows],
            bounds,
            method,
            fixed_scale,
            time_budget=_FILTER_BUDGET_S,
        )
        kept = np.zeros(len(edge), bool)
        if consensus.transform is not None:
            # A point that is too far to lift is still a direction.
            kept = np.isinf(pairs.deviations) & (pairs.chi2 > 0) & (pairs.chi2 < INLIER_CHI2)
            kept[rows[consensus.inliers]] = True
        split = len(edge.old_in_new)
        return replace(
            edge,
            old_in_new=edge.old_in_new.subset(kept[:split]),
            new_in_old=edge.new_in_old.subset(kept[split:]),
        )


def decode_image(keyframe: Keyframe | PagedKeyframe, flags: int) -> Array:
    """The keyframe's image, as `cv2.imdecode` gives it under those flags."""
    image = cv2.imdecode(np.frombuffer(keyframe.jpeg, np.uint8), flags) if keyframe.jpeg else None
    if image is None or image.shape[:2] != (keyframe.camera.height, keyframe.camera.width):
        raise InputError(f"the image of keyframe {keyframe.id} is damaged")
    return image


def _decode(keyframe: PagedKeyframe) -> tuple[Picture, DepthImage]:
    gray = decode_image(keyframe, cv2.IMREAD_GRAYSCALE)
    mask = unblanked(gray, keyframe.inverse_depth_map)
    depths = depth_maps.without_jumps(keyframe.inverse_depth_map)
    picture = Picture(keyframe.camera, build_pyramid(gray), mask, mask_moves=True)
    return picture, DepthImage(keyframe.camera, depths)


def _matches(found: Found, target: DepthImage) -> Matches:
    seen = found.fit.sightings
    priors = depth_maps.sample(target.inverse_depths, target.camera, seen.pixels).astype(np.float32)
    pixels, whitening = seen.pixels.astype(np.float32), seen.whitening.astype(np.float16)
    return Matches.of(Sightings(seen.indices.astype(np.uint16), pixels, whitening), priors)
