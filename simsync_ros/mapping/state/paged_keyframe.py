"""A keyframe as the map holds it: the small parts in memory, and the large ones on a page."""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property

from simsync_ros.arrays import Array
from simsync_ros.geometry import Camera, Sim3
from simsync_ros.mapping.state.paging import Page
from simsync_ros.mapping.state.shelf import fingerprint
from simsync_ros.vision.records import DepthKind, Disparities, Features, Keyframe
from simsync_ros.vision.sensors import Readings


@dataclass(frozen=True, eq=False)
class Bulk:
    """The large fields of a `Keyframe`."""

    jpeg: bytes
    inverse_depth_map: Array
    features: Features

    @classmethod
    def of(cls, keyframe: Keyframe) -> Bulk:
        """Those of a keyframe."""
        return cls(keyframe.jpeg, keyframe.inverse_depth_map, keyframe.features)


@dataclass(frozen=True, eq=False)
class KeyframeHead:
    """The small fields of a `Keyframe`."""

    id: int
    stamp_ns: int
    parent: int
    parent_from_camera: Sim3
    camera: Camera
    points: Array
    inverse_depths: Array
    depth_kind: DepthKind
    disparities: Disparities | None
    readings: Readings | None


@dataclass(frozen=True, eq=False)
class PagedKeyframe(KeyframeHead):
    """Reads like a `Keyframe`."""

    feature_kind: str
    bulk: Page[Bulk]
    signature: Page[Array] | None = None  # for the index of places, if a map file has it
    digest: int = 0  # a fingerprint of the page, which the files of earlier releases lack

    @classmethod
    def of(cls, keyframe: Keyframe) -> PagedKeyframe:
        """The same keyframe."""
        bulk, features = Page(Bulk.of(keyframe)), keyframe.features
        digest = fingerprint(keyframe.jpeg, keyframe.inverse_depth_map, *vars(features).values())
        return cls(**_head(keyframe), feature_kind=features.kind, bulk=bulk, digest=digest)

    @cached_property
    def fingerprint(self) -> int:
        """Of all that was measured."""
        kinds = self.feature_kind, self.depth_kind.value
        return fingerprint(int(self.id), self.camera.matrix, self.points, self.digest, *kinds)

    @property
    def jpeg(self) -> bytes:
        """The colour image."""
        return self.bulk.get().jpeg

    @property
    def inverse_depth_map(self) -> Array:
        """The depth source's values over the whole image."""
        return self.bulk.get().inverse_depth_map

    @property
    def features(self) -> Features:
        """The described keypoints."""
        return self.bulk.get().features

    def head(self) -> KeyframeHead:
        """Without the page."""
        return KeyframeHead(**_head(self))

    def whole(self) -> Keyframe:
        """The record, with all of it in memory."""
        return Keyframe(**_head(self), **vars(self.bulk.get()))


def _head(keyframe: Keyframe | KeyframeHead) -> dict:
    return {entry.name: getattr(keyframe, entry.name) for entry in fields(KeyframeHead)}
