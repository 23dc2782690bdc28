"""The slow work on a keyframe: depth, descriptors and compression."""

import cv2
import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.config import SENSOR, Config
from simsync_ros.errors import InputError
from simsync_ros.vision.depth import depth_maps
from simsync_ros.vision.depth.choice import depth_source
from simsync_ros.vision.features.descriptors import make_extractor
from simsync_ros.vision.records import Keyframe, KeyframeCandidate

_JPEG_QUALITY = 92


class KeyframeBuilder:
    """Holds the networks. `build` keeps no state, so several threads may call it."""

    def __init__(self, config: Config) -> None:
        if not config.depth.source:
            raise InputError(
                f"no source of depth: set depth.source to an ONNX file or to {SENSOR!r}"
            )
        self._far_fraction = config.depth.far_fraction
        self._source = depth_source(config.depth)
        self._kind = self._source.load()
        self._extract = make_extractor(config)

    def build(self, candidate: KeyframeCandidate) -> Keyframe:
        """Complete a candidate."""
        camera, points = candidate.camera, candidate.points
        full = self._source.inverse_depths(candidate)
        small = depth_maps.shrink(full, camera)
        smooth = np.isfinite(depth_maps.sample(depth_maps.without_jumps(small), camera, points))
        inverse_depths = np.where(smooth, depth_maps.sample(full, camera, points), np.nan)
        if not self._source.measures:
            inverse_depths[inverse_depths < _farthest_kept(small, self._far_fraction)] = np.nan
        bgr = cv2.cvtColor(candidate.image, cv2.COLOR_RGB2BGR)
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
            depth_kind=self._kind,
            features=self._extract(cv2.cvtColor(candidate.image, cv2.COLOR_RGB2GRAY)),
        )


def _farthest_kept(inverse_depths: Array, fraction: float) -> float:
    known = inverse_depths[np.isfinite(inverse_depths)]
    return float(np.quantile(known, fraction)) if len(known) else 0.0
