"""The slow work on a keyframe: depth, descriptors and compression."""

import cv2
import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.config import SENSOR, STEREO, Config
from simsync_ros.errors import InputError
from simsync_ros.vision.depth import depth_maps
from simsync_ros.vision.depth.carrying import carry_over
from simsync_ros.vision.depth.choice import depth_source
from simsync_ros.vision.features.descriptors import make_extractor
from simsync_ros.vision.preprocessing.blanks import BLANK
from simsync_ros.vision.records import DepthKind, Keyframe, KeyframeCandidate

_JPEG_QUALITY = 92
_SPREAD_PX = 16


class KeyframeBuilder:
    """Holds the networks. Takes candidates in order, as they may borrow the last depth map."""

    def __init__(self, config: Config) -> None:
        if not config.depth.source:
            raise InputError(
                f"no source of depth: set depth.source to an ONNX file, {SENSOR!r} or {STEREO!r}"
            )
        self._far_fraction = config.depth.far_fraction
        self._source = depth_source(config.depth)
        self._source.load()
        self._extract = make_extractor(config)
        self._predicted: dict[int, Array] = {}  # the last lender's map, by its id

    def build(self, candidate: KeyframeCandidate, hurried: bool = False) -> Keyframe:
        """Complete a candidate. When `hurried`, the tracker's depths stand in for a network's."""
        camera, points, image = candidate.camera, candidate.points, candidate.image
        predicted = False
        if carried := self._carried(candidate):
            full, kind = carried[0], DepthKind.RELATIVE
        elif hurried and not self._source.measures and candidate.inverse_depths is not None:
            full, kind = _spread(candidate), DepthKind.RELATIVE
        else:
            full, kind = self._source.estimate(candidate)
            predicted = kind is DepthKind.RELATIVE  # metres take a prediction for every keyframe
        if candidate.mask is not None:
            # Blanked in the keyframe itself, the region stays out of everything made from it.
            mask = cv2.resize(candidate.mask.astype(np.uint8), full.shape[::-1]) > 0
            full = np.where(mask, full, np.float32(np.nan))
            image = np.where(candidate.mask[..., None], image, np.uint8(BLANK))
        small = depth_maps.shrink(full, camera)
        smooth = np.isfinite(depth_maps.sample(depth_maps.without_jumps(small), camera, points))
        inverse_depths = np.where(smooth, depth_maps.sample(full, camera, points), np.nan)
        if predicted and candidate.loan is None:
            self._predicted = {candidate.id: small}
        if candidate.disparities is not None:
            inverse_depths = candidate.disparities.inverse_depths
        elif carried is not None:
            inverse_depths = np.where(np.isnan(inverse_depths), carried[1], inverse_depths)
        elif not self._source.measures:
            inverse_depths[inverse_depths < _farthest_kept(small, self._far_fraction)] = np.nan
        bgr = cv2.cvtColor(image, cv2.COLOR_RGB2BGR)
        return Keyframe(
            id=candidate.id,
            stamp_ns=candidate.stamp_ns,
            parent=candidate.parent,
            parent_from_camera=candidate.parent_from_camera,
            camera=camera,
            jpeg=cv2.imencode(".jpg", bgr, [cv2.IMWRITE_JPEG_QUALITY, _JPEG_QUALITY])[1].tobytes(),
            points=points,
            inverse_depths=inverse_depths.astype(np.float32),
            inverse_depth_map=np.minimum(small, np.finfo(np.float16).max).astype(np.float16),
            depth_kind=kind,
            features=self._extract(cv2.cvtColor(image, cv2.COLOR_RGB2GRAY)),
            disparities=candidate.disparities,
            readings=candidate.readings,
        )

    def _carried(self, candidate: KeyframeCandidate) -> tuple[Array, Array] | None:
        """The lender's map in this view, and the tracker's inverse depths in the same unit."""
        loan, own = candidate.loan, candidate.inverse_depths
        if loan is None or own is None or loan.lender not in self._predicted:
            return None
        if (carried := carry_over(self._predicted[loan.lender], candidate.camera, loan)) is None:
            return None
        level = np.median(own)
        return (carried / level).astype(np.float32), own / level


def _spread(candidate: KeyframeCandidate) -> Array:
    """A relative inverse depth map from the points nearest to each cell."""
    assert candidate.inverse_depths is not None
    camera = candidate.camera
    shape = camera.height // _SPREAD_PX, camera.width // _SPREAD_PX
    cells = camera.project(depth_maps.cell_rays(camera, shape))
    values = depth_maps.near(candidate.inverse_depths, candidate.points, cells)
    values = values.reshape(shape).astype(np.float32)
    return cv2.resize(values / np.median(values), None, fx=4, fy=4)


def _farthest_kept(inverse_depths: Array, fraction: float) -> float:
    known = inverse_depths[np.isfinite(inverse_depths)]
    return float(np.quantile(known, fraction)) if len(known) else 0.0
